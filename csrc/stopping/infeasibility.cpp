#include <numeric>

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "stopping/certificates.hpp"
#include "stopping/verdict.hpp"

namespace psplit {
namespace {

constexpr double kCertainGap = 0.5;  // of the distance, so that the bound on it is well above zero
constexpr double kShareOfBlame = 1e-4;  // of the distance, from which a term counts as at odds

// Half the squared distance to an operator's domain, in a metric.
class Distance final : public OperatorWith<Curved, Hessian, Conjugable> {
 public:
  Distance(OperatorPtr set, Param metric)
      : OperatorWith({.has_prox = false,
                      .has_gradient = true,
                      .nonnegative = true,
                      .separable = set->traits().separable,
                      .opaque = !set->traits().constraint || set->traits().opaque,
                      .calls_python = set->traits().calls_python}),
        set_(std::move(set)),
        metric_(std::move(metric)) {
    offer_only_if<Hessian>(set_->traits().constraint && is_second_order(*set_));
    offer_only_if<Conjugable>(!traits().opaque);
  }

  double value(In v) const override {
    const Scratch g(length(v));
    gradient(v, g);
    return square(dual_norm(g, metric_)) / 2;
  }

  void gradient(In v, Out g) const override {
    project(v, g);
    each(length(v), [=](Index j, double d) { g[j] = (v[j] - g[j]) / d; }, metric_);
  }

  bool curvature_bound(Out h) const override {
    each(length(h), [=](Index j, double d) { h[j] = 1 / d; }, metric_);
    return true;
  }

  void hessian(In v, Curvature& W) const override {
    const Scratch p(length(v));
    project(v, p);
    set_->as<ProxJacobian>()->envelope_hessian(v, {1.0, metric_}, p, W);
  }

  void restrain(Out y) const override { set_->as<Conjugable>()->restrain(y); }
  double minorant(In y, In v) const override {
    return set_->as<Conjugable>()->minorant(y, v) - square(dual_norm(y, metric_)) / 2;
  }

  double cost(Index n) const override { return set_->cost(n); }

 private:
  void project(In v, Out p) const {
    set_->traits().constraint ? set_->prox(v, {1.0, metric_}, p) : project_domain(*set_, v, p);
  }

  OperatorPtr set_;
  Param metric_;
};

}  // namespace

Auxiliary distance_problem(const Yardsticks& yardsticks) {
  const Problem& problem = yardsticks.problem;
  Auxiliary distances{{problem.n}};
  for (Index i = 0; i < length(problem.terms); ++i) {
    const Term& term = problem.terms[i];
    if (has_full_domain(*term.op)) continue;
    const bool uneven = term.op->traits().constraint && term.op->traits().diagonal_steps;
    Param metric = row_metric(term.map, problem.size_of(term), yardsticks.scaling.metric, uneven);
    distances.problem.terms.push_back(
        {std::make_shared<Distance>(term.op, std::move(metric)), term.map});
    distances.sources.push_back(i);
  }
  BlockSpec block{.smooth = distances.sources};
  std::iota(block.smooth.begin(), block.smooth.end(), 0);
  distances.problem.layout = std::make_shared<Layout>(1, block);
  return distances;
}

Indices prove_infeasible(const Auxiliary& distances, const Yardsticks& of_distances,
                         const Point& point, double effort) {
  const Verdict verdict =
      judge(of_distances, point,
            {.tol = kCertainGap / kObjectivePromise, .effort = effort, .ripe = kCertainGap});
  const bool provable = !distances.problem.any(&Traits::opaque);
  const bool proven =
      provable ? verdict.lower_bound > kCertainGap * verdict.objective
               : verdict.uncancelled < square(kCertainGap) && verdict.rounding < kCertainGap;
  Indices at_odds;
  for (Index i = 0; proven && i < length(distances.sources); ++i) {
    if (distances.problem.terms[i].op->value(point.p[i]) >
        square(kShareOfBlame) * verdict.objective)
      at_odds.push_back(distances.sources[i]);
  }
  return at_odds;
}

}  // namespace psplit
