// The matrix [H, A'; A, 0] of a small quadratic program, dense, and scaled to about a unit
// diagonal. The scales are powers of two, so that bounds survive them exactly.
#pragma once

#include <mutex>

#include "systems/piecewise/parts.hpp"

namespace psplit {

// G' W G for one quadratic term, where W is `factor` times `matrix`, or else diagonal.
struct HessianTerm {
  MapPtr map, matrix;
  double factor = 1;
  Vec diagonal;

  // Reads a term whose argument has this size. True if anything has changed.
  bool update(const Term& term, Index size);
};

// Reads the quadratic terms, of which `known` has those of the problem before. Nothing if one is
// not convex, and otherwise whether any has changed.
std::optional<bool> read_quadratics(const Problem& problem, std::span<const Change> changes,
                                    std::vector<HessianTerm>& known);

// The gradient of the quadratic terms at the origin.
void slope_at_origin(const Problem& problem, Out slope);

// The work of forming their Hessian as a dense matrix.
double cost_of_hessian(const Problem& problem);

class ScaledHessian {
 public:
  ScaledHessian(std::span<const HessianTerm> parts, Index n);

  const double* row(Index j) const { return entries_.get() + j * length(unit); }

  // A floor under the eigenvalues, which may be zero. It is found when first asked for.
  double convexity() const;

  Vec unit;

 private:
  std::unique_ptr<double[]> entries_;
  mutable std::once_flag tested_;
  mutable double convexity_ = 0;
};

// The unknowns are x, and then a multiplier for each row. Unknown i is scaled by unit[i], and its
// equation by inverse[i].
struct Kkt {
  Kkt(std::shared_ptr<const ScaledHessian> hessian, In unscaled_rows);

  double entry(Index i, Index j) const {
    return i < n ? (j < n ? H->row(i)[j] : by_rows[(j - n) * n + i])
                 : (j < n ? by_rows[(i - n) * n + j] : 0);
  }

  std::shared_ptr<const ScaledHessian> H;
  Index n, rows, size;
  Vec unit, inverse;
  Vec given, by_rows, by_columns;  // A as it was given, and scaled
};

}  // namespace psplit
