#include "linalg/krylov.hpp"

#include "kernels/interrupt.hpp"
#include "kernels/loops.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {

Index conjugate_gradients(const Product& A, const Product& inverse, In b, Out x,
                          KrylovEffort effort) {
  const Index n = length(x);
  const Scratch memory(3 * n);
  const Out r = memory.first(n), p = memory.subspan(n, n), q = memory.last(n);
  copy(b, r);
  fill(x, 0);
  inverse(r, p);
  double size = dot(r, p);
  const double enough = square(effort.reduction) * size;
  Index step = 0;
  for (; step < effort.steps && size > enough; ++step) {
    A(p, q);
    const double stride = size / dot(p, q);
    if (!(stride > 0 && stride < kInf)) break;  // a flat direction
    each(n, [=](Index j) {
      x[j] += stride * p[j];
      r[j] -= stride * q[j];
    });
    inverse(r, q);
    const double before = std::exchange(size, dot(r, q));
    each(n, [=, keep = size / before](Index j) { p[j] = q[j] + keep * p[j]; });
    poll_interrupt();
  }
  return step;
}

// On S A S with S the root of the inverse diagonal. Rotations keep the Hessenberg matrix
// triangular, and the residual in the last entry of the right side.
Index gmres(const Product& A, In inverse_diagonal, In b, Out x, KrylovEffort effort) {
  const Index n = length(x);
  const auto scaled = [=](In from, Out to) {
    each(n, [=](Index j) { to[j] = std::sqrt(inverse_diagonal[j]) * from[j]; });
  };
  std::vector<Vec> basis, columns;
  std::vector<std::pair<double, double>> rotations;
  Vec next(n);
  scaled(b, next);
  double rest = norm(next);
  Vec side{rest};
  while (length(columns) < std::min(effort.steps, n) &&
         std::abs(side.back()) > effort.reduction * norm(side)) {
    scale(1 / rest, next);
    scaled(basis.emplace_back(next), x);
    A(x, next);
    scaled(next, next);
    Vec h;
    for (const Vec& known : basis) add_scaled(-h.emplace_back(dot(known, next)), known, next);
    for (Index k = 0; const auto& [c, s] : rotations) {
      const double upper = h[k], lower = h[k + 1];
      h[k] = c * upper + s * lower;
      h[k + 1] = c * lower - s * upper;
      ++k;
    }
    const double pivot = std::hypot(h.back(), rest = norm(next));
    if (!(pivot > 0 && pivot < kInf)) break;
    const auto [c, s] = rotations.emplace_back(h.back() / pivot, rest / pivot);
    h.back() = pivot;
    columns.push_back(std::move(h));
    side.push_back(-s * side.back());
    side.end()[-2] *= c;
    poll_interrupt();
  }
  fill(x, 0);
  for (Index k = length(columns) - 1; k >= 0; --k) {
    const double weight = side[k] / columns[k][k];
    for (Index i = 0; i < k; ++i) side[i] -= weight * columns[k][i];
    add_scaled(weight, basis[k], x);
  }
  scaled(x, x);
  return length(columns);
}

}  // namespace psplit
