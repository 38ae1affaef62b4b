#include "systems/congruence_gram.hpp"

#include <numeric>

#include "kernels/blas.hpp"
#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/square.hpp"

namespace psplit {
namespace {

constexpr double kGatherCost = 4, kCallCost = 600;
constexpr Index kCongruenceGrain = 1 << 18;

}  // namespace

SparseRows folded_map(SystemBlocks blocks, Index i, Assembly& assembly) {
  const Index n = order_of_square(blocks[i].rows);
  assembly.of(i);
  SparseRows folded;
  for (Index r = 0; r < n; ++r) {
    for (Index c = 0; c < n; ++c) {
      const auto add = [&](Index j, double entry) { folded.add(j, entry); };
      if (c <= r) assembly.along(i, r * n + c, add);
      if (c < r) assembly.along(i, c * n + r, add);
      folded.end_row();
    }
  }
  return folded;
}

CongruenceGram::CongruenceGram(SystemBlocks blocks, Index i, const Columns& columns,
                               Assembly& assembly)
    : CongruenceGram(
          canonical(transposed(folded_map(blocks, i, assembly), columns.count), blocks[i].rows),
          blocks[i].rows) {}

CongruenceGram::CongruenceGram(const SparseRows& matrices, Index entries)
    : order_(order_of_square(entries)) {
  const Index n = order_;
  for (Index j = 0; j < matrices.rows(); ++j) {
    if (matrices.row_length(j) > 0) used_.push_back(j);
  }
  std::ranges::stable_sort(used_, std::greater(), [&](Index j) { return matrices.row_length(j); });
  Indices seen_in(n, -1);
  for (const Index j : used_) {
    Index& height = heights_.emplace_back(0);
    matrices.along(j, [&](Index place, double value) {
      entries_.push_back(
          {static_cast<std::int32_t>(place / n), static_cast<std::int32_t>(place % n), value});
      for (const Index r : {place / n, place % n}) height += std::exchange(seen_in[r], j) != j;
    });
    start_.push_back(length(entries_));
  }
  for (Index a = 0; a < length(used_); ++a)
    price_ += std::ranges::min(costs(a)) + static_cast<double>(length(matrix(a)) * n);
}

std::array<double, 2> CongruenceGram::costs(Index a) const {
  const auto read = static_cast<double>(start_.back() - start_[a]);
  const auto height = static_cast<double>(heights_[a]),
             entries = square(static_cast<double>(order_));
  return {kCallCost + entries * (1 + kDenseFlopCost * height) + kGatherCost * read,
          read * (kGatherCost + 2 * height)};
}

// With R the rows of A that are not empty, M A M is M[:, R] times A[R, :] M.
void CongruenceGram::form_line(Index a, In M, Out line) const {
  const Index n = order_, height = heights_[a];
  const Scratch left(height * n), right(height * n);
  const ScratchOf<Index> slot(n);
  std::ranges::fill(slot, -1);
  Index taken = 0;
  const auto add = [&](Index r, Index c, double value) {
    if (slot[r] < 0) {
      std::copy_n(&M[r * n], n, &left[(slot[r] = taken++) * n]);
      std::fill_n(&right[slot[r] * n], n, 0.0);
    }
    double* to = &right[slot[r] * n];
    const double* from = &M[c * n];
    for (Index k = 0; k < n; ++k) to[k] += value * from[k];
  };
  vectorised([&](auto) {
    for (const auto& [r, c, value] : matrix(a)) add(r, c, value / 2), add(c, r, value / 2);
  });
  const auto read = [&](const auto& product) {
    for (Index b = a; b < length(used_); ++b) {
      double total = 0;
      for (const auto& [r, c, value] : matrix(b)) total += value * product(r, c);
      line[b - a] = total;
    }
  };
  if (const auto [whole, some] = costs(a); whole < some) {
    const Scratch product(n * n);
    blas::gemm(false, true, n, n, height, 1, left.data(), n, right.data(), n, 0, product.data(), n);
    return read([&](Index r, Index c) { return product[r * n + c]; });
  }
  read([&](Index r, Index c) {
    double total = 0;
    for (Index k = 0; k < height; ++k) total += left[k * n + r] * right[k * n + c];
    return total;
  });
}

void CongruenceGram::form(In F, const std::function<void(Index, In)>& add) const {
  const Scratch M(length(F));
  multiply_out(F, M);
  const Index count = length(used_),
              shards = shard_count(static_cast<Index>(price_), kCongruenceGrain);
  const auto form_shard = [&](Index s) {
    const Scratch line(count);
    for (Index a = s; a < count; a += shards, poll_interrupt()) {
      form_line(a, M, line);
      add(a, line.first(count - a));
    }
  };
  run_tasks(shards, form_shard, Schedule::dynamic);
}

}  // namespace psplit
