// y exp(x / y) <= z, with y >= 0.
//
// A point outside both the cone and its polar is s (r, 1, e^r) + t (1, 1 - r, -e^-r), with s and t
// positive. Its first two entries give s and t for each r, and the third is then increasing in r
// (Friberg, "Projection onto the exponential cone: a univariate root-finding problem").
#include "operators/triple_cones.hpp"

namespace psplit {
namespace {

constexpr double kLargestExponent = 300;  // beyond it, the surface is flat to double precision

class ExponentialCones final : public TripleCones {
  std::vector<ConicPart> conic_parts(Index) const override {
    return {{ConicPart::Kind::exponential}};
  }

  Projected project(const Triple& v, Index) const override {
    const double x = v[0], y = v[1], z = v[2];
    if (y > 0 && y * std::exp(x / y) <= z) return {v};
    if (x > 0 && x * std::exp(y / x - 1) <= -z) return {};
    if (x <= 0 && y <= 0) return {{x, 0, greater(z, 0)}};
    const double low = x > 0 ? 1 - y / x : -kInf, high = y > 0 ? x / y : kInf;
    if (low >= kLargestExponent) return {{0, 0, greater(z, 0)}};
    if (high <= -kLargestExponent) return {{x, y, greater(z, 0)}};
    const auto shares = [=](double r) {
      const double size = r * (r - 1) + 1;
      return std::pair{greater((r - 1) * x + y, 0) / size, greater(x - r * y, 0) / size};
    };
    // Over e^|r|, which keeps it nearly straight.
    const auto excess = [&](double r) {
      const auto [s, t] = shares(r);
      const double e = std::exp(-std::abs(r));
      return (r > 0 ? s - t * e * e : s * e * e - t) - z * e;
    };
    const double r =
        increasing_root(greater(low, -kLargestExponent), lesser(high, kLargestExponent), excess);
    const double e = std::exp(r),
                 t = r > 0 ? shares(r).second : greater(shares(r).first * e - z, 0) * e;
    // The larger part is known best, and the third entry then gives the other.
    const double s = r > 0 ? greater(z + t / e, 0) / e : shares(r).first,
                 tangent = std::sqrt(t / greater(s, 1e-300));
    return {{s * r, s, s * e}, {1, 1 - r, -1 / e}, {tangent, -r * tangent, 0}};
  }
};

const bool exponential_cone_registered = Operators::add(
    "exponential_cone",
    [](const Arguments&) -> OperatorPtr { return std::make_shared<ExponentialCones>(); });

}  // namespace
}  // namespace psplit
