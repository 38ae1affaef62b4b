// The arithmetic of the dense rows under the short columns. Their block holds L D.
#include "kernels/blas.hpp"
#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"
#include "linalg/sparse/block.hpp"
#include "linalg/sparse/numeric.hpp"

namespace psplit::sparse_ldl {
namespace {

constexpr Index kBorderColumnsAtOnce = 256;  // the inner size at which BLAS reaches its full speed
constexpr Index kBorderRowsAtOnce = 8;       // independent substitutions, to hide their latency

void substitute_border(const Layout& L, double* values) {
  const Border& border = L.border;
  const Index k = L.n - L.shorts, stride = border.stride;
  const double* entry = values + L.n;
  for (Index first = 0; first < k; first += kBorderRowsAtOnce) {
    double* rows = values + border.values + first * stride;
    const Index end = std::min(kBorderRowsAtOnce, k - first) * stride;
    for (const auto [from, to, at] : border.links) {
      const double multiplier = entry[at];
      for (Index r = 0; r < end; r += stride) rows[r + to] -= multiplier * rows[r + from];
    }
    poll_interrupt();
  }
}

}  // namespace

// The columns of each sign, divided by the roots of their pivots, make one symmetric update.
void subtract_border(const Layout& L, double* values, const double* inverse, double* summed) {
  const Border& border = L.border;
  if (border.columns.empty()) return;
  substitute_border(L, values);
  const Index k = L.n - L.shorts, m = length(border.columns), stride = border.stride;
  const Scratch gathered(k * kBorderColumnsAtOnce);
  for (const double sign : {1.0, -1.0}) {
    for (Index j = 0; j < m;) {
      Index count = 0;
      vectorised([&](auto) {
        for (; j < m && count < kBorderColumnsAtOnce; ++j) {
          const double size = sign * inverse[border.columns[j]];
          if (size < 0) continue;
          const double root = std::sqrt(size), *from = values + border.values + j;
          double *to = &gathered[k * count++], *sums = summed + L.shorts;
          PSPLIT_INDEPENDENT
          for (Index r = 0; r < k; ++r) sums[r] += square(to[r] = root * from[r * stride]);
        }
      });
      blas::add_gram(k, count, -sign, gathered.data(), k, values + L.panels[0].values, k);
      poll_interrupt();
    }
  }
}

void forward_border(const Layout& L, const double* values, const double* inverse, double* x) {
  const Border& border = L.border;
  if (border.columns.empty()) return;
  const Index k = L.n - L.shorts, m = length(border.columns), stride = border.stride;
  const Scratch y(m);
  for (Index j = 0; j < m; ++j) y[j] = x[border.columns[j]] * inverse[border.columns[j]];
  vectorised([&, A = values + border.values, u = x + L.shorts](auto lanes) {
    Index r = 0;
    for (; r + kBundle <= k; r += kBundle) {
      subtract_dots<lanes(), kBundle>(m, A + r * stride, stride, y.data(), u + r);
    }
    for (; r < k; ++r) subtract_dots<lanes(), 1>(m, A + r * stride, stride, y.data(), u + r);
  });
}

void backward_border(const Layout& L, const double* values, double* x) {
  const Border& border = L.border;
  if (border.columns.empty()) return;
  const Index m = length(border.columns);
  const Scratch y(m);
  for (Index j = 0; j < m; ++j) y[j] = x[border.columns[j]];
  vectorised([&](auto lanes) {
    subtract_product<lanes()>(m, L.n - L.shorts, values + border.values, border.stride,
                              x + L.shorts, y.data());
  });
  for (Index j = 0; j < m; ++j) x[border.columns[j]] = y[j];
}

}  // namespace psplit::sparse_ldl
