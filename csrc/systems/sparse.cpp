// The quasi-definite form [H, R'; R, -1 / w], in which each row of a map with several entries is an
// unknown of its own, and so is the distance moved along each downdate.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/sparse/factor.hpp"
#include "linalg/sparse/stretches.hpp"
#include "systems/cliques.hpp"

namespace psplit {
namespace {

constexpr double kSpareAccuracy = 0.1;   // of the squared residual that is allowed
constexpr double kIdleWeight = 1e-200;   // stands for zero, so that one ordering serves every step
constexpr double kLeastDamping = 1e-13;  // of a downdate's weight: its pivot must not be zero
constexpr double kPlacingCost = 8;       // of an entry, in each factorisation

// A solution is refined while its backward error is above this and falling fast.
constexpr double kBackwardError = 1e-10, kRefinementGain = 0.3;
constexpr int kMostRefinements = 4;

constexpr int kMostRegularisedRefinements = 10;
constexpr double kRegularisedGain = 0.7;

constexpr double kFastestEasing = 1e-2, kBoost = 10;    // of the extra regularisation, at one time
constexpr double kLeastBoost = 1e-8, kMostBoost = 1e4;  // and in all
// Refinement takes out rounding more easily, so that may be this many times the other error.
constexpr double kRoundingShare = 2;

constexpr Index kShortestRun = 16;  // of columns in a row, that repays a loop of vectors

class SparseFactorisation final : public Factorisation {
 public:
  SparseFactorisation(SystemBlocks blocks, std::span<const Coupling> couplings,
                      const Columns& columns, Assembly& assembly)
      : blocks_(blocks),
        k_(columns.count),
        assembly_(&assembly),
        constant_(assembly.constant_part(false)),
        cliques_(blocks, couplings, columns, assembly),
        own_(blocks.size()),
        latest_(k_, -1) {}

  bool analyse(double most, double most_entries, double uses) {
    most_entries_ = most_entries;
    const double products = count_products();
    if (cliques_.price() + cliques_.least_factor() + products > most || products > most_entries)
      return false;
    build();
    if (!reorder(most, uses)) return false;
    assembly_ = &kept_assembly_.emplace(std::move(*assembly_));
    return true;
  }

  bool factor(In shift) override {
    if (!has_same_pattern()) {
      const SparseRows before = std::exchange(K_, {});
      build();
      work += 4 * kPlacingCost * static_cast<double>(K_.value.size());
      if ((K_.column != before.column || !factor_) && !reorder(kInf, kInf)) return false;
    }
    if (!cliques_.empty()) copy(given_values_, K_.value);
    const bool is_finite = fill_corrections();
    set_diagonal(shift);
    work += price;
    if (!finite_ || !is_finite || !all_finite(diagonal_)) return false;
    // A lost pivot shows that the regularisation was too weak for this order.
    while (factor_->factor(K_.value) > 0 && refinement.extra > 0 && boost_ < kMostBoost) {
      boost_ = std::max(kBoost * boost_, 1.0);
      write_diagonal(boost_ * refinement.extra);
      work += price;
    }
    is_accurate_ = is_weighed_ = false;
    return true;
  }

  void solve(Out r) override {
    solution_.resize(K_.rows());
    set_side(r, solution_);
    // A factor that solved one system with room to spare is trusted with the next.
    const bool refines = refinement.is_on && (!is_accurate_ || refinement.is_for_duals);
    const Scratch side(refines ? K_.rows() : 0);
    if (refines) copy(solution_, side);
    solve_by_factor(solution_);
    if (refines) refine(side);
    copy(In(solution_).first(k_), r);
  }

  void weigh_offset(Index i, const SystemBlock& block, Out product) const override {
    if (!has_own_rows(i)) return Factorisation::weigh_offset(i, block, product);
    fill(product, 0);
    for (const Index r : own_[i].folded) product[r] = block.W.diagonal[r] * block.offset[r];
  }

