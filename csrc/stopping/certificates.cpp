#include "stopping/certificates.hpp"

#include <numeric>

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/choose.hpp"

namespace psplit {
namespace {

// Directions that cancel or obey to within this angle are taken to do so exactly.
constexpr double kAngle = 1e-7;

// Half the squared distance to an operator's domain, in a metric.
class Distance final : public OperatorWith<Curved, Hessian> {
 public:
  Distance(OperatorPtr set, Param metric)
      : OperatorWith({.has_prox = false,
                      .has_gradient = true,
                      .nonnegative = true,
                      .calls_python = set->traits().calls_python}),
        set_(std::move(set)),
        metric_(std::move(metric)) {
    offer_only_if<Hessian>(set_->traits().constraint && is_second_order(*set_));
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

  double cost(Index n) const override { return set_->cost(n); }
  const Param& metric() const { return metric_; }

 private:
  void project(In v, Out p) const {
    set_->traits().constraint ? set_->prox(v, {1.0, metric_}, p)
                              : psplit::project_domain(*set_, v, p);
  }

  OperatorPtr set_;
  Param metric_;
};

Param distance_metric(const Problem& problem, const Term& term, const Param& metric) {
  const Traits& traits = term.op->traits();
  return row_metric(term.map, problem.size_of(term), metric,
                    traits.constraint && traits.diagonal_steps);
}

}  // namespace

// At any x, with r_i the residuals and g the gradient of the sum of squared distances, every
// feasible point is at least sum |r_i|^2 / |g| away: a Farkas certificate.
bool CertificateSearch::is_inside(const Problem& search, const Indices& sources,
                                  const Scaling& scaling) const {
  const Scratch g(problem_.n), buffer(problem_.n), shares(length(sources));
  fill(g, 0);
  for (Index i = 0; i < length(sources); ++i) {
    const Term& term = search.terms[i];
    const Scratch Gx(search.size_of(term)), r(length(Gx));
    term.op->gradient(image(term.map, nearest_.x, Gx), r);
    add_scaled(1, adjoint_image(term.map, r, buffer), g);
    shares[i] = dual_norm(r, static_cast<const Distance&>(*term.op).metric());
  }
  const double apart = norm(shares), X = primal_norm(nearest_.x, scaling.metric),
               slope = dual_norm(g, scaling.metric);
  if (apart <= 0.1 * kAngle * X) return true;
  if (!(slope <= std::max(kAngle * apart, 1e-14 * X) && square(apart) > 100 * slope * X))
    return false;
  Indices at_odds;
  for (Index i = 0; i < length(sources); ++i) {
    if (shares[i] > 1e-4 * apart) at_odds.push_back(sources[i]);
  }
  throw Breakdown{Status::infeasible, "no point satisfies {}", at_odds};
}

// Minimises the sum of squared distances to the domains.
bool CertificateSearch::is_feasible(const Scaling& scaling, Index effort) {
  Problem search{problem_.n, {}, nullptr};
  Indices sources;
  for (Index i = 0; i < length(problem_.terms) && !feasible_; ++i) {
    const Term& term = problem_.terms[i];
    if (has_full_domain(*term.op)) continue;
    search.terms.push_back(
        {std::make_shared<Distance>(term.op, distance_metric(problem_, term, scaling.metric)),
         term.map});
    sources.push_back(i);
  }
  nearest_.x.resize(problem_.n);
  if (sources.empty() || is_inside(search, sources, scaling)) return feasible_ = true;
  BlockSpec block{.smooth = sources};
  std::iota(block.smooth.begin(), block.smooth.end(), 0);
  search.layout = std::make_shared<Layout>(1, block);
  const Settings settings{.method = "auto", .gamma = std::nan("")};
  Context context{settings};
  const auto method = choose_method(search, nearest_, context);
  for (Index k = 0; k < effort && seconds_since(began_) < settings_.time_limit; ++k) {
    poll_interrupt();
    try {
      if (!method->step(1e-13).superlinear && k % 10 != 0) continue;
    } catch (const Breakdown&) {
      k = effort;  // rounding has ended the search, which proves nothing by itself
    }
    method->current(nearest_.x);
    if (is_inside(search, sources, scaling)) return feasible_ = true;
  }
  return false;
}

// Whether the objective falls for ever along the direction, without leaving any domain. Each term
// is tried at a point so far along it that no kink or bound can lie beyond.
bool CertificateSearch::recedes(const Point& point, In direction, const Scaling& scaling) const {
  const double D = primal_norm(direction, scaling.metric), X = primal_norm(point.x, scaling.metric);
  if (!(D > 0 && D < kInf)) return false;
  const double far = 1e30 * (X + D) / D;
  double slope = 0, parts = 0, bend = 0, escape = 0, y_size = 0;
  for (Index i = 0; i < length(problem_.terms); ++i) {
    const Term& term = problem_.terms[i];
    const Traits& traits = term.op->traits();
    const Scratch along(problem_.size_of(term)), there(length(along)), inside(length(along)),
        buffer(problem_.n);
    apply_map(term.map, direction, along);
    if (!traits.constraint)
      y_size =
          std::max(y_size, dual_norm(adjoint_image(term.map, point.y[i], buffer), scaling.metric));
    double own = 0;
    if (traits.affine) {
      psplit::apply_curvature_bound(*term.op, along, there);
      bend += dot(along, there);
      own = dot(along, point.y[i]);
    } else {
      for (Index j = 0; j < length(along); ++j) there[j] = point.p[i][j] + far * along[j];
      psplit::project_domain(*term.op, there, inside);
      add_scaled(-1, inside, there);
      if (!has_full_domain(*term.op))
        escape +=
            primal_norm(there, row_metric(term.map, length(along), scaling.metric, true)) / far;
      own = (term.op->value(inside) - term.op->value(point.p[i])) / far;
    }
    slope += own;
    parts += std::abs(own);
  }
  // A quadratic may curve along the direction by no more than rounding would make it.
  const bool flat = bend <= 1e-14 * scaling.curvature * D * D && bend * 1e3 * X <= -slope * D;
  return slope < -kAngle * parts && flat && escape <= kAngle * D &&
         y_size * escape <= -1e-6 * slope;
}

void CertificateSearch::examine(const Point& point, const Scaling& scaling, bool violated,
                                Index effort) {
  if (violated) is_feasible(scaling, effort);
  if (problem_.all(&Traits::nonnegative) || !problem_.all(&Traits::has_value)) return;
  Vec drift = point.x;
  if (!last_x_.empty()) add_scaled(-1, last_x_, drift);
  last_x_ = point.x;
  if (!(recedes(point, drift, scaling) || recedes(point, point.x, scaling))) return;
  if (!is_feasible(scaling, effort)) return;
  Indices falling;
  for (Index i = 0; i < length(problem_.terms); ++i) {
    if (!problem_.terms[i].op->traits().nonnegative) falling.push_back(i);
  }
  throw Breakdown{Status::unbounded, "{} can fall without limit", falling};
}

}  // namespace psplit
