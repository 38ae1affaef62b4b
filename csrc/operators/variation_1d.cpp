// sum_j w_j |v_{j+1} - v_j|.
#include "kernels/levels.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/conic.hpp"

namespace psplit {
namespace {

struct Line {
  double slope, offset;
  double at(double x) const { return slope * x + offset; }
  double reaches(double level) const { return (level - offset) / slope; }
};

struct Knot {
  double position;
  Line change;  // from the piece on its left to the piece on its right
};

class Variation1d final : public OperatorWith<ProxJacobian, Conjugable, Conic> {
 public:
  explicit Variation1d(Param weight)
      : OperatorWith({.nonnegative = true, .diagonal_steps = true}), weight_(std::move(weight)) {
    if (!weight_.uniform()) fix_size(weight_.size() + 1);
  }

  double value(In v) const override {
    const auto term = [=](Index j, double w) { return w * std::abs(v[j + 1] - v[j]); };
    return v.empty() ? 0 : sum(length(v) - 1, term, weight_);
  }

  // Dynamic programming in linear time (N. Johnson, 2013). The derivative of the least cost of
  // x_0 .. x_k, as a function of x_k, is piecewise linear, and passing an edge clips it to +-w.
  // Where it was clipped, x_k stops following x_{k+1}.
  void prox(In t, Step step, Out x) const override {
    const Index n = length(t);
    if (n == 0) return;
    const ScratchOf<Knot> knots(2 * n);
    const Scratch low(n), high(n);
    // No edge can carry more than this; a larger weight would only swamp the data in rounding.
    const auto [least, most] = std::ranges::minmax(t);
    const double cap = (most - least) * sum(n, [](Index, double d) { return 1 / d; }, step.metric);
    Index first = n, last = n - 1;
    double before = 0;
    for (Index k = 0; k < n; ++k) {
      const double mass = 1 / step.metric[k];
      const double w = k + 1 < n ? lesser(step.rho * weight_[k], cap) : 0;
      Line left{mass, -mass * t[k] - before}, right{mass, -mass * t[k] + before};
      for (; first <= last && left.at(knots[first].position) < -w; ++first) {
        left = {left.slope + knots[first].change.slope, left.offset + knots[first].change.offset};
      }
      // Past the last knot the line is known, and a sum may have lost a light mass in a heavy one.
      if (first > last) left = right;
      for (; first <= last && right.at(knots[last].position) > w; --last) {
        right = {right.slope - knots[last].change.slope, right.offset - knots[last].change.offset};
      }
      if (first > last) right = left;
      left.slope = greater(left.slope, mass), right.slope = greater(right.slope, mass);
      knots[--first] = {low[k] = left.reaches(-w), {left.slope, left.offset + w}};
      knots[++last] = {high[k] = right.reaches(w), {-right.slope, w - right.offset}};
      before = w;
    }
    x[n - 1] = low[n - 1];
    for (Index k = n - 2; k >= 0; --k) x[k] = clip(x[k + 1], low[k], high[k]);
  }

  double cost(Index n) const override { return 80 * static_cast<double>(n); }

  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    W.tie_runs(x, step, weight_);
  }

  void to_dual_domain(Out y) const override { clip_partial_sums(y, weight_.times(-1), weight_); }

  double minorant(In y, In v) const override { return dot(y, v); }

  std::vector<ConicPart> conic_parts(Index n) const override {
    return {{ConicPart::Kind::kinks, weight_.times(-1), weight_, 0.0, first_differences(n)}};
  }

 private:
  Param weight_;
};

const bool variation_1d_registered = Operators::add(
    "variation_1d",
    [](const Arguments& a) -> OperatorPtr { return std::make_shared<Variation1d>(a.param(0)); });

}  // namespace
}  // namespace psplit
