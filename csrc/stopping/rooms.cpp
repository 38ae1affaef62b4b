#include "stopping/rooms.hpp"

#include "kernels/vector.hpp"
#include "systems/sampling.hpp"

namespace psplit {
namespace {

constexpr double kRoomSample = 4;        // times the least, since a gap grows as its sample shrinks
constexpr double kSharpStiffness = 1e6;  // of an active row, over omega
// Of the point: small beside it, and large beside rounding.
constexpr double kDifferenceStep = 1e-6;

double difference_length(const Evaluation& at, Index i, double omega) {
  const double size = primal_norm(at.point.p[i], at.yardsticks.rows(i));
  return kDifferenceStep * (size > 0 ? size : at.y_size > 0 && omega > 0 ? at.y_size / omega : 1);
}

// The derivative of the gradient, or of the envelope's, by a finite difference.
Product differences(const Evaluation& at, Index i, double omega) {
  const Operator& op = *at.problem.terms[i].op;
  const Param& rows = at.yardsticks.rows(i);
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
  return [=, &rows](In u, Out bent) {
    const double h = reach / primal_norm(u, rows);
    if (!(h < kInf)) return fill(bent, 0);
    const Scratch moved(length(u));
    copy(base, moved);
    add_scaled(h, u, moved);
    slope(moved, bent);
    add_scaled(-1, there, bent);
    scale(1 / h, bent);
  };
}

double typical_curvature(const Product& product, const Param& rows, Index m) {
  const Scratch probe(m), bent(m);
  fill_noise(probe);
  for (Index j = 0; j < m; ++j) probe[j] *= std::sqrt(rows[j]);
  product(probe, bent);
  const double curvature = dual_norm(bent, rows) / primal_norm(probe, rows);
  return std::isfinite(curvature) ? curvature : 0;
}

// The dual of a bound cannot change its sign. So as in a barrier, a small one gets little room.
void narrow_near_edges(In y, const Param& rows, Out W) {
  const double typical = square(dual_norm(y, rows)) / static_cast<double>(count_nonzero(y));
  const auto narrow = [=](Index j, double d) { W[j] *= lesser(square(y[j]) * d / typical, 1); };
  if (typical > 0) each(length(y), narrow, rows);
}

}  // namespace

Addend room_of(const Evaluation& at, Index i, Rooms rooms, double omega) {
  const Term& term = at.problem.terms[i];
  const Operator& op = *term.op;
  Addend addend(term, at.problem.n);
  if (addend.idle || addend.matrix) return addend;
  const Index m = addend.rows;
  const In p = at.point.p[i], y = at.terms[i].y;
  Vec& diagonal = addend.W.diagonal = Vec(m);
  if (op.traits().has_gradient && is_second_order(op)) {
    hessian(op, p, addend.W);
    return addend;
  }
  const Param& rows = at.yardsticks.rows(i);
  const bool like_a_norm = has_full_domain(op) && (rooms == Rooms::even || !is_second_order(op));
  if (const In room = like_a_norm ? at.yardsticks.room(i) : In(); count_nonzero(room) > 0) {
    for (Index j = 0; j < m; ++j) diagonal[j] = room[j] * omega / rows[j];
  } else if (is_second_order(op)) {
    const Param metric = op.traits().diagonal_steps ? rows : Param(rows.middle());
    const Step step{1 / (omega * (rooms == Rooms::sharp ? kSharpStiffness : 1)), metric};
    const Scratch t(m);
    for (Index j = 0; j < m; ++j) t[j] = p[j] + step[j] * y[j];
    op.as<ProxJacobian>()->envelope_hessian(t, step, p, addend.W);
    if (rooms == Rooms::even && op.traits().separable) narrow_near_edges(y, rows, diagonal);
  } else {
    addend.product = differences(at, i, omega);
    const double typical = typical_curvature(addend.product, rows, m);
    for (Index j = 0; j < m; ++j) diagonal[j] = typical / rows[j];
  }
  return addend;
}

bool can_sample_room(const Term& term, Index n) {
  const Traits& traits = term.op->traits();
  return traits.has_gradient && traits.separable && term.op->as<Conjugable>() &&
         least_sample(Addend(term, n)) < 1;
}

void sample_room(const Evaluation& at, Index i, double gap, Addend& room) {
  const Term& term = at.problem.terms[i];
  if (!can_sample_room(term, at.problem.n) || room.idle) return;
  const Out W = room.W.diagonal;
  const In y = room.pull;
  const double total = sum(room.rows, [=](Index r) { return W[r]; });
  keep_sample(std::min(kRoomSample * least_sample(room), kLargestSample), room);
  const Scratch moved(room.rows), kept(room.rows);
  for (const double sign : {-1.0, 1.0}) {
    each(room.rows, [=, out = moved.view(), way = sign * std::sqrt(ratio(gap, total))](Index r) {
      out[r] = y[r] + way * W[r];
    });
    copy(moved, kept);
    term.op->as<Conjugable>()->restrain(kept);
    each(room.rows,
         [=, a = moved.view(), b = kept.view()](Index r) { W[r] = a[r] == b[r] ? W[r] : 0; });
  }
}

double probe_unknown_curvature(const Evaluation& at) {
  double total = 0;
  for (Index i = 0; i < length(at.terms); ++i) {
    const Traits& traits = at.problem.terms[i].op->traits();
    if (!traits.opaque || traits.constraint) continue;
    const double omega = at.point.stiffness * at.yardsticks.scaling.metric.min();
    total +=
        typical_curvature(differences(at, i, omega), at.yardsticks.rows(i), length(at.terms[i].a));
  }
  return total;
}

}  // namespace psplit
