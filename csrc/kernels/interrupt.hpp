// Lets long work be abandoned between steps.
#pragma once

#include <chrono>
#include <functional>

namespace psplit {

inline constexpr int kPollMilliseconds = 20;  // too short for a person to notice

using Clock = std::chrono::steady_clock;

inline double seconds_since(Clock::time_point start) {
  return std::chrono::duration<double>(Clock::now() - start).count();
}

// For one scope, poll_interrupt() on this thread calls `check` about every kPollMilliseconds.
// The check throws to abandon the work.
class InterruptScope {
 public:
  explicit InterruptScope(std::function<void()> check);
  ~InterruptScope();
  InterruptScope(const InterruptScope&) = delete;
  InterruptScope& operator=(const InterruptScope&) = delete;

 private:
  friend void poll_interrupt();
  std::function<void()> check_;
  Clock::time_point last_ = Clock::now();
  InterruptScope* outer_;
};

void poll_interrupt();

}  // namespace psplit
