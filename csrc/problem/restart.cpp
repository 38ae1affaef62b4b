#include "problem/restart.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "problem/resolvent.hpp"

namespace psplit {

Start start_at(const Problem& problem, In x, std::span<const Vec> duals) {
  Start start{{x.begin(), x.end()}, {.z = {x.begin(), x.end()}}};
  for (const BlockSpec& block : std::span(*problem.layout).first(problem.layout->size() - 1)) {
    const MapPtr G = problem.map_of(block);
    Vec& w = start.state.w.emplace_back(G ? G->rows() : problem.n);
    for_each_term(block.prox,
                  [&](Index i) { add_adjoint(G ? nullptr : problem.terms[i].map, duals[i], w); });
  }
  return start;
}

double point_at(const Problem& problem, const Scaling& scaling, const Start& start, Point& point) {
  const Layout& layout = *problem.layout;
  const Param& metric = scaling.metric;
  const In x = point.x = start.x;
  const Scratch rest(problem.n), buffer(problem.n);
  fill(rest, 0);
  double y_size = 0;
  const auto subtract = [&](const MapPtr& G, In y) {
    const In pulled_back = adjoint_image(G, y, buffer);
    add_scaled(-1, pulled_back, rest);
    y_size = std::max(y_size, dual_norm(pulled_back, metric));
  };
  for (const BlockSpec& block : layout) {
    for (const Index i : block.smooth) {
      apply_map(problem.terms[i].map, x, point.p[i]);
      problem.terms[i].op->gradient(point.p[i], point.y[i]);
      subtract(problem.terms[i].map, point.y[i]);
    }
  }
  const auto dual_of = [&](Index b) {
    const MapPtr G = problem.map_of(layout[b]);
    const bool fits = length(start.state.w) + 1 == length(layout) &&
                      length(start.state.w[b]) == (G ? G->rows() : problem.n);
    return fits ? In(start.state.w[b]) : In();
  };
  for (Index b = 0; b + 1 < length(layout); ++b) {
    if (!dual_of(b).empty()) subtract(problem.map_of(layout[b]), dual_of(b));
  }
  const double x_size = primal_norm(x, metric);
  double omega = std::max(y_size / x_size, scaling.curvature);
  if (!std::isnormal(omega)) omega = guess_balance(problem, metric, x);

  double moved = 0;
  for (Index b = 0; b < length(layout); ++b) {
    const MapPtr G = problem.map_of(layout[b]);
    const Index m = G ? G->rows() : problem.n;
    const std::unique_ptr<Resolvent> prox = make_resolvent(problem, layout[b].prox, m);
    const Param rows = row_metric(G, m, metric, prox->diagonal_steps);
    const Scratch a(m), t(m), p(m);
    apply_map(G, x, a);
    copy(a, t);
    const In w = b + 1 < length(layout) ? dual_of(b) : In(rest);
    each(length(w), [=, t = t.view()](Index j, double d) { t[j] += d * w[j] / omega; }, rows);
    prox->apply(t, {1 / omega, rows}, p);
    prox->report(t, {1 / omega, rows}, p, point);
    add_scaled(-1, p, a);
    moved = std::hypot(moved, primal_norm(a, rows));
    if (b + 1 == length(layout)) copy(p, point.x);
  }
  point.penalty = omega / metric.max();
  return ratio(moved, x_size + moved);
}

}  // namespace psplit
