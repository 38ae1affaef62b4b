// Triangular solves with the panels, each on a dense copy of its rows of the vector.
#include "kernels/scratch.hpp"
#include "linalg/sparse/block.hpp"
#include "linalg/sparse/numeric.hpp"

namespace psplit::sparse_ldl {
namespace {

// `A` points to the diagonal entry of the first of Count columns, which have m rows from there.
template <int W, int Count>
void forward_bundle(Index m, const double* A, Index stride, double* y) {
  for (int c = 0; c < Count; ++c) {
    for (int i = c + 1; i < Count; ++i) y[i] -= A[c * stride + i] * y[c];
  }
  subtract_bundle<W, Count>(m - Count, A + Count, stride, y, y + Count);
}

template <int W, int Count>
void backward_bundle(Index m, const double* A, Index stride, double* y) {
  subtract_dots<W, Count>(m - Count, A + Count, stride, y + Count, y);
  for (int c = Count - 1; c >= 0; --c) {
    for (int i = c + 1; i < Count; ++i) y[c] -= A[c * stride + i] * y[i];
  }
}

template <int W>
void forward_panel(const Panel& panel, const double* A, double* y) {
  const Index m = panel.height, stride = panel.stride;
  Index j = 0;
  for (; j + kBundle <= panel.width; j += kBundle) {
    forward_bundle<W, kBundle>(m - j, A + j * stride + j, stride, y + j);
  }
  for (; j < panel.width; ++j) forward_bundle<W, 1>(m - j, A + j * stride + j, stride, y + j);
}

template <int W>
void backward_panel(const Panel& panel, const double* A, double* y) {
  const Index m = panel.height, stride = panel.stride;
  Index j = panel.width - 1;
  for (; (j + 1) % kBundle != 0; --j) {
    backward_bundle<W, 1>(m - j, A + j * stride + j, stride, y + j);
  }
  for (j -= kBundle - 1; j >= 0; j -= kBundle) {
    backward_bundle<W, kBundle>(m - j, A + j * stride + j, stride, y + j);
  }
}

}  // namespace

void solve_panels(const Layout& L, const double* values, const double* inverse, double* x) {
  if (L.panels.empty()) return;
  const Scratch memory(L.n - L.shorts);
  vectorised([&, y = memory.data()](auto lanes) {
    for (const Panel& panel : L.panels) {
      const Node* rows = L.rows_of(panel);
      for (Index i = 0; i < panel.height; ++i) y[i] = x[rows[i]];
      forward_panel<lanes()>(panel, values + panel.values, y);
      for (Index i = 0; i < panel.height; ++i) x[rows[i]] = y[i];
    }
    for (Index j = L.shorts; j < L.n; ++j) x[j] *= inverse[j];
    for (Index s = length(L.panels) - 1; s >= 0; --s) {
      const Panel& panel = L.panels[s];
      const Node* rows = L.rows_of(panel);
      for (Index i = 0; i < panel.height; ++i) y[i] = x[rows[i]];
      backward_panel<lanes()>(panel, values + panel.values, y);
      for (Index i = 0; i < panel.width; ++i) x[panel.first + i] = y[i];
    }
  });
}

}  // namespace psplit::sparse_ldl
