#include "kernels/interrupt.hpp"

#include <utility>

namespace psplit {
namespace {
thread_local InterruptScope* innermost = nullptr;
}

InterruptScope::InterruptScope(std::function<void()> check)
    : check_(std::move(check)), outer_(std::exchange(innermost, this)) {}

InterruptScope::~InterruptScope() { innermost = outer_; }

void poll_interrupt() {
  if (!innermost || seconds_since(innermost->last_) < kPollMilliseconds / 1e3) return;
  for (InterruptScope* scope = innermost; scope; scope = scope->outer_) scope->check_();
  innermost->last_ = Clock::now();
}

}  // namespace psplit