  void find_dual_step(Index i, SystemBlock& block) const override {
    if (!has_own_rows(i)) return Factorisation::find_dual_step(i, block);
    const Own& own = own_[i];
    const Out step = block.dual_step;
    const In unknowns = In(solution_).subspan(own.first);
    if (!block.W.has_diagonal) fill(step, 0);
    if (length(own.rows) == block.rows) {
      copy(unknowns.first(block.rows), step);
    } else {
      scatter(unknowns.first(own.rows.size()), own.rows, step);
    }
    for (const Index r : own.folded)
      step[r] =
          block.W.diagonal[r] * (block.G_dx[r] - (block.offset.empty() ? 0 : block.offset[r]));
    for (Index c = 0; c < block.W.updates.rows(); ++c) {
      block.W.updates.along(c, [&, t = unknowns[length(own.rows) + c]](Index r, double entry) {
        step[r] += t * entry;
      });
    }
  }

 private:
  void solve_by_factor(Out x) {
    factor_->solve(x);
    work += factor_->solve_cost();
  }

  // Each correction is combined with the earlier ones to leave the least residual, as in GCR. Plain
  // refinement would creep along every direction that is weaker than the regularisation.
  void refine(In side) {
    const bool is_regularised = refinement.extra > 0;
    const Scratch rest(K_.rows()), parts(K_.rows());
    const auto find_error = [&] {
      work += kPlacingCost * static_cast<double>(K_.value.size());
      find_residual(side, rest, parts);
      return is_regularised ? std::sqrt(weighted_dot(rest, rest))
                            : largest(K_.rows(), [r = rest.view(), size = parts.view()](Index j) {
                                return ratio(std::abs(r[j]), size[j]);
                              });
    };
    const double allowed = is_regularised ? std::sqrt(refinement.allowed) : kBackwardError;
    std::vector<Vec> moves, images;
    double error = find_error(), before = kInf;
    is_accurate_ = !refinement.is_for_duals && square(error) < kSpareAccuracy * refinement.allowed;
    if (is_regularised && !std::exchange(is_weighed_, true)) weigh_errors(rest);
    const int rounds = is_regularised ? kMostRegularisedRefinements : kMostRefinements;
    const double gain = is_regularised ? kRegularisedGain : kRefinementGain;
    for (int round = 0; round < rounds && error > allowed && error < gain * before; ++round) {
      Vec& move = moves.emplace_back(rest.begin(), rest.end());
      Vec& image = images.emplace_back(move);
      solve_by_factor(move);
      add_scaled(1, move, solution_);
      before = std::exchange(error, find_error());
      if (!is_regularised || error <= allowed) continue;
      add_scaled(-1, rest, image);
      for (Index k = 0; k < round; ++k) {
        const double along = weighted_dot(image, images[k]);
        add_scaled(-along, images[k], image), add_scaled(-along, moves[k], move);
      }
      const double size = std::sqrt(weighted_dot(image, image));
      if (!std::isnormal(size)) break;
      scale(1 / size, image), scale(1 / size, move);
      for (Index k = 0; k <= round; ++k) {
        const double along = weighted_dot(rest, images[k]);
        add_scaled(-along, images[k], rest), add_scaled(along, moves[k], solution_);
      }
      error = std::sqrt(weighted_dot(rest, rest));
    }
  }

  // The unknowns of a block are its downdates, from `first` on its rows, and then its updates. The
  // other rows fold into the diagonal.
  struct Own {
    Index first = 0;
    Indices rows, folded;
    SparseRows updates, downdates;      // as they were built, for their patterns
    std::vector<std::uint32_t> places;  // in K, of each product of an update with the map
    Indices downdate_places;
  };

  // Of the entries of the updates with those of the maps. Each has its place listed.
  double count_products() {
    double count = 0;
    for (Index i = 0; i < length(blocks_); ++i) {
      if (blocks_[i].W.updates.column.empty() || blocks_[i].W.diagonal.empty()) continue;
      const SparseRows& G = assembly_->of(i);
      for (const Index r : blocks_[i].W.updates.column)
        count += blocks_[i].map ? static_cast<double>(G.row_length(r)) : 1;
    }
    return count;
  }

