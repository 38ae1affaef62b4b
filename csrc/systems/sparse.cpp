// The quasi-definite form [H, R'; R, -1 / w], in which each row of a map with several entries is an
// unknown of its own, and so is the distance moved along each downdate.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/sparse/factor.hpp"
#include "linalg/sparse/stretches.hpp"
#include "systems/factorisation.hpp"

namespace psplit {
namespace {

constexpr double kIdleWeight = 1e-200;   // stands for zero, so that one ordering serves every step
constexpr double kLeastDamping = 1e-13;  // of a downdate's weight: its pivot must not be zero
constexpr double kPlacingCost = 8;       // of an entry, in each factorisation

// A solution is refined while its backward error is above this and falling fast.
constexpr double kBackwardError = 1e-10, kRefinementGain = 0.3;
constexpr int kMostRefinements = 4;

// After one refinement has brought an error this low, it goes unchecked for so many solves whose
// first error is within this factor of that one.
constexpr double kAmpleError = 1e-13, kTrustedRange = 10;
constexpr int kTrustedSolves = 7;

constexpr Index kShortestRun = 16;  // of columns in a row, that repays a loop of vectors

class SparseFactorisation final : public Factorisation {
 public:
  SparseFactorisation(SystemBlocks blocks, const Columns& columns, Assembly& assembly)
      : blocks_(blocks),
        k_(columns.count),
        assembly_(&assembly),
        constant_(assembly.constant_part(false)),
        own_(blocks.size()),
        accumulator_(k_) {}

  bool analyse(double most, double most_entries, double uses) {
    most_entries_ = most_entries;
    build();
    if (!reorder(most, uses)) return false;
    assembly_ = &kept_assembly_.emplace(std::move(*assembly_));
    return true;
  }

  bool factor(In shift) override {
    if (!refill_updates()) {
      const SparseRows before = std::exchange(K_, {});
      build();
      work += 4 * kPlacingCost * static_cast<double>(K_.value.size());
      if ((K_.column != before.column || !factor_) && !reorder(kInf, kInf)) return false;
    }
    set_diagonal(shift);
    work += price;
    if (!finite_ || !all_finite(diagonal_)) return false;
    lost_pivots = factor_->factor(K_.value) > 0;
    return true;
  }

  void solve(Out r) override {
    solution_.resize(K_.rows());
    set_side(r, solution_);
    const Scratch side(refines ? K_.rows() : 0), rest(length(side));
    if (refines) copy(solution_, side);
    factor_->solve(solution_);
    double before = kInf;
    if (!refines) work += factor_->solve_cost();
    for (int round = 0; refines && round < kMostRefinements; ++round) {
      work += factor_->solve_cost() + kPlacingCost * static_cast<double>(K_.value.size());
      const double error = find_residual(side, rest);
      if (round == 1) trust_ = error < kAmpleError ? Trust{before, kTrustedSolves} : Trust{};
      if (!(error > kBackwardError && error < kRefinementGain * before)) break;
      before = error;
      factor_->solve(rest);
      add_scaled(1, rest, solution_);
      if (round == 0 && error < kTrustedRange * trust_.error && trust_.solves-- > 0) {
        work += factor_->solve_cost();
        break;
      }
    }
    copy(In(solution_).first(k_), r);
  }

  std::span<const Index> own_rows(Index i) const override {
    return blocks_[i].W.is_diagonal() ? own_[i].rows : std::span<const Index>();
  }
  In own_dual_steps(Index i) const override {
    return In(solution_).subspan(own_[i].first, own_[i].rows.size());
  }

 private:
  // The rows of a block that are unknowns, from `first` on, and those that fold into the
  // diagonal.
  struct Own {
    Index first = 0;
    Indices rows, folded;
    Index updates = 0;  // which follow the rows
    bool downdates = false;
  };

  struct Trust {
    double error = 0;
    int solves = 0;
  };

  void set_side(In r, Out side) const {
    copy(r, side.first(k_));
    Index done = k_;
    for (Index i = 0; i < length(blocks_); ++i) {
      const Vec& offset = blocks_[i].offset;
      const Own& own = own_[i];
      if (offset.empty() || own.rows.empty() || !blocks_[i].W.is_diagonal()) continue;
      fill(side.subspan(done, own.first - done), 0);
      const Out part = side.subspan(own.first, own.rows.size());
      own.folded.empty() ? copy(offset, part) : gather(offset, own.rows, part);
      done = own.first + length(part);
    }
    fill(side.subspan(done), 0);
  }

  void end_node(double value) {
    K_.add(K_.rows(), value);
    K_.end_row();
  }

  bool reorder(double most, double uses) {
    const double placing = kPlacingCost * static_cast<double>(K_.value.size());
    factor_ = SparseFactor::analyse(K_, most - placing, most_entries_, uses);
    if (factor_) price = placing + factor_->factor_cost();
    work += 10 * placing;
    return factor_ != nullptr;
  }

