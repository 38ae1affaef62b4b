#include "derivatives/free_system.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/small.hpp"
#include "problem/context.hpp"

namespace psplit {
namespace {

constexpr Index kLargestOrder = 256;      // beyond which LAPACK is the faster
constexpr Index kMostGathered = 1 << 21;  // entries of the rows
constexpr double kFlatPool = 1e-12;       // the share of its diagonal that a downdate may leave
constexpr double kMostProbing = 1e7;      // the work of a product for each free coordinate

const DenseStorage::View* factors_of(const SystemBlock& block) {
  const Factored* model = block.matrix && !block.map ? block.matrix->as<Factored>() : nullptr;
  return model ? dense_view(*model->factors()) : nullptr;
}

}  // namespace

void FreeSystem::list(const SystemBlock& block, const Indices& free) {
  const Curvature& W = block.W;
  const bool is_listed =
      !block.matrix && !block.product &&
      (W.downdates.rows() == 0 || (!block.map && !pooling_ && (pooling_ = &block)));
  if (const DenseStorage::View* R = factors_of(block)) {
    const Factored& model = *block.matrix->as<Factored>();
    for (Index p = 0; p < length(free); ++p)
      diagonal_[p] += block.factor * model.specific()[free[p]];
    for (Index r = 0; r < model.factors()->rows(); ++r)
      rows_.push_back({&block, R, r, block.factor});
  } else if (const Indices* picked = selection_of(block.map); is_listed && (!block.map || picked)) {
    for (Index p = 0; !picked && p < length(free); ++p) diagonal_[p] += W.diagonal[free[p]];
    for (Index k = 0; picked && k < block.rows; ++k) {
      if (slots_[(*picked)[k]] >= 0) diagonal_[slots_[(*picked)[k]]] += W.diagonal[k];
    }
    for (Index r = 0; r < W.updates.rows(); ++r) rows_.push_back({&block, nullptr, r, 1});
  } else if (is_listed && W.is_diagonal() && dense_view(*block.map)) {
    for (Index r = 0; r < block.rows; ++r) {
      if (W.diagonal[r] > 0) rows_.push_back({&block, dense_view(*block.map), r, W.diagonal[r]});
    }
  } else {
    others_.push_back(&block);
  }
}

void FreeSystem::list_pools() {
  pools_.clear();
  for (Index k = 0; pooling_ && k < pooling_->W.downdates.rows(); ++k) {
    const Curvature& W = pooling_->W;
    const double root = std::sqrt(W.weight_of(k) + W.damping_of(k));
    W.downdates.along(k, [&](Index j, double s) {
      if (slots_[j] >= 0) pools_.add(slots_[j], ratio(W.diagonal[j] * s, root));
    });
    pools_.end_row();
  }
}

void FreeSystem::subtract_pool(Index k) {
  pools_.along(k, [&](Index p, double u) {
    pools_.along(k, [&](Index q, double v) { factor_[p * order_ + q] -= u * v; });
  });
}

// With v = u over the root of the diagonal, (I - v v')^(-1/2) = I + q q'.
void FreeSystem::invert_pool(Index k) {
  const Out v = Out(pools_.value).subspan(pools_.start[k], pools_.row_length(k));
  double squares = 0;
  for (Index p = 0; p < length(v); ++p)
    squares += square(v[p] *= diagonal_[pools_.column[pools_.start[k] + p]]);
  const double factor =
      std::sqrt(ratio(1 / std::sqrt(greater(1 - squares, kFlatPool)) - 1, squares));
  for (double& entry : v) entry *= factor;
}

// Applies I + q q' for each pool, to a vector whose entries are `step` apart.
void FreeSystem::turn(double* entries, Index step) const {
  for (Index k = 0; k < pools_.rows(); ++k) {
    double along = 0;
    pools_.along(k, [&](Index p, double q) { along += q * entries[p * step]; });
    pools_.along(k, [&](Index p, double q) { entries[p * step] += along * q; });
  }
}

// Entry p of row r goes to r * across + p * along.
void FreeSystem::gather_rows(const Indices& free, Index across, Index along) {
  for (double* out = entries_.data(); const Row& row : rows_) {
    if (row.matrix) {
      const Dense& M = row.matrix->matrix;
      const Index first = row.index * (row.matrix->transposed ? 1 : M.stride);
      const Index step = row.matrix->transposed ? M.stride : 1;
      M.visit([&, root = std::sqrt(row.weight)](const auto* data) {
        for (Index p = 0; p < length(free); ++p)
          out[p * along] = root * data[first + free[p] * step];
      });
    } else {
      const Indices* picked = selection_of(row.block->map);
      row.block->W.updates.along(row.index, [&](Index k, double entry) {
        if (const Index p = slots_[picked ? (*picked)[k] : k]; p >= 0) out[p * along] += entry;
      });
    }
    out += across;
  }
}

void FreeSystem::add_whole(const SystemBlock& block, const Indices& free) {
  const Index count = length(free), n = length(slots_);
  if (block.matrix && !block.map && dense_view(*block.matrix)) {
    const Dense& P = dense_view(*block.matrix)->matrix;
    return P.visit([&](const auto* data) {
      for (Index p = 0; p < count; ++p) {
        for (Index q = p; q < count; ++q)
          factor_[p * order_ + q] += block.factor * data[free[p] * P.stride + free[q]];
      }
    });
  }
  const Scratch unit(n), along(block.rows), curved(block.rows), buffer(n);
  fill(unit, 0);
  for (Index p = 0; p < count; unit[free[p++]] = 0) {
    unit[free[p]] = 1;
    block.apply(image(block.map, unit, along), curved);
    const In column = adjoint_image(block.map, curved, buffer);
    for (Index q = p; q < count; ++q) factor_[p * order_ + q] += column[free[q]];
  }
}

bool FreeSystem::factor(std::span<const SystemBlock> blocks, const Indices& free, In shift,
                        In floor) {
  const Index count = length(free);
  slots_.assign(shift.size(), -1), diagonal_.resize(count), rows_.clear(), others_.clear(),
      pooling_ = nullptr;
  for (Index p = 0; p < count; ++p) slots_[free[p]] = p, diagonal_[p] = shift[free[p]];
  double probing = 0;
  for (const SystemBlock& block : blocks) {
    if (!block.idle) list(block, free);
  }
  for (const SystemBlock* block : others_) {
    if (!block->matrix || block->map || !dense_view(*block->matrix))
      probing += 2 * cost(block->map) + cost(block->matrix) + overhead(block->rows);
  }
  list_pools();
  const Index m = length(rows_);
  Index flat = 0;
  for (Index p = 0; p < count; ++p) flat += diagonal_[p] < floor[free[p]];
  for (Index k = 0; k < pools_.rows(); ++k) {
    double left = 1;
    pools_.along(k, [&](Index p, double u) { left -= u * u / diagonal_[p]; });
    flat += left < kFlatPool;
  }
  is_by_rows_ = others_.empty() && 2 * m < count && flat <= m;
  const Index size = is_by_rows_ ? m : count;
  if (size > kLargestOrder || m * count > kMostGathered ||
      probing * static_cast<double>(count) > kMostProbing)
    return false;
  order_ = small::padded(size);
  factor_.assign(order_ * order_, 0), entries_.assign(order_ * (is_by_rows_ ? count : m), 0);
  is_by_rows_ ? gather_rows(free, 1, order_) : gather_rows(free, order_, 1);
  for (Index p = 0; is_by_rows_ && p < count; ++p) {
    const double root = diagonal_[p] = 1 / std::sqrt(greater(diagonal_[p], floor[free[p]]));
    for (Index r = 0; r < order_; ++r) entries_[p * order_ + r] *= root;
  }
  for (Index p = 0; p < order_; ++p)
    factor_[p * (order_ + 1)] = is_by_rows_ || p >= count ? 1 : diagonal_[p];
  for (const SystemBlock* block : others_) add_whole(*block, free);
  for (Index k = 0; k < pools_.rows(); ++k) is_by_rows_ ? invert_pool(k) : subtract_pool(k);
  for (Index r = 0; is_by_rows_ && r < m; ++r) turn(&entries_[r], order_);
  constexpr Index kAtOnce = 64;  // rows, which stay in the first cache
  for (Index first = 0; first * order_ < length(entries_); first += kAtOnce) {
    const double* rows = &entries_[first * order_];
    small::add_product(order_, std::min(kAtOnce, length(entries_) / order_ - first), rows, rows,
                       order_, factor_.data());
  }
  return small::factor(order_, order_, factor_.data());
}

void FreeSystem::solve(Out r) const {
  const auto divide = [&](Out x) {
    small::solve_lower(factor_.data(), order_, x), small::solve_upper(factor_.data(), order_, x);
  };
  if (!is_by_rows_) return divide(r);
  const Dense B{entries_.data(), false, length(r), order_, order_};
  const Scratch multipliers(order_), taken(length(r));
  const auto divide_by_root = [&] {
    each(length(r), [=, root = In(diagonal_)](Index p) { r[p] *= root[p]; });
  };
  divide_by_root();
  turn(r.data(), 1), fill(taken, 0);
  if (order_ > 0)
    multiply_transposed(B, r, multipliers), divide(multipliers), multiply(B, multipliers, taken);
  add_scaled(-1, taken, r), turn(r.data(), 1);
  divide_by_root();
}

}  // namespace psplit