  bool has_own_rows(Index i) const { return !own_[i].rows.empty() || own_[i].updates.rows() > 0; }

  bool has_same_pattern() const {
    const auto is_same = [](const SparseRows& a, const SparseRows& b) {
      return a.start == b.start && a.column == b.column;
    };
    for (Index i = 0; i < length(blocks_); ++i) {
      const Curvature& W = blocks_[i].W;
      if (!is_same(W.updates, own_[i].updates) || !is_same(W.downdates, own_[i].downdates))
        return false;
    }
    return factor_ != nullptr;
  }

  void set_side(In r, Out side) const {
    copy(r, side.first(k_));
    fill(side.subspan(k_), 0);
    for (Index i = 0; i < length(blocks_); ++i) {
      const Vec& offset = blocks_[i].offset;
      const Own& own = own_[i];
      if (offset.empty() || !has_own_rows(i)) continue;
      const Out part = side.subspan(own.first, own.rows.size());
      part.size() == offset.size() ? copy(offset, part) : gather(offset, own.rows, part);
      for (Index c = 0; c < own.updates.rows(); ++c) {
        double& total = side[own.first + length(part) + c];
        blocks_[i].W.updates.along(c,
                                   [&](Index row, double entry) { total += entry * offset[row]; });
      }
    }
  }

  void end_node(double value) {
    K_.add(K_.rows(), value);
    K_.end_row();
  }

  bool reorder(double most, double uses) {
    const double placing = kPlacingCost * static_cast<double>(K_.value.size());
    factor_ = SparseFactor::analyse(K_, most - placing - cliques_.price(), most_entries_, uses);
    if (factor_) price = placing + cliques_.price() + factor_->factor_cost();
    work += 10 * placing;
    return factor_ != nullptr;
  }

