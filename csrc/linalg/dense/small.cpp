#include "linalg/dense/small.hpp"

#include <cmath>

#include "kernels/isa.hpp"
#include "kernels/pack.hpp"
#include "kernels/short_rows.hpp"

namespace psplit::small {
namespace {

// Each bundle of rows is finished from left to right, W columns at a time.
template <int W>
bool factor_by(Index order, Index n, double* U) {
  for (Index i = 0; i < order; i += kRows) {
    double* rows = U + i * n;
    double inverse[kRows] = {};
    for (Index j = i; j < n; j += W) {
      Pack<double, W> rest[kRows];
      for (Index r = 0; r < kRows; ++r) rest[r] = load<W>(rows + r * n + j);
      for (const double* above = U; above < rows; above += n) {
        const auto entries = load<W>(above + j);
#pragma GCC unroll 8
        for (Index r = 0; r < kRows; ++r) rest[r] -= above[i + r] * entries;
      }
#pragma GCC unroll 8
      for (Index r = 0; r < kRows; ++r) {
        if (i + r >= j + W) break;  // left of the diagonal
#pragma GCC unroll 8
        for (Index k = 0; k < r; ++k) rest[r] -= rows[k * n + i + r] * rest[k];
        if (i + r >= j) {
          store(rows + r * n + j, rest[r]);
          if (!(rows[r * n + i + r] > 0)) return false;
          inverse[r] = 1 / std::sqrt(rows[r * n + i + r]);
        }
        store(rows + r * n + j, rest[r] *= inverse[r]);
      }
    }
  }
  return true;
}

template <int W>
void add_product_by(Index order, Index count, const double* left, const double* right, Index stride,
                    double* K) {
  for (Index i = 0; i < order; i += kRows) {
    for (Index j = i; j < order; j += W) {
      Pack<double, W> sums[kRows];
#pragma GCC unroll 8
      for (Index r = 0; r < kRows; ++r) sums[r] = load<W>(K + (i + r) * order + j);
      for (Index at = 0; at < count * stride; at += stride) {
        const auto entries = load<W>(right + at + j);
#pragma GCC unroll 8
        for (Index r = 0; r < kRows; ++r) sums[r] += left[at + i + r] * entries;
      }
#pragma GCC unroll 8
      for (Index r = 0; r < kRows; ++r) store(K + (i + r) * order + j, sums[r]);
    }
  }
}

}  // namespace

bool factor(Index order, Index width, double* matrix) {
  return vectorised([=](auto lanes) { return factor_by<lanes()>(order, width, matrix); });
}

void solve_lower(const double* U, Index width, Out x) {
  vectorised([=](auto) {
    for (Index i = 0; i < length(x); ++i) {
      const double* row = U + i * width;
      add_multiple(-(x[i] /= row[i]), row + i + 1, x.data() + i + 1, length(x) - i - 1);
    }
  });
}

void solve_upper(const double* U, Index width, Out x) {
  vectorised([=](auto lanes) {
    for (Index i = length(x) - 1; i >= 0; --i) {
      const double* row = U + i * width;
      Pack<double, lanes()> sums{};
      Index end = length(x);
      // The entries that were found last are added last, so that the others need not wait for them.
      for (; end - lanes() > i + 2; end -= lanes())
        sums += load<lanes()>(row + end - lanes()) * load<lanes()>(x.data() + end - lanes());
      double rest = x[i] - total(sums);
      while (--end > i) rest -= row[end] * x[end];
      x[i] = rest * (1 / row[i]);
    }
  });
}

void add_product(Index order, Index count, const double* left, const double* right, Index stride,
                 double* K) {
  vectorised([=](auto lanes) { add_product_by<lanes()>(order, count, left, right, stride, K); });
}

}  // namespace psplit::small
