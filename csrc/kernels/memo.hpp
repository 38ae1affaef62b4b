// What the problems of a batch, or the methods of a solve, have in common, found once. Each is a
// function of its key alone, so no result depends on who found it, or on whether it was remembered.
#pragma once

#include <deque>
#include <functional>
#include <mutex>

#include "kernels/param.hpp"

namespace psplit {

struct MemoKey {
  std::string contents;
  std::vector<Owner> objects;  // by identity; holding them keeps their addresses their own

  void add(const auto& values) {
    contents
        .append(reinterpret_cast<const char*>(std::data(values)),
                std::size(values) * sizeof *std::data(values))
        .push_back('|');
  }
  bool operator==(const MemoKey&) const = default;
};

class Memo {
 public:
  // With a subject, it remembers no other.
  explicit Memo(std::string_view only = {}) : only_(only) {}

  // Makes a memo the one of this thread.
  class Scope {
   public:
    explicit Scope(Memo& memo) : outer_(std::exchange(current_, &memo)) {}
    ~Scope() { current_ = outer_; }
    Scope(const Scope&) = delete;
    Scope& operator=(const Scope&) = delete;

   private:
    Memo* outer_;
  };

  // Returns find(), which costs `price`. describe(key) says all that it depends on. A value that
  // does not serve, since its search gave up too soon, is found again.
  template <class Describe, class Find, class Value = std::invoke_result_t<Find>>
  static auto recall(const char* subject, double price, const Describe& describe, const Find& find,
                     const std::type_identity_t<std::function<bool(const Value&)>>& serves = {}) {
    if (!current_ || price < kWorthRemembering ||
        (!current_->only_.empty() && current_->only_ != subject))
      return std::make_shared<const Value>(find());
    MemoKey key{subject, {}};
    describe(key);
    const std::shared_ptr<Entry> entry = current_->entry_for(std::move(key));
    const std::lock_guard lock(entry->finding);
    if (!entry->value || (serves && !serves(*static_cast<const Value*>(entry->value.get()))))
      entry->value = std::make_shared<const Value>(find());
    return std::static_pointer_cast<const Value>(entry->value);
  }

 private:
  static constexpr double kWorthRemembering = 2e5;  // in dense multiply-adds
  static constexpr Index kEntries = 6;              // the most recently used

  struct Entry {
    MemoKey key;
    std::mutex finding;
    Owner value;
  };

  std::shared_ptr<Entry> entry_for(MemoKey key);

  static inline thread_local Memo* current_ = nullptr;
  std::string_view only_;
  std::mutex mutex_;
  std::deque<std::shared_ptr<Entry>> entries_;
};

}  // namespace psplit
