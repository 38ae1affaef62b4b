// The short cut for small quadratic programs: pivots, with an inverse that one leaves to the next.
#include "driver/short_cut.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/active_set/homotopy.hpp"

namespace psplit {
namespace {

// Pivots may cost this many iterations of a first-order method; those of the first problem more, if
// the others inherit its inverse.
constexpr double kPivotIterations = 300, kSharedPivots = 10;

constexpr double kWorkBetweenClocks = 1e5;
constexpr Index kMostStackedUnknowns = 512;  // beyond this, the dense matrix leaves the cache

constexpr double kBundledMatrix = 1 << 15;  // entries from which products of matrices pay
constexpr Index kBundle = 16;

constexpr double kPathShare = 0.1;  // of the pivots from a cold start, that a neighbour needs

class StackedPivots final : public ShortCut {
 public:
  StackedPivots(const Stack& stack, const Settings& settings, bool path)
      : ShortCut(stack, settings, path) {}

  std::unique_ptr<ShortCut> copy() const override { return std::make_unique<StackedPivots>(*this); }
  std::string_view name() const override { return "active set"; }

 private:
  // The work of the starts of one kind.
  struct Average {
    double total = 0, count = 0;
    void add(double work) { total += work, ++count; }
    double value() const { return ratio(total, count); }
  };

  bool try_first(const Problem& first, In slope) override {
    PiecewiseQp qp;
    if (!qp.read(first, changes_, kMostStackedUnknowns)) return false;
    double largest_map = 0;
    bool maps_vary = false;
    for (Index i = 0; i < length(first.terms); ++i) {
      if (!Parts::is_smooth(first.terms[i])) continue;
      const MapPtr& G = first.terms[i].map;
      maps_vary |= changes_[i].map;
      if (G && G->as<Batched>()) largest_map = greater(largest_map, G->cost());
    }
    most_work_ = kPivotIterations * pass_cost(first);
    homotopy_.start(qp, slope, {});
    if (follow((maps_vary ? 1 : kSharedPivots) * most_work_, now()) == Homotopy::End::paused)
      return false;
    cold_.add(homotopy_.work());
    if (!maps_vary && largest_map >= kBundledMatrix) bundle_ = kBundle;
    qps_.assign(bundle_, qp), unknowns_ = qp.subdiffs.size();
    return true;
  }

  std::optional<Index> find(Index slot, const Problem& problem, In slope, In start,
                            Out z) override {
    PiecewiseQp& qp = qps_[slot];
    if (!qp.read(problem, changes_, kMostStackedUnknowns) || qp.subdiffs.size() != unknowns_ ||
        !pivot(qp, slope, start))
      return {};
    psplit::copy(homotopy_.answer(), z);
    return homotopy_.steps();
  }

  std::optional<Verdict> prove(Index slot, const Problem& problem, In z, SmoothSum here,
                               SmoothSum at_origin, std::span<const Out> duals) override {
    const Scratch w(problem.n);
    const auto verdict =
        judge_piecewise(problem, qps_[slot], z, here, at_origin, settings_->tol, w);
    if (verdict)
      qps_[slot].parts.share_duals(problem, z.first(problem.n), z.subspan(problem.n), w, duals);
    return verdict;
  }

  // With a time limit, it pauses now and then to read the clock.
  Homotopy::End follow(double most_work, Clock::time_point began) {
    if (settings_->time_limit == kInf) return homotopy_.follow(most_work, settings_->max_iter);
    Homotopy::End end = Homotopy::End::paused;
    while (end == Homotopy::End::paused && seconds_since(began) < settings_->time_limit &&
           homotopy_.work() <= most_work && homotopy_.steps() < settings_->max_iter)
      end = homotopy_.follow(std::min(most_work, homotopy_.work() + kWorkBetweenClocks),
                             settings_->max_iter);
    return end;
  }

  // The last answer is the better start along a path, and wherever it has proved so.
  bool pivot(const PiecewiseQp& qp, In slope, In start) {
    using enum Homotopy::End;
    const Clock::time_point began = now();
    Homotopy::End end = lost;
    if (!start.empty()) {
      homotopy_.start(qp, slope, start);
      end = follow(most_work_, began);
    } else if (homotopy_.has_answer() && (path_ || warm_.value() <= cold_.value())) {
      homotopy_.resume(qp, slope);
      end = follow(most_work_, began);
      warm_.add(homotopy_.work());
    }
    if (end != arrived) {
      homotopy_.start(qp, slope, {});
      end = follow(most_work_, began);
      cold_.add(homotopy_.work());
    }
    arrivals_ += end == arrived, too_long_ += end == paused;
    return end == arrived;
  }

  double most_work_ = 0;
  std::vector<PiecewiseQp> qps_;  // one for each problem of a bundle
  Homotopy homotopy_;
  Average cold_, warm_;
};

}  // namespace

double price_of_stacked_pivots(const Problem& first, bool path) {
  if (first.n > kMostStackedUnknowns || !PiecewiseQp::suits(first)) return kInf;
  return (path ? kPathShare : 1) * Homotopy::expected_work(first.n, PiecewiseQp::rows_of(first), 0);
}

std::unique_ptr<ShortCut> make_stacked_pivots(const Stack& stack, const Settings& settings,
                                              bool path) {
  return std::make_unique<StackedPivots>(stack, settings, path);
}

}  // namespace psplit
