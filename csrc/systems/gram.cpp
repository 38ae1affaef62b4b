#include "systems/gram.hpp"

#include "kernels/blas.hpp"
#include "kernels/interrupt.hpp"
#include "kernels/memo.hpp"
#include "kernels/shard_sums.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// Enough for BLAS to reach its speed, and few enough to stay in cache.
constexpr Index kPanelRows = 256;
constexpr double kScatterCost = 1.5;  // of each pair of entries in a row that is added directly

// Narrow matrices are shared out by rows, each shard with a matrix of its own; BLAS's panels of
// columns would be too few.
constexpr Index kWidestSharded = 4 * blas::kPanel, kGramGrain = 1 << 20;

double blocked_row_cost(Index k) {
  return static_cast<double>(k) * (3 + kDenseFlopCost * static_cast<double>(k));
}
double direct_row_cost(Index entries) {
  return 10 + kScatterCost * square(static_cast<double>(entries));
}

// Collects rows, and adds their outer products with one sign.
class Panel {
 public:
  Panel(Index k, Index expected, double sign, Out H)
      : k_(k),
        capacity_(std::min(kPanelRows, expected)),
        sign_(sign),
        H_(H),
        rows_(k * capacity_) {}

  Out next() {
    if (held_ == capacity_) flush();
    return rows_.subspan(held_++ * k_, k_);
  }

  void flush() {
    blas::add_gram(k_, std::exchange(held_, 0), sign_, rows_.data(), k_, H_.data(), k_);
    poll_interrupt();
  }

 private:
  Index k_, capacity_, held_ = 0;
  double sign_;
  Out H_;
  Scratch rows_;
};

// The rows of one map in the kept columns, from its storage if it is dense.
class Rows {
 public:
  Rows(SystemBlocks blocks, Index i, const Columns& columns, Assembly& assembly)
      : view_(blocks[i].map ? dense_view(*blocks[i].map) : nullptr),
        listed_(blocks[i].map && !view_ ? &assembly.of(i) : nullptr),
        columns_(columns) {}

  bool is_short(Index r) const {
    return !view_ &&
           (!listed_ || direct_row_cost(listed_->row_length(r)) < blocked_row_cost(columns_.count));
  }
  bool is_listed() const { return listed_; }
  double cost(Index r) const {
    return !is_short(r) ? blocked_row_cost(columns_.count)
           : listed_    ? direct_row_cost(listed_->row_length(r))
                        : 2;
  }

  // out = factor * row r, plus what it held unless `fresh`.
  void write(Index r, double factor, bool fresh, Out out) const {
    if (view_)
      return view_->matrix.visit(
          [&](const auto* data) { write_dense(data, r, factor, fresh, out); });
    if (fresh) std::ranges::fill(out, 0.0);
    if (listed_) return listed_->along(r, [&](Index j, double entry) { out[j] += factor * entry; });
    if (columns_.slot(r) >= 0) out[columns_.slot(r)] += factor;
  }

  // Only to the lines of H whose number is `lane`, modulo `lanes`, a power of two.
  void add_outer_product(Index r, double weight, Out H, Index lane, Index lanes) const {
    const Index k = columns_.count;
    if (!listed_) return void(columns_.slot(r) >= 0 && (H[columns_.slot(r) * (k + 1)] += weight));
    const Index* column = listed_->column.data();
    const double* value = listed_->value.data();
    for (Index p = listed_->start[r], end = listed_->start[r + 1]; p < end; ++p) {
      if ((column[p] & (lanes - 1)) != lane) continue;
      double* line = &H[column[p] * k];
      const double factor = weight * value[p];
      for (Index q = p; q < end; ++q) line[column[q]] += factor * value[q];
    }
  }

 private:
  template <class T>
  void write_dense(const T* data, Index r, double factor, bool fresh, Out out) const {
    const Index stride = view_->matrix.stride, step = view_->transposed ? stride : 1;
    const T* row = data + (view_->transposed ? r : r * stride);
    if (fresh && step == 1 && columns_.all()) {
      return vectorised([=](auto) {
        for (Index j = 0; j < length(out); ++j) out[j] = factor * row[j];
      });
    }
    for (Index j = 0; j < length(out); ++j)
      out[j] = (fresh ? 0 : out[j]) + factor * row[columns_[j] * step];
  }

  const DenseStorage::View* view_;
  const SparseRows* listed_;
  const Columns& columns_;
};

double diagonal_price(const Rows& rows, In weights) {
  double total = 0;
  for (Index r = 0; r < length(weights); ++r) total += weights[r] > 0 ? rows.cost(r) : 1;
  return total;
}

