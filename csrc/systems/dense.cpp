// Cholesky's method on the whole matrix, with its weak directions whitened.
//
// Forming G' W G squares the condition number of G, and so loses columns that are nearly
// collinear, such as timestamps beside an intercept. Each such column is then replaced by what
// the strong ones leave of it, and the products of these remainders are taken from the maps again.
#include "kernels/blas.hpp"
#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/lapack.hpp"
#include "systems/congruence_gram.hpp"
#include "systems/gram.hpp"

namespace psplit {
namespace {

// Pivots, with the diagonal scaled to ones. Below the first, a plain factor has too few digits
// left. Below the second a column counts as weak, and below the third as dependent on the others.
constexpr double kLeastPlainPivot = 1e-11, kWeakPivot = 1e-8, kDependentPivot = 1e-23;

constexpr double kSuspectPivot = 1e-20;

// The images of the weak directions may hold this many entries, or twice those of their map.
constexpr double kMostImageEntries = 5e7;

class DenseFactorisation final : public Factorisation {
 public:
  DenseFactorisation(SystemBlocks blocks, const Columns& columns, Assembly assembly)
      : blocks_(blocks),
        columns_(columns),
        k_(columns.count),
        assembly_(std::move(assembly)),
        constant_(assembly_.constant_part(true)),
        units_(k_) {}

  bool factor(In shift) override {
    if (!assemble(shift)) return false;
    if (!whitening_ && has_plain_factor()) return true;
    if (!std::exchange(whitening_, true)) assemble(shift);
    rank_ = lapack::pivoted_cholesky(k_, H_.data(), order_, kWeakPivot);
    find_remainders();
    factor_remainders(shift);
    return true;
  }

  void solve(Out r) override {
    work += 2 * square(static_cast<double>(k_));
    for (Index j = 0; j < k_; ++j) r[j] *= units_[j];
    whitening_ ? solve_whitened(r) : lapack::cholesky_solve(H_.data(), k_, r);
    for (Index j = 0; j < k_; ++j) r[j] *= units_[j];
  }

  bool whitened() const override { return whitening_ && weak_rank_ > 0; }

 private:
  Index weak() const { return k_ - rank_; }
  In remainder(Index c) const { return In(remainders_).subspan(c * k_, k_); }

  bool assemble(In shift) {
    work += price;
    H_.assign(k_ * k_, 0);
    for (Index j = 0; j < k_; ++j)
      constant_.along(j, [&](Index l, double entry) { H_[l * k_ + j] += entry; });
    for (const SystemBlock& block : blocks_) {
      if (has_dense_matrix(block)) add_matrix(block, columns_, H_);
    }
    given_diagonal_.resize(k_);
    for (Index j = 0; j < k_; ++j) given_diagonal_[j] = H_[j * (k_ + 1)];
    for (Index i = 0; i < length(blocks_); ++i) {
      if (!blocks_[i].W.congruence.empty()) {
        add_congruence(i);
      } else if (keeps_gram(blocks_[i])) {
        add_kept_gram(i);
      } else if (!blocks_[i].W.diagonal.empty()) {
        add_gram(blocks_, i, columns_, assembly_, H_);
      }
    }
    for (Index j = 0; j < k_; ++j) {
      const double diagonal = H_[j * (k_ + 1)] += shift[j];
      if (!std::isfinite(diagonal)) return false;
      units_[j] = diagonal > 0 ? 1 / std::sqrt(diagonal) : 0;
    }
    for (const Index j : redundant_) units_[j] = 0;
    for (Index j = 0; j < k_; ++j) {
      for (Index l = j; l < k_; ++l) H_[j * k_ + l] *= units_[j] * units_[l];
      H_[j * (k_ + 1)] = 1;  // also for an empty column, which its unit of zero holds still
    }
    return true;
  }

  void add_kept_gram(Index i) {
    auto& [weights, gram] = kept_[i];
    if (weights != blocks_[i].W.diagonal) {
      weights.clear(), gram.assign(k_ * k_, 0);  // an interrupt may leave it half made
      add_gram(blocks_, i, columns_, assembly_, gram);
      weights = blocks_[i].W.diagonal;
    }
    add_scaled(1, gram, H_);
  }

  void add_congruence(Index i) {
    const CongruenceGram& gram =
        grams_.try_emplace(i, blocks_, i, columns_, assembly_).first->second;
    gram.form(blocks_[i].W.congruence, [&, used = std::span(gram.used())](Index a, In line) {
      for (Index b = 0; b < length(line); ++b) {
        const auto [least, most] = std::minmax(used[a], used[a + b]);
        H_[least * k_ + most] += line[b];
      }
    });
  }

  bool has_plain_factor() {
    if (!lapack::cholesky(k_, H_.data())) return false;
    for (Index j = 0; j < k_; ++j) {
      if (!(square(H_[j * (k_ + 1)]) > kLeastPlainPivot)) return false;
    }
    return true;
  }

  // For each weak column, the move that takes the strong ones out of it.
  void find_remainders() {
    double* fits = H_.data() + rank_;
    lapack::divide_by_lower(weak(), rank_, H_.data(), k_, fits, k_);
    remainders_.assign(weak() * k_, 0);
    for (Index c = 0; c < weak(); ++c) {
      remainders_[c * k_ + order_[rank_ + c]] = 1;
      for (Index l = 0; l < rank_; ++l) remainders_[c * k_ + order_[l]] = -fits[l * k_ + c];
    }
  }

