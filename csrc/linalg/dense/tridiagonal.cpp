// The columns are eliminated from the last, a panel at a time. Within a panel the matrix stands for
// A - V W' - W V', and only then is it brought up to date.
#include "linalg/dense/tridiagonal.hpp"

#include "kernels/blas.hpp"
#include "kernels/dense.hpp"
#include "kernels/fortran.hpp"
#include "kernels/interrupt.hpp"
#include "kernels/parallel.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// The reduction is bound by products with vectors, which wider panels only add to.
constexpr Index kReductionPanel = 16;
constexpr Index kSharedReduction = 384;  // the order from which such a product has several shards

Fortran dsytrd("dsytrd"), dlarfg("dlarfg");

// Row 2k of `pairs` is v_k and row 2k + 1 is w_k. `swapped` has each two the other way round.
void reduce_panel(Index n, Index size, double* A, Out diagonal, Out beside, Out factors) {
  const Scratch pairs(2 * kReductionPanel * size), swapped(length(pairs)),
      weights(2 * kReductionPanel), part(size);
  for (Index k = 0; k < kReductionPanel; ++k) {
    const Index i = size - 1 - k;
    const Out column(A + i * n, i + 1), v = pairs.subspan(2 * k * size, i),
                                        w = pairs.subspan((2 * k + 1) * size, i),
                                        own = weights.first(2 * k);
    const auto subtract_pending = [&](Out from) {
      if (k == 0) return;
      multiply_transposed({pairs.data(), false, 2 * k, length(from), size}, own,
                          part.first(from.size()));
      add_scaled(-1, part.first(from.size()), from);
    };
    for (Index r = 0; r < 2 * k; ++r) own[r] = swapped[r * size + i];
    subtract_pending(column);
    dlarfg(i, &column[i - 1], column.data(), Index{1}, &factors[i - 1]);
    diagonal[i] = column[i], beside[i - 1] = column[i - 1];
    copy(column.first(i), v);
    v[i - 1] = 1;
    multiply_symmetric({A, false, i, i, n}, v, w);
    if (k > 0) multiply({swapped.data(), false, 2 * k, i, size}, v, own);
    subtract_pending(w);
    scale(factors[i - 1], w);
    add_scaled(-factors[i - 1] / 2 * dot(w, v), v, w);
    copy(w, swapped.subspan(2 * k * size, i));
    copy(v, swapped.subspan((2 * k + 1) * size, i));
  }
  const Index rest = size - kReductionPanel, width = blas::kPanel / 2,
              panels = (rest + width - 1) / width;
  const auto update = [&](Index p) {
    const Index first = (panels - 1 - p) * width, end = std::min(rest, first + width);
    blas::gemm(false, true, end, end - first, 2 * kReductionPanel, -1, pairs.data(), size,
               &swapped[first], size, 1, A + first * n, n);
  };
  run_tasks(panels, update, Schedule::dynamic);
}

}  // namespace

void tridiagonalise(Index n, double* A, Out diagonal, Out beside, Out factors) {
  Index size = n, info = 0;
  for (; size >= kSharedReduction; size -= kReductionPanel) {
    reduce_panel(n, size, A, diagonal, beside, factors);
    poll_interrupt();
  }
  const Scratch work(size * kReductionPanel);
  dsytrd('U', size, A, n, diagonal.data(), beside.data(), factors.data(), work.data(), length(work),
         &info);
}

}  // namespace psplit
