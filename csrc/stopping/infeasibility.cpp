#include <numeric>

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "stopping/certificates.hpp"
#include "stopping/evaluation.hpp"
#include "stopping/verdict.hpp"

namespace psplit {
namespace {

constexpr double kCertainGap = 0.5;  // of the distance, so that the bound on it is well above zero
// A set with no conjugate gives no bound, so its normal must cancel to this.
constexpr double kParallel = 1e-9;
constexpr double kShareOfBlame = 1e-4;  // of the distance, from which a term counts as at odds

// Half the squared distance to an operator's domain, in a metric.
class Distance final : public OperatorWith<Curved, Hessian, Conjugable> {
 public:
  Distance(OperatorPtr set, Param metric)
      : OperatorWith({.has_prox = false,
                      .has_gradient = true,
                      .distance = true,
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

  void to_dual_domain(Out y) const override { set_->as<Conjugable>()->to_dual_domain(y); }
  double minorant(In y, In v) const override {
    return set_->as<Conjugable>()->minorant(y, v) - square(dual_norm(y, metric_)) / 2;
  }

  const Param& metric() const { return metric_; }
  const OperatorPtr& set() const { return set_; }
  double cost(Index n) const override { return set_->cost(n); }

 private:
  void project(In v, Out p) const {
    set_->traits().constraint ? set_->prox(v, {1.0, metric_}, p) : project_domain(*set_, v, p);
  }

  OperatorPtr set_;
  Param metric_;
};

const Param& metric_of(const Term& term) { return static_cast<const Distance&>(*term.op).metric(); }

bool normals_cancel(const Scales& scales, const Point& point) {
  const Evaluation at(scales, point);
  return at.slope < kParallel * std::sqrt(at.value) && std::sqrt(at.value) > kParallel * at.x_size;
}

}  // namespace

bool are_farkas_duals(const Auxiliary& distances, double tolerance, std::vector<Vec>& duals) {
  std::vector<Term> sets;
  std::vector<Param> rows;
  for (const Term& term : distances.problem.terms) {
    const auto& distance = static_cast<const Distance&>(*term.op);
    sets.push_back({distance.set(), term.map}), rows.push_back(distance.metric());
  }
  return is_farkas(sets, rows, distances.metric, distances.problem.n, tolerance, duals);
}

Auxiliary distance_problem(const Scales& scales) {
  const Problem& problem = scales.problem;
  Auxiliary distances{{problem.n}, {}, scales.scaling.metric};
  for (Index i = 0; i < length(problem.terms); ++i) {
    const Term& term = problem.terms[i];
    if (has_full_domain(*term.op)) continue;
    const OperatorPtr closure = term.op->as<Domain>() ? term.op->as<Domain>()->closure() : nullptr;
    const OperatorPtr set = closure ? closure : term.op;
    const bool uneven = set->traits().constraint && set->traits().diagonal_steps;
    Param metric = row_metric(term.map, problem.size_of(term), scales.scaling.metric, uneven);
    distances.problem.terms.push_back(
        {std::make_shared<Distance>(set, std::move(metric)), term.map});
    distances.sources.push_back(i);
  }
  BlockSpec block{.smooth = distances.sources};
  std::iota(block.smooth.begin(), block.smooth.end(), 0);
  distances.problem.layout = std::make_shared<Layout>(1, block);
  return distances;
}

std::optional<Point> duals_as_distances(const Auxiliary& distances, const Point& given) {
  if (distances.problem.any(&Traits::opaque)) return std::nullopt;
  Point point(distances.problem);
  point.x = given.x;
  double apart = 0, squares = 0;
  for (Index i = 0; i < length(point.y); ++i) {
    const Term& term = distances.problem.terms[i];
    const Vec& y = point.y[i] =
        (given.farkas.empty() ? given.y : given.farkas)[distances.sources[i]];
    term.op->as<Conjugable>()->to_dual_domain(point.y[i]);
    const double own = square(dual_norm(y, metric_of(term)));
    apart += term.op->as<Conjugable>()->minorant(y, image(term.map, point.x, point.p[i])) + own / 2;
    squares += own;
  }
  // They must rule out at least the neighbourhood of x.
  const Scratch v(length(point.x));
  fill(v, 0);
  for (Index i = 0; i < length(point.y); ++i)
    add_adjoint(distances.problem.terms[i].map, point.y[i], v);
  const double blur =
      sum(length(v), [v = v.view(), x = In(point.x)](Index j) { return std::abs(v[j] * x[j]); });
  if (!(apart > blur && squares < kInf)) return std::nullopt;
  for (Index i = 0; i < length(point.y); ++i) {
    scale(apart / squares, point.y[i]);
    const Vec& near = given.p[distances.sources[i]];
    for (Index j = 0; j < length(near); ++j)
      point.p[i][j] = near[j] + metric_of(distances.problem.terms[i])[j] * point.y[i][j];
  }
  return point;
}

Indices prove_infeasible(const Auxiliary& distances, const Scales& of_distances, const Point& point,
                         const Evidence& evidence, std::vector<Vec>& duals) {
  duals = point.y;
  const bool provable = !distances.problem.any(&Traits::opaque);
  const double tolerance = kPromisedViolation * evidence.tol;
  bool proven = provable && are_farkas_duals(distances, tolerance, duals);
  if (!proven && (evidence.effort > 0 || !provable)) {
    const Verdict verdict = judge(of_distances, point,
                                  {.tol = kCertainGap / kObjectiveTolerance,
                                   .effort = evidence.effort,
                                   .ripe = evidence.ripe,
                                   .repaired = &duals});
    proven = provable
                 ? duals != point.y && are_farkas_duals(distances, tolerance, duals)
                 : verdict.uncancelled < square(kCertainGap) && normals_cancel(of_distances, point);
  }
  Vec shares;
  for (const Term& term : distances.problem.terms)
    shares.push_back(dual_norm(duals[shares.size()], metric_of(term)));
  Indices at_odds;
  for (Index i = 0; proven && i < length(distances.sources); ++i) {
    if (shares[i] > kShareOfBlame * norm(shares)) at_odds.push_back(distances.sources[i]);
  }
  return at_odds;
}

}  // namespace psplit
