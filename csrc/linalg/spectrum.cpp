#include "linalg/spectrum.hpp"

#include "kernels/interrupt.hpp"
#include "kernels/loops.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/lapack.hpp"

namespace psplit {
namespace {

// A remainder this small beside its row of the tridiagonal matrix marks an invariant subspace.
constexpr double kInvariant = 1e-7;

}  // namespace

Spectrum estimate_spectrum(Index n, const Product& product, Index steps) {
  steps = std::min(steps, n);
  if (steps <= 0) return {0, 0};
  const Scratch vectors(3 * n), diagonal(steps), beside(steps);
  Out before = vectors.first(n), now = vectors.subspan(n, n), next = vectors.last(n);
  fill(before, 0);
  fill_noise(now);
  scale(1 / norm(now), now);
  Index k = 0;
  for (double beta = 0; k < steps;) {
    product(now, next);
    const double alpha = dot(now, next);
    const double rest = std::sqrt(
        sum(n, [=](Index j) { return square(next[j] -= alpha * now[j] + beta * before[j]); }));
    diagonal[k] = alpha;
    beside[k++] = rest;
    if (!(rest > kInvariant * (std::abs(alpha) + beta))) break;
    scale(1 / (beta = rest), next);
    std::swap(before, now);
    std::swap(now, next);
    poll_interrupt();
  }
  const Scratch T(k * k), values(k);
  fill(T, 0);
  for (Index i = 0; i < k; ++i) {
    T[i * k + i] = diagonal[i];
    if (i + 1 < k) T[i * k + i + 1] = beside[i];
  }
  lapack::eigen(k, T.data(), values);
  return {values.front(), values.back()};
}

}  // namespace psplit
