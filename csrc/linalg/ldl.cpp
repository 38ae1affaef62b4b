#include "linalg/ldl.hpp"

#include <algorithm>
#include <numeric>

#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {

void SparseLdl::permute(const SparseRows& lower) {
  const Index n = lower.rows();
  position_.resize(n);
  for (Index k = 0; k < n; ++k) position_[order_[k]] = k;
  const auto each_entry = [&](const auto& body) {
    for (Index i = 0; i < n; ++i) {
      for (Index k = lower.start[i]; k < lower.start[i + 1]; ++k) {
        const auto [col, row] = std::minmax(position_[i], position_[lower.column[k]]);
        if (lower.value[k] != 0) body(row, col, lower.value[k]);
      }
    }
  };
  pivot_.assign(n, 0);
  A_.start.assign(n + 1, 0);
  each_entry([&](Index row, Index col, double value) {
    row == col ? void(pivot_[row] += value) : void(++A_.start[row + 1]);
  });
  std::partial_sum(A_.start.begin(), A_.start.end(), A_.start.begin());
  A_.column.resize(A_.start[n]);
  A_.value.resize(A_.start[n]);
  filled_ = A_.start;
  each_entry([&](Index row, Index col, double value) {
    if (row == col) return;
    A_.column[filled_[row]] = col;
    A_.value[filled_[row]++] = value;
  });
}

// Row k of L has an entry at each ancestor, in the elimination tree, of an entry of row k of A.
void SparseLdl::analyse() {
  const Index n = A_.rows();
  parent_.assign(n, -1);
  visited_.assign(n, -1);
  L_.start.assign(n + 1, 0);
  for (Index k = 0; k < n; ++k) {
    visited_[k] = k;
    for (Index p = A_.start[k]; p < A_.start[k + 1]; ++p) {
      for (Index j = A_.column[p]; visited_[j] != k; j = parent_[j]) {
        if (parent_[j] < 0) parent_[j] = k;
        visited_[j] = k;
        ++L_.start[j + 1];
      }
    }
  }
  flops_ = 0;
  for (const Index count : L_.start) flops_ += square(static_cast<double>(count + 3));
  std::partial_sum(L_.start.begin(), L_.start.end(), L_.start.begin());
  L_.column.resize(L_.start[n]);
  L_.value.resize(L_.start[n]);
}

// A sparse triangular solve with the rows above, visiting each column before its ancestors.
bool SparseLdl::eliminate_row(Index k) {
  const Index n = A_.rows();
  Index first = n;
  visited_[k] = k;
  for (Index p = A_.start[k]; p < A_.start[k + 1]; ++p) {
    row_[A_.column[p]] += A_.value[p];
    Index depth = 0;
    for (Index j = A_.column[p]; visited_[j] != k; j = parent_[j]) {
      visited_[j] = k;
      path_[depth++] = j;
    }
    while (depth > 0) path_[--first] = path_[--depth];
  }
  double pivot = pivot_[k];
  for (; first < n; ++first) {
    const Index j = path_[first];
    const double entry = row_[j];
    row_[j] = 0;
    for (Index p = L_.start[j], end = filled_[j]; p < end; ++p) {
      row_[L_.column[p]] -= L_.value[p] * entry;
    }
    L_.column[filled_[j]] = k;
    pivot -= entry * (L_.value[filled_[j]++] = entry / pivot_[j]);
  }
  const bool kept_sign = pivot * pivot_[k] > 0;
  pivot_[k] = pivot;
  return kept_sign;
}

bool SparseLdl::factor(const SparseRows& lower, const Indices& order) {
  const Index n = lower.rows();
  order_ = order;
  permute(lower);
  analyse();
  filled_ = L_.start;
  visited_.assign(n, -1);
  row_.assign(n, 0);
  path_.resize(n);
  for (Index k = 0; k < n; ++k) {
    if (!eliminate_row(k)) return false;
    if (k % 64 == 63) poll_interrupt();
  }
  return true;
}

void SparseLdl::solve(Out x) const {
  const Index n = length(x);
  const Scratch y(n);
  gather(x, order_, y);
  for (Index j = 0; j < n; ++j) {
    for (Index p = L_.start[j]; p < L_.start[j + 1]; ++p) y[L_.column[p]] -= L_.value[p] * y[j];
  }
  for (Index j = n - 1; j >= 0; --j) {
    double sum = y[j] / pivot_[j];
    for (Index p = L_.start[j]; p < L_.start[j + 1]; ++p) sum -= L_.value[p] * y[L_.column[p]];
    y[j] = sum;
  }
  scatter(y, order_, x);
}

}  // namespace psplit
