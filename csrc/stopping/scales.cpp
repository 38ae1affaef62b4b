#include "stopping/scales.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/conic.hpp"

namespace psplit {
namespace {
constexpr double kTinyDual = 1e-100;  // below any weight, with a square that does not underflow
}

const Param& Scales::rows(Index i) const {
  const MapPtr& G = problem.terms[i].map;
  if (!G) return scaling.metric;
  if (rows_.contains(i)) return rows_.at(i);
  const Scratch squares(G->rows());
  row_squares(G, scaling.metric, squares);
  for (Index r = 0; r < G->rows(); ++r) {
    if (squares[r] == 0) empty_rows_[i].push_back(r);
  }
  return rows_.emplace(i, tidy_metric(squares)).first->second;
}

double Scales::size_of_dual(Index i, In y) const {
  const Param& metric = rows(i);
  const auto empty = empty_rows_.find(i);
  if (empty == empty_rows_.end()) return dual_norm(y, metric);
  double total = 0;
  Index first = 0;
  const auto add_up_to = [&](Index end) {
    total += sum(end - first, [&](Index j) { return metric[first + j] * square(y[first + j]); });
    first = end + 1;
  };
  std::ranges::for_each(empty->second, add_up_to);
  add_up_to(length(y));
  return std::sqrt(total);
}

In Scales::columns(Index i) const {
  Vec& norms = columns_[i];
  if (!norms.empty()) return norms;
  norms.resize(problem.n);
  const Scratch ones(problem.size_of(problem.terms[i]));
  fill(ones, 1);
  adjoint_squared(problem.terms[i].map, ones, norms);
  for (double& entry : norms) entry = std::sqrt(entry);
  return norms;
}

In Scales::two_sided(Index i) const {
  Vec& mask = two_sided_[i];
  if (!mask.empty()) return mask;
  const Term& term = problem.terms[i];
  const auto* conjugable = term.op->as<Conjugable>();
  mask.assign(problem.size_of(term), conjugable ? 1 : 0);
  if (!conjugable) return mask;
  const Scratch given(length(mask)), kept(length(mask));
  fill_noise(given);
  for (const double factor : {kTinyDual, -1.0}) {
    scale(factor, given);
    copy(given, kept);
    conjugable->to_dual_domain(kept);
    for (Index j = 0; j < length(mask); ++j)
      mask[j] *= std::abs(kept[j] - given[j]) <= 8 * kEps * kTinyDual;
  }
  return mask;
}

const Indices& Scales::cones(Index i) const {
  const auto [found, is_new] = cones_.try_emplace(i);
  const Term& term = problem.terms[i];
  if (!is_new || !term.op->as<Conic>() || term.op->traits().separable) return found->second;
  for (const ConicPart& part : term.op->as<Conic>()->conic_parts(problem.size_of(term))) {
    if (part.is_cone() && !part.map) found->second = part.cone_starts(problem.size_of(term));
  }
  return found->second;
}

double Scales::linear_slope() const {
  if (linear_slope_) return *linear_slope_;
  const auto can_fall = [](const Operator& op) {
    return op.traits().affine && !op.traits().nonnegative;
  };
  const Scratch total(
      std::ranges::any_of(problem.terms, [&](const Term& term) { return can_fall(*term.op); })
          ? problem.n
          : 0);
  fill(total, 0);
  for (const Term& term : problem.terms) {
    if (!can_fall(*term.op)) continue;
    const Scratch zeros(problem.size_of(term)), slope(length(zeros));
    fill(zeros, 0);
    term.op->gradient(zeros, slope);
    add_adjoint(term.map, slope, total);
  }
  return linear_slope_.emplace(total.empty() ? 0 : dual_norm(total, scaling.metric));
}

double Scales::value_at_origin(Index i) const {
  if (origins_.contains(i)) return origins_[i];
  const Term& term = problem.terms[i];
  const Scratch zeros(problem.size_of(term));
  fill(zeros, 0);
  return origins_[i] = violation(*term.op, zeros).amount > 0 ? kInf : term.op->value(zeros);
}

double Scales::reach() const {
  double farthest = 0;
  for (Index i = 0; i < length(problem.terms); ++i) {
    const Term& term = problem.terms[i];
    if (!term.op->traits().constraint) continue;
    const Scratch zeros(problem.size_of(term)), nearest(length(zeros));
    fill(zeros, 0);
    term.op->prox(zeros, {1}, nearest);
    farthest = greater(farthest, primal_norm(nearest, rows(i)));
  }
  return farthest;
}

}  // namespace psplit
