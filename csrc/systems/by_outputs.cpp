#include "systems/by_outputs.hpp"

#include <numeric>

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

constexpr double kNegligibleRow = 0.1;  // of the mean weight: all such rows hold at most this share

class ByOutputs final : public Factorisation {
 public:
  explicit ByOutputs(const SystemBlock& whole)
      : whole_(whole),
        count_(whole.map->as<Repeating>()->copies()),
        columns_(whole.map->cols() / count_),
        common_(columns_.n) {
    parts_.resize(count_, SystemBlock(whole.map->as<Repeating>()->repeated(), columns_.n));
    for (SystemBlock& part : parts_) part.W.diagonal.assign(part.rows, 1);
    for (Index c = 0; c < count_; ++c) {
      const SystemBlocks own(&parts_[c], 1);
      Assembly assembly(own, columns_);
      const double own_price = dense_price(own, columns_, assembly, 1);
      factors_.push_back(dense_factorisation(own, columns_, std::move(assembly)));
      price += own_price;
    }
  }

  bool factor(In shift) override {
    const Curvature& W = whole_.W;
    const Scratch weights(whole_.rows);
    copy(W.diagonal, weights);
    for (Index k = 0; k < W.downdates.rows(); ++k) {
      const double penalty = W.weight_of(k) + W.damping_of(k);
      W.downdates.along(k, [&](Index r, double s) {
        weights[r] = greater(weights[r] - ratio(square(weights[r] * s), penalty), 0);
      });
    }
    std::atomic<bool> finite = true;
    run_tasks(count_, [&](Index c) {
      const Scratch own(columns_.n);
      take(weights, c, parts_[c].W.diagonal);
      const Out kept = parts_[c].W.diagonal;
      const double least =
          kNegligibleRow * std::reduce(kept.begin(), kept.end()) / static_cast<double>(kept.size());
      for (double& weight : kept) weight *= weight > least;
      take(shift, c, own);
      if (!factors_[c]->factor(own)) finite = false;
    });
    for (Index j = 0; j < columns_.n; ++j) common_[j] = mean_of(shift, j);
    work += price;
    return finite;
  }

  // A loss that downdates is flat where all outputs move as one, which no single output can show.
  // So that direction is taken apart, with the curvature of the other terms alone.
  void solve(Out r) override {
    const bool downdates = whole_.W.downdates.rows() > 0;
    const Scratch own(columns_.n), means(columns_.n);
    for (Index j = 0; downdates && j < columns_.n; ++j) add_to(r, j, -(means[j] = mean_of(r, j)));
    for (Index c = 0; c < count_; ++c) {
      take(r, c, own);
      factors_[c]->solve(own);
      for (Index j = 0; j < columns_.n; ++j) r[j * count_ + c] = own[j];
    }
    for (Index j = 0; downdates && j < columns_.n; ++j)
      add_to(r, j, (common_[j] > 0 ? means[j] / common_[j] : 0) - mean_of(r, j));
    work += 2 * static_cast<double>(columns_.n * length(r));
  }

 private:
  void take(In all, Index c, Out own) const {
    for (Index j = 0; j < length(own); ++j) own[j] = all[j * count_ + c];
  }
  double mean_of(In all, Index j) const {
    double total = 0;
    for (const double entry : all.subspan(j * count_, count_)) total += entry;
    return total / static_cast<double>(count_);
  }
  void add_to(Out all, Index j, double amount) const {
    for (double& entry : all.subspan(j * count_, count_)) entry += amount;
  }

  const SystemBlock& whole_;
  Index count_;
  Columns columns_;
  std::vector<SystemBlock> parts_;
  std::vector<std::unique_ptr<Factorisation>> factors_;
  Vec common_;
};

}  // namespace

std::unique_ptr<Factorisation> factor_by_outputs(SystemBlocks blocks, double most) {
  const auto whole = std::ranges::find_if_not(blocks, &SystemBlock::is_diagonal);
  if (whole == blocks.end() ||
      !std::all_of(whole + 1, blocks.end(), std::mem_fn(&SystemBlock::is_diagonal)) ||
      whole->matrix || whole->product || !whole->map->as<Repeating>())
    return nullptr;
  const Repeating& map = *whole->map->as<Repeating>();
  const Columns columns(map.repeated()->cols());
  const std::array one{SystemBlock(map.repeated(), columns.n)};
  const auto copies = static_cast<double>(map.copies());
  if (copies * std::max(NormalSystem::least_cost(one, columns), cholesky_cost(columns.n)) > most)
    return nullptr;
  return std::make_unique<ByOutputs>(*whole);
}

}  // namespace psplit
