// x^alpha y^(1 - alpha) >= |z|, with x and y nonnegative.
//
// Given the height h = |z| of the projection, x and y each solve a quadratic. The height is the one
// at which they are on the surface.
#include "operators/triple_cones.hpp"

namespace psplit {
namespace {

// The positive root of x (x - given) = dual_step.
double root_beyond(double given, double dual_step) {
  const double root = std::sqrt(square(given) + 4 * dual_step);
  return given > 0 ? (given + root) / 2 : ratio(2 * dual_step, root - given);
}

class PowerCones final : public TripleCones {
 public:
  explicit PowerCones(Param alpha) : alpha_(std::move(alpha)) {
    if (!alpha_.uniform()) fix_size(3 * alpha_.size());
  }

  std::vector<ConicPart> conic_parts(Index) const override {
    return {{.kind = ConicPart::Kind::power, .upper = alpha_}};
  }

 private:
  Projected project(const Triple& v, Index k) const override {
    const double a = alpha_[k], b = 1 - a, top = std::abs(v[2]), sign = v[2] < 0 ? -1 : 1;
    const auto mean = [=](double x, double y) { return std::pow(x, a) * std::pow(y, b); };
    if (v[0] >= 0 && v[1] >= 0 && mean(v[0], v[1]) >= top) return {v};
    if (v[0] <= 0 && v[1] <= 0 && mean(-v[0] / a, -v[1] / b) >= top) return {};
    if (top == 0) return {{greater(v[0], 0), greater(v[1], 0), 0}};
    // The height and the drop add up to the top. Both come from their log-odds, to full precision.
    const auto at = [&](double odds) {
      const double height = top / (1 + std::exp(-odds)), drop = top / (1 + std::exp(odds));
      return std::array{root_beyond(v[0], a * height * drop), root_beyond(v[1], b * height * drop),
                        height, drop};
    };
    const auto [x, y, height, drop] =
        at(increasing_root(-kLargestOdds, kLargestOdds, [&](double odds) {
          const auto p = at(odds);
          return std::log(p[2]) - a * std::log(p[0]) - b * std::log(p[1]);
        }));
    const Triple point{x, y, sign * lesser(height, mean(x, y))};
    if (!(x > kFlat && y > kFlat)) return {point};
    const double tangent = std::sqrt(drop * a * b * height);
    return {point, {-a * height / x, -b * height / y, sign}, {tangent / x, -tangent / y, 0}};
  }

  static constexpr double kLargestOdds = 200, kFlat = 1e-150;
  Param alpha_;
};

const bool power_cone_registered = Operators::add(
    "power_cone",
    [](const Arguments& a) -> OperatorPtr { return std::make_shared<PowerCones>(a.param(0)); });

}  // namespace
}  // namespace psplit