  void build() {
    K_.clear();
    cliques_.start_linking();
    given_diagonal_.assign(k_, 0);
    for (Index j = 0; j < k_; ++j) {
      constant_.along(j, [&](Index l, double entry) {
        l == j ? void(given_diagonal_[j] += entry) : K_.add(l, entry);
      });
      cliques_.link(j, K_);
      end_node(1);
    }
    for (Index i = 0, unknown = k_; i < length(blocks_); unknown += blocks_[i++].rows) {
      if (!blocks_[i].W.diagonal.empty()) build_block(i, unknown);
    }
    if (!cliques_.empty()) given_values_ = K_.value;
    finite_ = all_finite(K_.value);
    if (cliques_.empty()) stretches_ = find_stretches(K_.rows(), K_.start.data(), K_.column.data());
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

  // Only the pattern of the updates and downdates.
  void build_block(Index i, Index first_unknown) {
    const SystemBlock& block = blocks_[i];
    const Curvature& W = block.W;
    const SparseRows& G = assembly_->of(i);

    const ScratchOf<std::pair<Index, Index>> downdate_of(W.downdates.rows() > 0 ? block.rows : 0);
    std::ranges::fill(downdate_of, std::pair{Index{-1}, Index{0}});
    for (Index c = 0; c < W.downdates.rows(); ++c) {
      for (Index p = W.downdates.start[c]; p < W.downdates.start[c + 1]; ++p)
        downdate_of[W.downdates.column[p]] = {K_.rows(), p};
      end_node(1);
    }
    Own& own = own_[i] = {.first = K_.rows(),
                          .updates = W.updates,
                          .downdates = W.downdates,
                          .downdate_places = Indices(W.downdates.column.size())};
    for (Index r = 0; W.has_diagonal && r < block.rows; ++r) {
      const bool is_downdated = !downdate_of.empty() && downdate_of[r].first >= 0;
      if (!is_downdated && (!block.map || G.row_length(r) <= 1) &&
          !cliques_.has(first_unknown + r)) {
        own.folded.push_back(r);
        continue;
      }
      own.rows.push_back(r);
      assembly_->along(i, r, [&](Index j, double entry) { K_.add(j, entry); });
      if (is_downdated) {
        own.downdate_places[downdate_of[r].second] = length(K_.value);
        K_.add(downdate_of[r].first, 0);
      }
      cliques_.link(first_unknown + r, K_);
      end_node(-1);
    }
    for (Index c = 0; c < W.updates.rows(); ++c) {
      const Index first = length(K_.value);
      W.updates.along(c, [&](Index r, double) {
        assembly_->along(i, r, [&](Index j, double) {
          Index& place = latest_[j];
          if (place < first || place >= length(K_.value) || K_.column[place] != j)
            place = length(K_.value), K_.add(j, 0);
          own.places.push_back(static_cast<std::uint32_t>(place));
        });
      });
      end_node(-1);
    }
  }

  // Writes the values of the updates and downdates into K. False unless they are finite.
  bool fill_corrections() {
    bool is_finite = true, has_changed = false;
    for (Index i = 0; i < length(blocks_); ++i) {
      const Curvature& W = blocks_[i].W;
      if (W.is_diagonal()) continue;
      const Own& own = own_[i];
      for (Index p = 0; p < length(own.downdate_places); ++p)
        K_.value[own.downdate_places[p]] = -W.downdates.value[p];
      for (Index c = 0; c < W.downdates.rows(); ++c) {
        const double weight = W.weight_of(c);
        diagonal_[own.first - W.downdates.rows() + c] =
            weight > 0 ? greater(W.damping_of(c), kLeastDamping * weight) : 1;
      }
      const Index node = own.first + length(own.rows);
      const Out values =
          Out(K_.value).subspan(K_.start[node], K_.start[node + W.updates.rows()] - K_.start[node]);
      fill(values, 0);
      const std::uint32_t* place = own.places.data();
      for (Index p = 0; p < length(W.updates.value); ++p) {
        assembly_->along(i, W.updates.column[p],
                         [&, factor = W.updates.value[p]](Index, double entry) {
                           K_.value[*place++] += factor * entry;
                         });
      }
      work += kPlacingCost * static_cast<double>(own.places.size());
      is_finite &= all_finite(values) && all_finite(W.downdates.value), has_changed = true;
    }
    if (has_changed) mark_even(stretches_, K_.start.data(), K_.value.data(), 1);
    return is_finite;
  }

  void set_diagonal(In shift) {
    const Out sums = Out(diagonal_).first(k_);
    each(k_, [=, given = In(given_diagonal_)](Index j) { sums[j] = given[j] + shift[j]; });
    for (Index i = 0; i < length(blocks_); ++i) {
      const Vec& weight = blocks_[i].W.diagonal;
      const Own& own = own_[i];
      if (!blocks_[i].map && blocks_[i].rows == k_ && length(own.folded) == k_) {
        add_scaled(1, weight, sums);
        continue;
      }
      for (const Index r : own.folded) {
        assembly_->along(i, r,
                         [&](Index j, double entry) { sums[j] += weight[r] * square(entry); });
      }
      const Out pivots = Out(diagonal_).subspan(own.first, own.rows.size());
      const bool is_whole = pivots.size() == weight.size();
      if (!is_whole) gather(weight, own.rows, pivots);
      each(length(pivots), [=, w = is_whole ? In(weight) : pivots](Index r) {
        pivots[r] = -1 / greater(w[r], kIdleWeight);
      });
    }
    cliques_.add_to(K_.value, diagonal_);
    each(k_, [=](Index j) { sums[j] = sums[j] > 0 ? sums[j] : 1; });
    if (refinement.extra > 0) find_regularisation(shift);
    write_diagonal(boost_ * refinement.extra);
  }

  void find_regularisation(In shift) {
    regularisation_.assign(K_.rows(), 0);
    copy(shift, Out(regularisation_).first(k_));
    for (Index i = 0; i < length(blocks_); ++i) {
      const Own& own = own_[i];
      const Param& given = blocks_[i].regularisation;
      double* node = regularisation_.data() + own.first - own.downdates.rows();
      for (Index c = 0; c < own.downdates.rows(); ++c, ++node) {
        blocks_[i].W.downdates.along(c, [&](Index r, double entry) {
          *node += given[r] > 0 ? square(refinement.level * entry) / given[r] : 0;
        });
      }
      for (const Index r : own.rows) *node++ = -given[r];
      for (Index c = 0; c < own.updates.rows(); ++c, ++node)
        blocks_[i].W.updates.along(
            c, [&](Index r, double entry) { *node -= given[r] * square(entry); });
    }
  }

  void write_diagonal(double extra) {
    each_range(K_.rows(), K_.rows(), [=, this](Range nodes) {
      for (Index node = nodes.begin; node < nodes.end; ++node)
        K_.value[K_.start[node + 1] - 1] =
            diagonal_[node] + (extra > 0 ? extra * regularisation_[node] : 0);
    });
  }

  // A residual comes from the extra regularisation, and from rounding, which that holds down. The
  // next factor moves towards a balance of the two.
  void weigh_errors(In rest) {
    const auto squares = [=, x = In(solution_), g = In(regularisation_),
                          k = boost_ * refinement.extra](Index j) {
      const double own = k * g[j] * x[j], unit = g[j] != 0 ? 1 / std::abs(g[j]) : 0;
      return std::array{square(own) * unit, square(rest[j] - own) * unit};
    };
    const auto [own, rounding] = sum(K_.rows(), squares);
    const double factor = std::sqrt(std::sqrt(rounding / own) / kRoundingShare);
    if (factor >= 0)
      boost_ = clip(boost_ * clip(factor, kFastestEasing, kBoost), kLeastBoost, kMostBoost);
  }

  double weighted_dot(In a, In b) const {
    return sum(refinement.is_for_duals ? k_ : K_.rows(), [=, own = In(regularisation_)](Index j) {
      return own[j] != 0 ? a[j] * b[j] / std::abs(own[j]) : 0;
    });
  }

  // It is that of the matrix without the extra regularisation.
  void find_residual(In side, Out rest, Out parts) const {
    vectorised([&](auto lanes) {
      if (stretches_.empty()) subtract_by_rows<lanes()>({0, K_.rows()}, side, rest, parts);
      for (const Stretch& stretch : stretches_) {
        stretch.size < lanes()
            ? subtract_by_rows<lanes()>({stretch.first, stretch.first + stretch.size}, side, rest,
                                        parts)
            : subtract_by_diagonals(stretch, side, rest, parts);
      }
    });
  }

  // These set rest = side - K solution, and `parts` to the sum of the sizes of its terms.
  template <int W>
  void subtract_by_rows(Range rows, In side, Out rest, Out parts) const {
    const In x = solution_;
    const auto absolute = [](const auto& a) { return a < 0 ? -a : a; };
    for (Index i = rows.begin; i < rows.end; ++i) {
      const Index last = K_.start[i + 1] - 1;
      const double own = x[i];
      double left = side[i] - diagonal_[i] * own,
             size = std::abs(side[i]) + std::abs(diagonal_[i] * own);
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
  Cliques cliques_;
  Vec given_values_;                // of K, before the cliques are added
  std::vector<Stretch> stretches_;  // of K, if it has them
  std::vector<char> is_run_;        // whether a row's columns follow each other
  std::vector<Own> own_;
  Indices latest_;  // the place in K that each column was last given in an update
  Vec given_diagonal_, diagonal_, regularisation_, solution_;
  std::unique_ptr<SparseFactor> factor_;
  double most_entries_ = 0;
  double boost_ = 1;  // of the extra regularisation
  bool is_accurate_ = false, is_weighed_ = false;
  bool finite_ = true;  // K, as it was built
};

}  // namespace

std::unique_ptr<Factorisation> sparse_factorisation(SystemBlocks blocks,
                                                    std::span<const Coupling> couplings,
                                                    const Columns& columns, Assembly& assembly,
                                                    double most, double most_entries, double uses) {
  auto sparse = std::make_unique<SparseFactorisation>(blocks, couplings, columns, assembly);
  return sparse->analyse(most, most_entries, uses) ? std::move(sparse) : nullptr;
}

}  // namespace psplit
