// A sum over coordinates of convex functions with several kinks each.
#include "operators/conic.hpp"

namespace psplit {
namespace {

// It is the sum of one kink for each knot, which is zero there, a tilt, and a constant.
class PiecewiseLinear final
    : public OperatorWith<Sparsifying, ProxJacobian, Restrictable, Conjugable, Conic> {
 public:
  // Slope k is the one before knot k. Unless `is_zero_at_origin`, the constant is zero.
  PiecewiseLinear(std::vector<Param> knots, std::vector<Param> slopes, bool is_zero_at_origin)
      : OperatorWith({.nonnegative = is_floored(knots, slopes, is_zero_at_origin),
                      .separable = true,
                      .diagonal_steps = true}),
        knots_(std::move(knots)),
        slopes_(std::move(slopes)),
        origin_(is_zero_at_origin) {
    for (const Param& own : knots_) fix_sizes(own);
    for (const Param& own : slopes_) fix_sizes(own);
  }

  double value(In v) const override {
    return with_slopes(
        v, [=](Index j, double c, double left, double right) { return v[j] > c ? right : left; });
  }

  double minorant(In y, In v) const override {
    return with_slopes(
        v, [=](Index j, double, double left, double right) { return clip(y[j], left, right); });
  }

  void prox(In t, Step step, Out x) const override {
    const double rho = step.rho;
    each(
        length(t), [=](Index j, double d, double s) { x[j] = t[j] - rho * d * s; }, step.metric,
        slopes_[0]);
    for (Index k = 0; k < length(knots_); ++k) {
      const auto pass = [=](Index j, double d, double c, double s) {
        x[j] = x[j] > c ? greater(c, t[j] - rho * d * s) : x[j];
      };
      each(length(t), pass, step.metric, knots_[k], slopes_[k + 1]);
    }
  }

  double cost(Index n) const override { return 4 * static_cast<double>(n * length(slopes_)); }

  void snap(In p, In, Out v) const override {
    for (Index j = 0; j < length(v); ++j) v[j] = is_kink(j, p[j]) ? p[j] : v[j];
  }

  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    for (Index j = 0; j < length(x); ++j) W.diagonal[j] = is_kink(j, x[j]) ? 1 / step[j] : 0;
  }

  OperatorPtr restricted(const Indices& keep) const override {
    std::vector<Param> knots, slopes;
    for (const Param& own : knots_) knots.push_back(own.pick(keep));
    for (const Param& own : slopes_) slopes.push_back(own.pick(keep));
    return std::make_shared<PiecewiseLinear>(std::move(knots), std::move(slopes), origin_ != 0);
  }

  void to_dual_domain(Out y) const override {
    each(
        length(y), [=](Index j, double least, double most) { y[j] = clip(y[j], least, most); },
        slopes_.front(), slopes_.back());
  }

  Index count_parts() const override { return length(knots_); }

  // The first part has the tilt too.
  std::vector<ConicPart> conic_parts(Index n) const override {
    std::vector<ConicPart> parts;
    for (Index k = 0; k < length(knots_); ++k) {
      Vec lower(n), upper(n);
      double constant = 0;
      for (Index j = 0; j < n; ++j) {
        const double left = slopes_[k][j], right = slopes_[k + 1][j], c = knots_[k][j];
        const double level = clip(0, left, right);
        const double tilt = k == 0 ? clip(0, slopes_.front()[j], slopes_.back()[j]) : 0;
        lower[j] = left - level + tilt, upper[j] = right - level + tilt;
        constant += tilt * c - origin_ * kink_at_origin(c, left, right);
      }
      parts.push_back({.kind = ConicPart::Kind::kinks,
                       .lower = Param::compact(lower),
                       .upper = Param::compact(upper),
                       .center = knots_[k],
                       .constant = constant});
    }
    return parts;
  }

 private:
  static double kink_at_origin(double c, double left, double right) {
    return ((c < 0 ? right : left) - clip(0, left, right)) * -c;
  }

  static bool is_floored(const std::vector<Param>& knots, const std::vector<Param>& slopes,
                         bool origin) {
    require(!knots.empty() && slopes.size() == knots.size() + 1, "the pieces are malformed");
    for (Index k = 0; origin && k < length(knots); ++k) {
      const std::array sizes{knots[k].size(), slopes[k].size(), slopes[k + 1].size()};
      const Index n = std::max<Index>(std::ranges::max(sizes), 1);
      require(std::ranges::all_of(sizes, [=](Index size) { return size < 0 || size == n; }),
              "the pieces are malformed");
      for (Index j = 0; j < n; ++j) {
        if (kink_at_origin(knots[k][j], slopes[k][j], slopes[k + 1][j]) != 0) return false;
      }
    }
    return slopes.front().max() <= 0 && slopes.back().min() >= 0;
  }

  bool is_kink(Index j, double v) const {
    for (Index k = 0; k < length(knots_); ++k) {
      if (v == knots_[k][j] && slopes_[k][j] < slopes_[k + 1][j]) return true;
    }
    return false;
  }

  // With each kink replaced by a line through its knot, of the slope that is chosen.
  double with_slopes(In v, const auto& choose) const {
    const auto tilted = [=](Index j, double least, double most) {
      return clip(0, least, most) * v[j];
    };
    double total = sum(length(v), tilted, slopes_.front(), slopes_.back());
    for (Index k = 0; k < length(knots_); ++k) {
      const auto line = [=, origin = origin_](Index j, double c, double left, double right) {
        const double level = clip(0, left, right), slope = choose(j, c, left, right);
        const double at_origin = c < 0 ? right : left;
        return origin > 0 ? (slope - level) * v[j] - (slope - at_origin) * c
                          : (slope - level) * (v[j] - c);
      };
      total += sum(length(v), line, knots_[k], slopes_[k], slopes_[k + 1]);
    }
    return total;
  }

  std::vector<Param> knots_, slopes_;
  double origin_;  // one if it is zero there
};

// The arguments are whether it is zero at the origin, and then slopes and knots in turn.
const bool piecewise_linear_registered =
    Operators::add("piecewise_linear", [](const Arguments& a) -> OperatorPtr {
      std::vector<Param> knots, slopes;
      for (Index k = 1; k < a.size(); ++k) (k % 2 ? slopes : knots).push_back(a.param(k));
      return std::make_shared<PiecewiseLinear>(std::move(knots), std::move(slopes),
                                               a.number(0) != 0);
    });

}  // namespace
}  // namespace psplit
