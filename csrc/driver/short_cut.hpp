// The short cut of a stack: each problem by an exact method on matrices that they may share, often
// from the answer to the last, with a proof in closed form. What it cannot prove, it leaves to a
// solve of its own.
#pragma once

#include "driver/table.hpp"
#include "problem/stack.hpp"
#include "stopping/piecewise_gap.hpp"

namespace psplit {

class ShortCut {
 public:
  enum class Fate : char { failed, unproven, solved };  // unproven: the table has a good start

  // Null unless the settings allow one and it suits this problem of the stack. Copies then share
  // its matrices, and start from its answer.
  static std::unique_ptr<ShortCut> tried_on(const Stack& stack, const Problem& first,
                                            const Settings& settings, bool path);

  virtual ~ShortCut() = default;
  virtual std::unique_ptr<ShortCut> copy() const = 0;
  virtual std::string_view name() const = 0;

  // How many problems should come at once, so that one pass over a large matrix serves them all.
  Index bundle() const { return bundle_; }
  bool has_given_up() const { return too_long_ > arrivals_ + 1; }

  // For the problems from number `first` on. `starts` are empty or of the length of x.
  void solve(Index first, std::span<const Problem> problems, std::span<const In> starts,
             const Table& table, std::span<Fate> fates);

 protected:
  ShortCut(const Stack& stack, const Settings& settings, bool path);

  // These take the slope of the quadratic terms at the origin. `slot` is the place in the bundle.
  virtual bool try_first(const Problem& first, In slope) = 0;
  // Returns the steps to x and its multipliers, or nothing if it has not arrived.
  virtual std::optional<Index> find(Index slot, const Problem& problem, In slope, In start,
                                    Out z) = 0;
  // Also gives their duals to the terms that are not smooth.
  virtual std::optional<Verdict> prove(Index slot, const Problem& problem, In z, SmoothSum here,
                                       SmoothSum at_origin, std::span<const Out> duals) = 0;

  // Reading the clock would be felt on the smallest problems.
  Clock::time_point now() const {
    return settings_->time_limit < kInf ? Clock::now() : Clock::time_point();
  }

  const Stack* stack_;
  const Settings* settings_;
  bool path_;
  std::vector<Change> changes_;
  Index bundle_ = 1, unknowns_ = 0, arrivals_ = 0, too_long_ = 0;

 private:
  bool begin_with(const Problem& first);
  void add_smooth_term(Index i, std::span<const Problem> problems, In X, Out Y, Out values,
                       Out gradients) const;

  Indices smooth_;
  Vec shared_slope_;  // at the origin, of the terms that do not vary
  double shared_value_ = 0;
};

// The work that each expects for a problem, which is infinite if it does not apply.
double price_of_stacked_pivots(const Problem& first, bool path);
double price_of_stacked_ascent(const Problem& first);
std::unique_ptr<ShortCut> make_stacked_pivots(const Stack&, const Settings&, bool path);
std::unique_ptr<ShortCut> make_stacked_ascent(const Stack&, const Settings&, bool path);

}  // namespace psplit
