#include "problem/geometric_scaling.hpp"

#include "kernels/interrupt.hpp"
#include "kernels/memo.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// More rounds would let a chain of rows, such as a control problem's, build up a drift.
constexpr int kMostLogarithmicRounds = 10;
constexpr int kRuizRounds = 3;
constexpr double kPassesOfFit = 30;
constexpr double kSettledLogarithm = 0.1;

// The steps that bring the entries nearest to one in the logarithm, as Curtis and Reid do. The
// Hessian's diagonal counts as one more row.
void fit_logarithms(const Problem& problem, const Param& diagonal, Out d) {
  std::vector<SparseRows> parts(1);
  for (Index j = 0; j < problem.n; ++j) parts[0].add(j, std::sqrt(diagonal[j]));
  parts[0].end_row();
  for (const Term& term : problem.terms) {
    if (is_loading(term)) parts.push_back(entries_of(*term.map));
  }
  SparseRows logs;
  const Scratch counts(problem.n), sums(problem.n);
  fill(counts, 0), fill(d, 0);
  for (const SparseRows& rows : parts) {
    for (Index r = 0; r < rows.rows(); ++r) {
      const auto counts_as_entry = [](double entry) { return std::isnormal(square(entry)); };
      const In values = In(rows.value).subspan(rows.start[r], rows.row_length(r));
      if (std::ranges::count_if(values, counts_as_entry) < 2) continue;
      rows.along(r, [&](Index j, double entry) {
        if (counts_as_entry(entry)) logs.add(j, std::log(square(entry))), ++counts[j];
      });
      logs.end_row();
    }
  }
  for (int round = 0; round < kMostLogarithmicRounds; ++round, poll_interrupt()) {
    fill(sums, 0);
    for (Index r = 0; r < logs.rows(); ++r) {
      double level = 0;
      logs.along(r, [&](Index j, double entry) { level += entry + d[j]; });
      level /= static_cast<double>(logs.row_length(r));
      logs.along(r, [&](Index j, double entry) { sums[j] += level - entry; });
    }
    double moved = 0;
    for (Index j = 0; j < problem.n; ++j) {
      const double next = ratio(sums[j], counts[j]);
      moved = greater(moved, std::abs(next - std::exchange(d[j], next)));
    }
    if (moved < kSettledLogarithm) break;
  }
  // Tiny entries count as much as large ones in that fit, so Ruiz's rounds have the last word.
  for (int round = 0; round < kRuizRounds; ++round, poll_interrupt()) {
    fill(sums, -kInf);
    for (Index r = 0; r < logs.rows(); ++r) {
      double top = -kInf;
      logs.along(r, [&](Index j, double entry) { top = greater(top, entry + d[j]); });
      logs.along(r, [&](Index j, double entry) { sums[j] = greater(sums[j], entry + d[j] - top); });
    }
    for (Index j = 0; j < problem.n; ++j) d[j] -= counts[j] > 0 ? sums[j] / 2 : 0;
  }
  for (Index j = 0; j < problem.n; ++j) d[j] = counts[j] > 0 ? std::exp(d[j]) : 0;
}

}  // namespace

Scaling geometric_scaling(const Problem& problem, const Scaling& given) {
  bool is_sparse = false;
  for (const Term& term : problem.terms) {
    if (!is_loading(term)) continue;
    if (!term.map->as<Entrywise>() || grid_of(term.map)) return given;
    is_sparse |= !dense_view(*term.map);
  }
  if (!is_sparse || !given.curvature_known || given.congruent) return given;
  const auto describe = [&](MemoKey& key) {
    key.add(In(given.diagonal.tile(0), given.diagonal.uniform() ? 1 : problem.n));
    for (const Term& term : problem.terms) {
      if (is_loading(term)) key.objects.push_back(term.map);
    }
  };
  const auto fit = [&] {
    const Scratch steps(problem.n);
    fit_logarithms(problem, given.diagonal, steps);
    return tidy_metric(steps);
  };
  Scaling scaling{*Memo::recall("logarithms", kPassesOfFit * problem.cost(), describe, fit),
                  given.diagonal};
  scaling.curvature = mean_product(problem.n, scaling.diagonal, scaling.metric);
  return scaling;
}

}  // namespace psplit
