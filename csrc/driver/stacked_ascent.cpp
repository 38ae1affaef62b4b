// The short cut for nearly separable problems: Newton steps from the multipliers of the last.
#include "driver/short_cut.hpp"
#include "kernels/vector.hpp"
#include "methods/dual_newton/ascent.hpp"

namespace psplit {
namespace {

// What a problem is expected to pay for a solve of its own.
constexpr double kPassesOfSolve = 60, kSetupOfSolve = 1e6;

double price_if_worth_it(const Problem& problem, double share) {
  const std::optional<NearlySeparable::Outline> outline = NearlySeparable::outline_of(problem);
  const double price = outline ? DualAscent::expected_work(problem, *outline, share) : kInf;
  return price <= kPassesOfSolve * pass_cost(problem) + kSetupOfSolve ? price : kInf;
}

class StackedAscent final : public ShortCut {
 public:
  StackedAscent(const Stack& stack, const Settings& settings, bool path)
      : ShortCut(stack, settings, path) {}

  std::unique_ptr<ShortCut> copy() const override { return std::make_unique<StackedAscent>(*this); }
  std::string_view name() const override { return "dual Newton"; }

 private:
  // One that does not arrive may merely have no solution, so the others still get their turn.
  bool try_first(const Problem& first, In slope) override {
    if (!model_.read(first, changes_) ||
        price_if_worth_it(first, model_.H->separable_share()) == kInf)
      return false;
    Vec z(unknowns_ = first.n + length(model_.parts.subdiffs));
    find(0, first, slope, {}, z);
    return true;
  }

  std::optional<Index> find(Index, const Problem& problem, In slope, In start, Out z) override {
    using enum DualAscent::End;
    const Clock::time_point began = now();
    if (!model_.read(problem, changes_) || problem.n + length(model_.parts.subdiffs) != unknowns_ ||
        !ascent_.start(problem, model_, slope, start, {}))
      return {};
    DualAscent::End end = moved;
    while (end == moved && ascent_.steps() < settings_->max_iter &&
           (settings_->time_limit == kInf || seconds_since(began) < settings_->time_limit))
      poll_interrupt(), end = ascent_.step();
    if (end != arrived) return {};
    std::ranges::copy(ascent_.multipliers(), std::ranges::copy(ascent_.x(), z.begin()).out);
    return ascent_.steps();
  }

  std::optional<Verdict> prove(Index, const Problem& problem, In z, SmoothSum here,
                               SmoothSum at_origin, std::span<const Out> duals) override {
    return judge_nearly_separable(problem, model_, z, here, at_origin, settings_->tol, duals);
  }

  NearlySeparable model_;
  DualAscent ascent_;
};

}  // namespace

double price_of_stacked_ascent(const Problem& first) { return price_if_worth_it(first, 1); }

std::unique_ptr<ShortCut> make_stacked_ascent(const Stack& stack, const Settings& settings,
                                              bool path) {
  return std::make_unique<StackedAscent>(stack, settings, path);
}

}  // namespace psplit