  void build() {
    K_.clear();
    given_diagonal_.assign(k_, 0);
    for (Index j = 0; j < k_; ++j) {
      constant_.along(j, [&](Index l, double entry) {
        l == j ? void(given_diagonal_[j] += entry) : K_.add(l, entry);
      });
      end_node(1);
    }
    for (Index i = 0; i < length(blocks_); ++i) {
      if (!blocks_[i].W.diagonal.empty()) build_block(i);
    }
    finite_ = all_finite(K_.value);
    stretches_ = find_stretches(K_.rows(), K_.start.data(), K_.column.data());
    mark_even(stretches_, K_.start.data(), K_.value.data(), 1);
    diagonal_.resize(K_.rows());
    is_run_.resize(K_.rows());
    for (Index node = 0; node < K_.rows(); ++node) {
      const auto first = K_.column.begin() + K_.start[node],
                 last = K_.column.begin() + K_.start[node + 1] - 1;
      diagonal_[node] = K_.value[K_.start[node + 1] - 1];
      is_run_[node] =
          last - first >= kShortestRun &&
          std::adjacent_find(first, last, [](Index a, Index b) { return b != a + 1; }) == last;
    }
  }

  void build_block(Index i) {
    const SystemBlock& block = blocks_[i];
    const Curvature& W = block.W;
    const SparseRows& G = assembly_->of(i);

    const ScratchOf<std::pair<Index, double>> downdate_of(W.downdates.rows() > 0 ? block.rows : 0);
    std::ranges::fill(downdate_of, std::pair{Index{-1}, 0.0});
    for (Index c = 0; c < W.downdates.rows(); ++c) {
      W.downdates.along(c, [&](Index r, double entry) { downdate_of[r] = {K_.rows(), entry}; });
      const double stiffness = W.weight_of(c);
      end_node(stiffness > 0 ? greater(W.damping_of(c), kLeastDamping * stiffness) : 1);
    }
    Own& own = own_[i] = {
        .first = K_.rows(), .updates = W.updates.rows(), .downdates = W.downdates.rows() > 0};
    for (Index r = 0; r < block.rows; ++r) {
      const bool downdates = !downdate_of.empty() && downdate_of[r].first >= 0;
      if (!downdates && (!block.map || G.row_length(r) <= 1)) {
        own.folded.push_back(r);
        continue;
      }
      own.rows.push_back(r);
      assembly_->along(i, r, [&](Index j, double entry) { K_.add(j, entry); });
      if (downdates) K_.add(downdate_of[r].first, -downdate_of[r].second);
      end_node(-1);
    }
    for (Index c = 0; c < W.updates.rows(); ++c) {
      along_update(i, c, [&](Index j, double entry) { K_.add(j, entry); });
      end_node(-1);
    }
  }

  // Calls body(column, entry) along G' times the update.
  template <class Body>
  void along_update(Index i, Index c, const Body& body) {
    Indices touched;
    blocks_[i].W.updates.along(c, [&](Index r, double factor) {
      assembly_->along(i, r, [&](Index j, double entry) {
        if (!std::exchange(accumulator_[j].first, true)) touched.push_back(j);
        accumulator_[j].second += factor * entry;
      });
    });
    for (const Index j : touched) body(j, std::exchange(accumulator_[j], {}).second);
  }

  // Brings K up to date in place. False if its pattern may have changed.
  bool refill_updates() {
    bool same = factor_ != nullptr, changed = false;
    for (Index i = 0; i < length(blocks_) && same; ++i) {
      const Curvature& W = blocks_[i].W;
      same = !own_[i].downdates && W.downdates.rows() == 0 && W.updates.rows() == own_[i].updates;
      for (Index c = 0; c < own_[i].updates && same; ++c, changed = true) {
        const Index node = own_[i].first + length(own_[i].rows) + c, last = K_.start[node + 1] - 1;
        Index p = K_.start[node];
        along_update(i, c, [&](Index j, double entry) {
          if ((same &= p < last && K_.column[p] == j && std::isfinite(entry)))
            K_.value[p++] = entry;
          work += kPlacingCost;
        });
        same &= p == last;
      }
    }
    if (same && changed) mark_even(stretches_, K_.start.data(), K_.value.data(), 1);
    return same && finite_;
  }

  void set_diagonal(In shift) {
    const Scratch sums(k_);
    for (Index j = 0; j < k_; ++j) sums[j] = given_diagonal_[j] + shift[j];
    for (Index i = 0; i < length(blocks_); ++i) {
      const Vec& weight = blocks_[i].W.diagonal;
      if (!blocks_[i].map && blocks_[i].rows == k_ && length(own_[i].folded) == k_) {
        add_scaled(1, weight, sums);
        continue;
      }
      for (const Index r : own_[i].folded) {
        assembly_->along(i, r,
                         [&](Index j, double entry) { sums[j] += weight[r] * square(entry); });
      }
      const Out pivots = Out(diagonal_).subspan(own_[i].first, own_[i].rows.size());
      if (!own_[i].folded.empty()) gather(weight, own_[i].rows, pivots);
      each(length(pivots), [=, w = own_[i].folded.empty() ? In(weight) : pivots](Index r) {
        pivots[r] = -1 / greater(w[r], kIdleWeight);
      });
    }
    each(k_, [out = Out(diagonal_), s = sums.view()](Index j) { out[j] = s[j] > 0 ? s[j] : 1; });
    each_range(K_.rows(), K_.rows(), [this](Range nodes) {
      for (Index node = nodes.begin; node < nodes.end; ++node)
        K_.value[K_.start[node + 1] - 1] = diagonal_[node];
    });
  }

