// Farkas's certificate: duals of the sets that cancel, while their support functions add up to less
// than zero. The test is the same in any units of the rows and of x.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/conic.hpp"
#include "stopping/certificates.hpp"

namespace psplit {
namespace {

// A dual that mixes its entries is in its cone only to this share of their mean.
constexpr double kRoundedProjection = 64 * kEps;

// A cone that is tilted by an angle reaches further by the root of that.
constexpr double kLeastCurvedClash = 3e-6;

constexpr double kFarBeyond = 100;

constexpr double kFarAlongDual = 1e100;

// Duals below these shares of the largest are tried as zeros.
constexpr double kNoisyDuals[] = {0, 1e-15, 1e-12, 1e-9};

// Gives what the duals leave to the sets on x itself. Returns the rest.
Vec absorb_remainder(std::span<const Term> sets, Index n, std::vector<Vec>& duals) {
  const auto remainder = [&] {
    Vec total(n);
    for (Index i = 0; i < length(duals); ++i) add_adjoint(sets[i].map, duals[i], total);
    return total;
  };
  Vec left = remainder();
  for (Index i = 0; i < length(duals); ++i) {
    const Term& set = sets[i];
    if (!is_direct(set)) continue;
    const Scratch change(length(duals[i])), seen(length(change));
    copy(duals[i], change);
    add_scaled(-1, image(set.map, left, seen), duals[i]);
    set.op->as<Conjugable>()->to_dual_domain(duals[i]);
    scale(-1, change), add_scaled(1, duals[i], change);
    add_adjoint(set.map, change, left);
  }
  // What is kept up to date has the rounding of duals that may be gone.
  return remainder();
}

// The norm of what the duals may leave, or infinity if an entry of it is more than rounding.
double remainder_of(std::span<const Term> sets, const std::vector<Vec>& duals, In left,
                    const Param& metric) {
  const Scratch parts(length(left)), own(length(left));
  fill(parts, 0);
  for (Index i = 0; i < length(duals); ++i) {
    const In y = duals[i];
    const double blur =
        sets[i].op->traits().separable
            ? 0
            : square(kRoundedProjection / kAngle) * dot(y, y) / static_cast<double>(y.size());
    const Scratch squares(length(y));
    each(length(y), [=, out = squares.view()](Index j) { out[j] = square(y[j]) + blur; });
    adjoint_squared(sets[i].map, squares, own);
    add_scaled(1, own, parts);
  }
  const auto excess = [=, squares = parts.view()](Index j) {
    return square(left[j]) - square(kAngle) * squares[j];
  };
  if (!all_finite(left) || largest(length(left), excess) > 0) return kInf;
  const auto blurred = [=, squares = parts.view()](Index j, double d) {
    return d * (square(left[j]) + square(kEps) * squares[j]);
  };
  return std::sqrt(sum(length(left), blurred, metric));
}

// Whether the sets stay apart when each limit gives way by the tolerance, at any x that is not far
// beyond those limits. Duals that cancel among themselves can hide a remainder from the other test.
bool clash(std::span<const Term> sets, std::span<const Param> rows, const std::vector<Vec>& duals,
           double tolerance, double remainder) {
  double apart = 0, reach = 0;
  for (Index i = 0; i < length(duals); ++i) {
    const Operator& set = *sets[i].op;
    const In y = duals[i];
    const Scratch from(length(y)), limits(length(y));
    fill(from, 0);
    const double level = set.as<Conjugable>()->minorant(y, from);
    if (set.traits().separable) {
      each(length(y),
           [=, out = from.view()](Index j) { out[j] = std::copysign(kFarAlongDual, y[j]); });
      project_domain(set, from, limits);
      apart += level - tolerance * sum(length(y), [=, b = limits.view()](Index j) {
                         return std::abs(y[j] * b[j]);
                       });
    } else {
      project_domain(set, from, limits);
      apart += level - greater(tolerance, set.as<Polyhedral>() ? 0 : kLeastCurvedClash) *
                           greater(std::abs(level), norm(y) * max_abs(limits));
      // The level is rounded beside the offsets, even where the origin is inside.
      if (const Conic* conic = set.as<Conic>()) {
        for (const ConicPart& part : conic->conic_parts(length(y))) {
          const double offset = greater(part.center.max(), -part.center.min());
          apart -= kRoundedProjection * norm(y) * offset;
        }
      }
    }
    const auto way = [=, b = limits.view()](Index j, double d) {
      return y[j] != 0 ? square(b[j]) / d : 0;
    };
    reach = greater(reach, largest(length(y), way, rows[i]));
  }
  return apart > kFarBeyond * std::sqrt(reach) * remainder;
}

}  // namespace

bool is_farkas(std::span<const Term> sets, std::span<const Param> rows, const Param& metric,
               Index n, double tolerance, std::vector<Vec>& duals) {
  double top = 0;
  for (Index i = 0; i < length(sets); ++i) {
    const auto size = [y = In(duals[i])](Index j, double d) { return square(y[j]) * d; };
    top = greater(top, largest(length(duals[i]), size, rows[i]));
  }
  for (const double level : kNoisyDuals) {
    std::vector<Vec> cleaned = duals;
    for (Index i = 0; i < length(sets); ++i) {
      const auto flush = [=, y = Out(cleaned[i])](Index j, double d) {
        y[j] = square(y[j]) * d > square(level) * top ? y[j] : 0;
      };
      each(length(cleaned[i]), flush, rows[i]);
      sets[i].op->as<Conjugable>()->to_dual_domain(cleaned[i]);
    }
    const Vec left = absorb_remainder(sets, n, cleaned);
    const double remainder = remainder_of(sets, cleaned, left, metric);
    if (remainder < kInf && clash(sets, rows, cleaned, tolerance, remainder))
      return duals = std::move(cleaned), true;
  }
  return false;
}

}  // namespace psplit
