// The short cut of a stack: each problem by pivots on a matrix that they may share, often from the
// answer to the last. What it cannot prove, it leaves to a solve of its own.
#pragma once

#include "driver/table.hpp"
#include "methods/active_set/homotopy.hpp"
#include "problem/stack.hpp"

namespace psplit {

class StackPivots {
 public:
  enum class Fate : char { failed, unproven, solved };  // unproven: the table has a good start

  // Nothing unless the settings allow pivots and they suit this problem of the stack. Copies then
  // share its matrix, and start from its answer and its inverse.
  static std::optional<StackPivots> tried_on(const Stack& stack, const Problem& first,
                                             const Settings& settings, bool path);

  // How many problems should come at once, so that one pass over a large matrix serves them all.
  Index bundle() const { return bundle_; }
  bool has_given_up() const { return too_long_ > arrivals_ + 1; }

  // For the problems from number `first` on. `starts` are empty or of the length of x.
  void solve(Index first, std::span<const Problem> problems, std::span<const In> starts,
             const Table& table, std::span<Fate> fates);

 private:
  // The work of the starts of one kind.
  struct Average {
    double total = 0, count = 0;
    void add(double work) { total += work, ++count; }
    double value() const { return ratio(total, count); }
  };

  StackPivots(const Stack& stack, const Settings& settings, bool path)
      : stack_(&stack), settings_(&settings), path_(path) {}

  void add_smooth_term(Index i, std::span<const Problem> problems, In X, Out Y, Out values,
                       Out gradients) const;
  // Reading the clock would be felt on the smallest problems.
  Clock::time_point now() const {
    return settings_->time_limit < kInf ? Clock::now() : Clock::time_point();
  }
  Homotopy::End follow(double most_work, Clock::time_point began);
  bool pivot(const PiecewiseQp& qp, In slope, In start);

  const Stack* stack_;
  const Settings* settings_;
  bool path_;
  Index bundle_ = 1;
  std::vector<Change> changes_;
  Indices smooth_;
  Vec shared_slope_;  // at the origin, of the terms that do not vary
  double shared_value_ = 0, most_work_ = 0;
  std::vector<PiecewiseQp> qps_;  // one for each problem of a bundle
  Homotopy homotopy_;
  Average cold_, warm_;
  Index arrivals_ = 0, too_long_ = 0;
};

}  // namespace psplit