  void factor_remainders(In shift) {
    const Index s = weak(), n = columns_.n;
    weak_rank_ = 0;
    const auto fits_in_memory = [&](const SystemBlock& block) {
      return static_cast<double>(s * block.rows) <=
             std::max(kMostImageEntries, 2 * cost(block.map));
    };
    if (s == 0 || !std::ranges::all_of(blocks_, fits_in_memory)) return;
    const Scratch moves(s * n), move(k_), curved(n), pushed(s * k_);
    schur_.assign(s * s, 0);
    for (Index c = 0; c < s; ++c) {
      const Out whole = moves.subspan(c * n, n), push = pushed.subspan(c * k_, k_);
      for (Index j = 0; j < k_; ++j) {
        move[j] = remainder(c)[j] * units_[j];
        // A matrix that is given has rounding of its own, below which it shows no curvature.
        push[j] = (shift[j] + kEps * given_diagonal_[j]) * move[j];
      }
      columns_.spread(move, whole);
      // The blocks on x itself share one product.
      for (const SystemBlock& block : blocks_) {
        if (block.idle || block.map) continue;
        block.apply(whole, curved);
        for (Index j = 0; j < k_; ++j) push[j] += curved[columns_[j]];
        work += cost(block.matrix);
      }
      for (Index j = 0; j < k_; ++j) push[j] *= units_[j];
    }
    add_to_schur(k_, remainders_, pushed);
    const Vec without_maps = schur_;
    for (const SystemBlock& block : blocks_) {
      if (!block.idle && block.map) add_images(block, moves);
    }
    for (Index c = 0; c < s; ++c) {
      const Index at = c * (s + 1);
      if (schur_[at] - without_maps[at] > kSuspectPivot || !is_unseen(moves.subspan(c * n, n)))
        continue;
      redundant_.push_back(order_[rank_ + c]);
      for (Index l = 0; l < s; ++l) schur_[c * s + l] = schur_[l * s + c] = 0;
    }
    weak_rank_ = lapack::pivoted_cholesky(s, schur_.data(), weak_order_, kDependentPivot);
  }

  // Along a move that no map sees, as between an intercept and a full set of dummies, a step would
  // be rounding over the regularisation.
  bool is_unseen(In move) const {
    const Scratch squares(length(move));
    each(length(move), [=, out = squares.view()](Index j) { out[j] = square(move[j]); });
    return std::ranges::all_of(blocks_, [&](const SystemBlock& block) {
      if (block.idle || !block.map) return block.idle;
      const Scratch seen(block.rows), parts(block.rows);
      block.map->apply(move, seen);
      apply_squared(block.map, squares, parts);
      return dot(seen, seen) <=
             kDependentPivot * sum(block.rows, [p = parts.view()](Index r) { return p[r]; });
    });
  }

  void add_images(const SystemBlock& block, In moves) {
    const Index s = weak(), m = block.rows;
    const Scratch images(s * m), curved(s * m);
    apply_many(*block.map, Side::plain, s, moves, images);
    for (Index c = 0; c < s; ++c) block.apply(images.subspan(c * m, m), curved.subspan(c * m, m));
    add_to_schur(m, images, curved);
    work += static_cast<double>(s) * (cost(block.map) / 4 + cost(block.matrix));
  }

  void add_to_schur(Index rows, In images, In curved) {
    const Index s = weak();
    blas::add_lower_product(s, rows, images.data(), curved.data(), schur_.data());
    work += kDenseFlopCost * static_cast<double>(s * s * rows);
    poll_interrupt();
  }

  void solve_whitened(Out r) const {
    const Scratch strong(rank_), along(weak_rank_);
    for (Index l = 0; l < rank_; ++l) strong[l] = r[order_[l]];
    for (Index c = 0; c < weak_rank_; ++c) along[c] = dot(remainder(weak_order_[c]), r);
    lapack::cholesky_solve(H_.data(), k_, strong);
    lapack::cholesky_solve(schur_.data(), weak(), along);
    fill(r, 0);
    for (Index l = 0; l < rank_; ++l) r[order_[l]] = strong[l];
    for (Index c = 0; c < weak_rank_; ++c) add_scaled(along[c], remainder(weak_order_[c]), r);
  }

  SystemBlocks blocks_;
  const Columns& columns_;
  Index k_, rank_ = 0, weak_rank_ = 0;
  Assembly assembly_;
  SparseRows constant_;
  std::map<Index, CongruenceGram> grams_;      // by block
  std::map<Index, std::pair<Vec, Vec>> kept_;  // the weights and the Gram matrix, likewise
  Vec H_, units_, given_diagonal_, remainders_, schur_;
  Indices order_, weak_order_;
  Indices redundant_;  // columns that others make up in every map, and that are held still
  bool whitening_ = false;
};

}  // namespace

double dense_price(SystemBlocks blocks, const Columns& columns, Assembly& assembly, double uses) {
  const auto k = static_cast<double>(columns.count);
  double price = cholesky_cost(columns.count) + 4 * k * k + 2000;
  for (Index i = 0; i < length(blocks); ++i) {
    if (!blocks[i].W.congruence.empty()) {
      price += CongruenceGram(blocks, i, columns, assembly).price();
    } else if (!blocks[i].W.diagonal.empty()) {
      price += gram_price(blocks, i, columns, assembly) / (keeps_gram(blocks[i]) ? uses : 1);
    }
  }
  return price;
}

std::unique_ptr<Factorisation> dense_factorisation(SystemBlocks blocks, const Columns& columns,
                                                   Assembly assembly) {
  return std::make_unique<DenseFactorisation>(blocks, columns, std::move(assembly));
}

}  // namespace psplit
