#include "methods/projective/selection.hpp"

namespace psplit {
namespace {

constexpr Index kBlocksPerChosen = 4;  // unless the user says how many
// Convergence needs a bound on how long a block waits. This is in turns of the cyclic rule.
constexpr Index kMostTurnsWaited = 3;

Index rounded_up(Index count, Index divisor) { return (count + divisor - 1) / divisor; }

Index blocks_per_iteration(const Settings& settings, Index count) {
  if (settings.blocks_per_iteration > 0) return std::min(settings.blocks_per_iteration, count);
  return settings.select.empty() ? count : rounded_up(count, kBlocksPerChosen);
}

}  // namespace

BlockSelection::BlockSelection(const Settings& settings, Index count)
    : rule_(settings.select),
      per_iteration_(blocks_per_iteration(settings, count)),
      longest_wait_(count == 0 ? 0 : kMostTurnsWaited * rounded_up(count, per_iteration_)),
      waits_(count),
      ranks_(count) {
  chosen_.reserve(count);
}

const Indices& BlockSelection::choose(In phi) {
  chosen_.clear();
  for (Index i = 0; i < length(waits_); ++i) {
    if (std::isnan(phi[i])) continue;
    chosen_.push_back(i), ++waits_[i];
    ranks_[i] = rule_ == "random" ? static_cast<double>(generator_()) : phi[i];
  }
  const auto priority = [&](Index i) {
    const bool is_due = rule_ == "cyclic" || waits_[i] >= longest_wait_;
    return std::tuple(is_due ? -waits_[i] : 0, is_due ? 0 : ranks_[i], i);
  };
  const Index count = std::min(per_iteration_, length(chosen_));
  std::ranges::nth_element(chosen_, chosen_.begin() + count, {}, priority);
  chosen_.resize(count);
  std::ranges::sort(chosen_);
  for (const Index i : chosen_) waits_[i] = 0;
  return chosen_;
}

}  // namespace psplit