  // Returns its largest entry, beside the sizes of what that is made of.
  double find_residual(In side, Out rest) const {
    const Scratch parts(K_.rows());
    vectorised([&](auto lanes) {
      if (stretches_.empty()) subtract_by_rows<lanes()>({0, K_.rows()}, side, rest, parts);
      for (const Stretch& stretch : stretches_) {
        stretch.size < lanes()
            ? subtract_by_rows<lanes()>({stretch.first, stretch.first + stretch.size}, side, rest,
                                        parts)
            : subtract_by_diagonals(stretch, side, rest, parts);
      }
    });
    return largest(K_.rows(),
                   [=, size = parts.view()](Index j) { return ratio(std::abs(rest[j]), size[j]); });
  }

  // These set rest = side - K solution, and `parts` to the sum of the sizes of its terms.
  template <int W>
  void subtract_by_rows(Range rows, In side, Out rest, Out parts) const {
    const In x = solution_;
    const auto absolute = [](const auto& a) { return a < 0 ? -a : a; };
    for (Index i = rows.begin; i < rows.end; ++i) {
      const Index last = K_.start[i + 1] - 1;
      const double own = x[i];
      double left = side[i] - K_.value[last] * own,
             size = std::abs(side[i]) + std::abs(K_.value[last] * own);
      Index p = K_.start[i];
      // A dense row, as of a budget or a factor, goes by vectors.
      if (is_run_[i]) {
        Pack<double, W> lefts{}, sizes{};
        for (Index j = K_.column[p]; p + W <= last; p += W, j += W) {
          const auto entries = load<W>(&K_.value[p]), along = entries * load<W>(&x[j]);
          lefts += along, sizes += absolute(along);
          store(&rest[j], load<W>(&rest[j]) - entries * own);
          store(&parts[j], load<W>(&parts[j]) + absolute(entries * own));
        }
        left -= total(lefts), size += total(sizes);
      }
      for (; p < last; ++p) {
        const Index j = K_.column[p];
        const double along = K_.value[p] * x[j], across = K_.value[p] * own;
        left -= along, size += std::abs(along);
        rest[j] -= across, parts[j] += std::abs(across);
      }
      rest[i] = left, parts[i] = size;
    }
  }

  void subtract_by_diagonals(const Stretch& stretch, In side, Out rest, Out parts) const {
    const In x = solution_;
    const Index first = stretch.first, size = stretch.size;
    const Index begin = K_.start[first], count = K_.row_length(first);
    double entry[kLongestStretch];
    const auto subtract = [&](Index row, Index column) {
      PSPLIT_INDEPENDENT
      for (Index i = 0; i < size; ++i) {
        const double term = entry[i] * x[column + i];
        rest[row + i] -= term, parts[row + i] += std::abs(term);
      }
    };
    PSPLIT_INDEPENDENT
    for (Index i = 0; i < size; ++i) {
      const double given = side[first + i], term = diagonal_[first + i] * x[first + i];
      rest[first + i] = given - term, parts[first + i] = std::abs(given) + std::abs(term);
    }
    for (Index p = begin; p < begin + count - 1; ++p) {
      if (stretch.even) std::fill_n(entry, size, K_.value[p]);
      for (Index i = 0; !stretch.even && i < size; ++i) entry[i] = K_.value[p + i * count];
      subtract(first, K_.column[p]);
      subtract(K_.column[p], first);
    }
  }

  SystemBlocks blocks_;
  Index k_;
  Assembly* assembly_;  // the planner's until the analysis succeeds
  std::optional<Assembly> kept_assembly_;
  SparseRows constant_, K_;
  std::vector<Stretch> stretches_;  // of K, if it has them
  std::vector<char> is_run_;        // whether a row's columns follow each other
  std::vector<Own> own_;
  std::vector<std::pair<bool, double>> accumulator_;
  Vec given_diagonal_, diagonal_, solution_;
  std::unique_ptr<SparseFactor> factor_;
  double most_entries_ = 0;
  Trust trust_;
  bool finite_ = true;  // K, as it was built
};

}  // namespace

std::unique_ptr<Factorisation> sparse_factorisation(SystemBlocks blocks, const Columns& columns,
                                                    Assembly& assembly, double most,
                                                    double most_entries, double uses) {
  auto sparse = std::make_unique<SparseFactorisation>(blocks, columns, assembly);
  return sparse->analyse(most, most_entries, uses) ? std::move(sparse) : nullptr;
}

}  // namespace psplit
