#include "stopping/correction_weights.hpp"

#include "kernels/vector.hpp"
#include "systems/sampling.hpp"

namespace psplit {
namespace {

constexpr double kWeightSample = 4;   // times the least, since a gap grows as its sample shrinks
constexpr double kSharpWeight = 1e6;  // of an active row, over omega
// Of the point: small beside it, and large beside rounding.
constexpr double kDifferenceStep = 1e-6;

double difference_length(const Evaluation& at, Index i, double omega) {
  const double size = primal_norm(at.point.p[i], at.scales.rows(i));
  return kDifferenceStep * (size > 0 ? size : at.y_size > 0 && omega > 0 ? at.y_size / omega : 1);
}

// The derivative of the gradient, or of the envelope's, by a finite difference.
Product differences(const Evaluation& at, Index i, double omega) {
  const Operator& op = *at.problem.terms[i].op;
  const Param& rows = at.scales.rows(i);
  const bool smooth = op.traits().has_gradient;
  const double rho = rows.middle() / omega;
  const auto slope = [&op, smooth, rho](In t, Out y) {
    if (smooth) return op.gradient(t, y);
    op.prox(t, {rho}, y);
    each(length(t), [=](Index j) { y[j] = (t[j] - y[j]) / rho; });
  };
  Vec base = at.point.p[i], there(base.size());
  if (!smooth) add_scaled(rho, at.terms[i].y, base);
  smooth ? copy(at.terms[i].y, there) : slope(base, there);
  const double reach =
      std::max(difference_length(at, i, omega), kDifferenceStep * primal_norm(base, rows));
  return [=, &rows](In u, Out curved) {
    const double h = reach / primal_norm(u, rows);
    if (!(h < kInf)) return fill(curved, 0);
    const Scratch moved(length(u));
    copy(base, moved);
    add_scaled(h, u, moved);
    slope(moved, curved);
    add_scaled(-1, there, curved);
    scale(1 / h, curved);
  };
}

double typical_curvature(const Product& product, const Param& rows, Index m) {
  const Scratch probe(m), curved(m);
  fill_noise(probe);
  for (Index j = 0; j < m; ++j) probe[j] *= std::sqrt(rows[j]);
  product(probe, curved);
  const double curvature = dual_norm(curved, rows) / primal_norm(probe, rows);
  return std::isfinite(curvature) ? curvature : 0;
}

// The dual of a bound cannot change its sign. So as in a barrier, a small one gets little weight.
void narrow_near_edges(In y, const Param& rows, Out W) {
  const double typical = square(dual_norm(y, rows)) / static_cast<double>(count_nonzero(y));
  const auto narrow = [=](Index j, double d) { W[j] *= lesser(square(y[j]) * d / typical, 1); };
  if (typical > 0) each(length(y), narrow, rows);
}

// They keep a pattern from one Newton step to the next, which one system has no use for.
void drop_empty_downdates(Curvature& W) {
  const SparseRows all = std::exchange(W.downdates, {});
  const Vec damping = std::exchange(W.damping, {});
  for (Index c = 0; c < all.rows(); ++c) {
    if (count_nonzero(In(all.value).subspan(all.start[c], all.row_length(c))) == 0) continue;
    all.along(c, [&](Index j, double entry) { W.downdates.add(j, entry); });
    W.downdates.end_row();
    if (!damping.empty()) W.damping.push_back(damping[c]);
  }
}

}  // namespace

SystemBlock correction_block(const Evaluation& at, Index i, Weighting weighting, double omega) {
  const Term& term = at.problem.terms[i];
  const Operator& op = *term.op;
  SystemBlock block(term, at.problem.n);
  if (block.idle || block.matrix) return block;
  const Index m = block.rows;
  const In p = at.point.p[i], y = at.terms[i].y;
  Vec& diagonal = block.W.diagonal = Vec(m);
  if (op.traits().has_gradient && is_second_order(op)) {
    hessian(op, p, block.W);
    return block;
  }
  const Param& rows = at.scales.rows(i);
  const bool like_a_norm =
      has_full_domain(op) && (weighting == Weighting::even || !is_second_order(op));
  if (const In two_sided = like_a_norm ? at.scales.two_sided(i) : In();
      count_nonzero(two_sided) > 0) {
    for (Index j = 0; j < m; ++j) diagonal[j] = two_sided[j] * omega / rows[j];
  } else if (is_second_order(op)) {
    const Param metric = op.traits().diagonal_steps ? rows : Param(rows.middle());
    const Step step{1 / (omega * (weighting == Weighting::sharp ? kSharpWeight : 1)), metric};
    const Scratch t(m);
    for (Index j = 0; j < m; ++j) t[j] = p[j] + step[j] * y[j];
    op.as<ProxJacobian>()->envelope_hessian(t, step, p, block.W);
    drop_empty_downdates(block.W);
    if (weighting == Weighting::even && op.traits().separable) narrow_near_edges(y, rows, diagonal);
  } else {
    block.product = differences(at, i, omega);
    const double typical = typical_curvature(block.product, rows, m);
    for (Index j = 0; j < m; ++j) diagonal[j] = typical / rows[j];
  }
  return block;
}

bool can_sample_weights(const Term& term, Index n) {
  const Traits& traits = term.op->traits();
  return traits.has_gradient && traits.separable && term.op->as<Conjugable>() &&
         least_sample(SystemBlock(term, n)) < 1;
}

void sample_weights(const Evaluation& at, Index i, double gap, SystemBlock& block) {
  const Term& term = at.problem.terms[i];
  if (!can_sample_weights(term, at.problem.n) || block.idle) return;
  const Out W = block.W.diagonal;
  const In y = at.terms[i].y;
  const double total = sum(block.rows, [=](Index r) { return W[r]; });
  keep_sample(std::min(kWeightSample * least_sample(block), kLargestSample), block);
  const Scratch moved(block.rows), kept(block.rows);
  for (const double sign : {-1.0, 1.0}) {
    each(block.rows, [=, out = moved.view(), way = sign * std::sqrt(ratio(gap, total))](Index r) {
      out[r] = y[r] + way * W[r];
    });
    copy(moved, kept);
    term.op->as<Conjugable>()->to_dual_domain(kept);
    each(block.rows,
         [=, a = moved.view(), b = kept.view()](Index r) { W[r] = a[r] == b[r] ? W[r] : 0; });
  }
}

double probe_unknown_curvature(const Evaluation& at) {
  double total = 0;
  for (Index i = 0; i < length(at.terms); ++i) {
    const Traits& traits = at.problem.terms[i].op->traits();
    if (!traits.opaque || traits.constraint) continue;
    const double omega = at.point.penalty * at.scales.scaling.metric.min();
    total += typical_curvature(differences(at, i, omega), at.scales.rows(i), length(at.terms[i].a));
  }
  return total;
}

}  // namespace psplit