// With several lanes, each thread adds the short rows to lines of H of its own.
void add_weighted_rows(const Rows& rows, In weights, Range range, Index k, Index lanes, Out H) {
  Panel panel(k, range.size(), 1, H);
  for (Index r = range.begin; r < range.end; ++r) {
    if (weights[r] != 0 && !rows.is_short(r))
      rows.write(r, std::sqrt(weights[r]), true, panel.next());
  }
  panel.flush();
  run_tasks(lanes, [&](Index lane) {
    for (Index r = range.begin; r < range.end; ++r) {
      if (weights[r] != 0 && rows.is_short(r))
        rows.add_outer_product(r, weights[r], H, lane, lanes);
    }
  });
}

// Adds the outer product of G' (factor(c, r) * vectors[c]) for each c.
template <class Factor>
void add_combinations(const Rows& rows, const SparseRows& vectors, double sign,
                      const Factor& factor, Index k, Out H) {
  Panel panel(k, vectors.rows(), sign, H);
  for (Index c = 0; c < vectors.rows(); ++c) {
    Out combination;
    vectors.along(c, [&](Index r, double entry) {
      const bool fresh = combination.empty();
      if ((entry *= factor(c, r)) != 0)
        rows.write(r, entry, fresh, fresh ? combination = panel.next() : combination);
    });
  }
  panel.flush();
}

}  // namespace

double gram_price(SystemBlocks blocks, Index i, const Columns& columns, Assembly& assembly) {
  const Curvature& W = blocks[i].W;
  return diagonal_price(Rows(blocks, i, columns, assembly), W.diagonal) +
         static_cast<double>(W.updates.rows() + W.downdates.rows()) *
             blocked_row_cost(columns.count);
}

void add_matrix(const SystemBlock& block, const Columns& columns, Out H) {
  const Dense& P = dense_view(*block.matrix)->matrix;
  const Index k = columns.count;
  P.visit([&, factor = block.factor](const auto* data) {
    for (Index j = 0; j < k; ++j) {
      const auto* row = data + columns[j] * P.stride;
      for (Index l = j; l < k; ++l) H[j * k + l] += factor * row[columns[l]];
    }
  });
}

void add_gram(SystemBlocks blocks, Index i, const Columns& columns, Assembly& assembly, Out H) {
  const Curvature& W = blocks[i].W;
  const Rows rows(blocks, i, columns, assembly);
  const Index k = columns.count, m = blocks[i].rows;
  const auto work = static_cast<Index>(diagonal_price(rows, W.diagonal));
  const Index shards = k > kWidestSharded ? 1 : shard_count(work, std::max(kGramGrain, 20 * k * k));
  if (shards == 1) {
    // Each entry of H gets its terms in the same order, however many lanes there are.
    const bool shared = rows.is_listed() && work > kGramGrain;
    add_weighted_rows(rows, W.diagonal, {0, m}, k,
                      shared ? std::bit_floor<unsigned>(Team::size()) : 1, H);
  } else {
    const Scratch total(k * k);
    sum_shards(shards, 0, total, [&](Index s, Out own) {
      add_weighted_rows(rows, W.diagonal, shard(m, shards, s), k, 1, own);
    });
    add_scaled(1, total, H);
  }
  add_combinations(rows, W.updates, 1, [](Index, Index) { return 1.0; }, k, H);
  const Scratch roots(W.downdates.rows());
  for (Index c = 0; c < length(roots); ++c) roots[c] = std::sqrt(W.weight_of(c) + W.damping_of(c));
  const auto share = [&](Index c, Index r) { return roots[c] > 0 ? W.diagonal[r] / roots[c] : 0; };
  add_combinations(rows, W.downdates, -1, share, k, H);
}

std::shared_ptr<const Vec> gram_matrix(const MapPtr& G, In weights) {
  const Index n = G->cols();
  const auto describe = [&](MemoKey& key) { key.objects = {G}, key.add(weights); };
  return Memo::recall("gram", G->cost() * static_cast<double>(n) / 8, describe, [&] {
    std::array blocks{SystemBlock(G, n)};
    blocks[0].W.diagonal.assign(weights.begin(), weights.end());
    const Columns columns(n);
    Assembly assembly(blocks, columns);
    Vec P(n * n);
    add_gram(blocks, 0, columns, assembly, P);
    for (Index j = 0; j < n; ++j) {
      for (Index l = 0; l < j; ++l) P[j * n + l] = P[l * n + j];
    }
    return P;
  });
}

}  // namespace psplit
