// A row's own scale is its bound. Where that is small, it is a share of what the row adds up, once
// any level that x has throughout is set aside.
#include "kernels/vector.hpp"
#include "stopping/evaluation.hpp"

namespace psplit {
namespace {

constexpr double kShareOfParts = 1e-2;
constexpr double kShareOfLevel = 1e-6;  // of the parts with their level, as rounding is by these

// A broken row may have no dual yet. The way back to it is priced at least at this share of the
// objective's slope, which is all that sees a violation beside a bound with a large level.
constexpr double kShareOfSlopes = 0.1;

// With no point strictly inside a curved set, a violation gains its root: twice what the duals say.
constexpr double kCurvedPrice = 2.5;

constexpr double kMissedSet = 1e-13;  // of its size: more than any sound projection leaves

class RowScales {
 public:
  RowScales(const Scales& scales, In x, Index term, double share_of_typical)
      : rows_(scales.rows(term)), parts_(scales.problem.size_of(scales.problem.terms[term])) {
    const Index n = length(x);
    const MapPtr& G = scales.problem.terms[term].map;
    const double level = sum(n, [=](Index j) { return x[j]; }) / static_cast<double>(n);
    const Scratch squares(n), centred(length(parts_));
    double typical = kInf;
    for (const auto& [origin, out] : {std::pair{0.0, parts_.view()}, {level, centred.view()}}) {
      each(n, [=, s = squares.view(), origin = origin](Index j) { s[j] = square(x[j] - origin); });
      apply_squared(G, squares, out);
      const auto scaled = [s = squares.view()](Index j, double d) { return s[j] / d; };
      typical = std::min(typical,
                         std::sqrt(sum(n, scaled, scales.scaling.metric) / static_cast<double>(n)));
    }
    typical_ = share_of_typical * typical;
    each(length(parts_), [all = parts_.view(), some = centred.view()](Index j) {
      all[j] = greater(kShareOfParts * std::sqrt(lesser(all[j], some[j])),
                       kShareOfLevel * std::sqrt(all[j]));
    });
  }

  double of(Index j, double bound) const {
    const double floor = lesser(typical_ * std::sqrt(rows_[j]), 1);
    return std::max({std::abs(bound), parts_[j], floor});
  }

 private:
  const Param& rows_;
  Scratch parts_;
  double typical_;
};

// A projection from far away, in a very uneven metric, can cancel and miss its own set.
bool is_rounded_out(const Operator& op, In a) {
  const Traits& traits = op.traits();
  if (!traits.constraint || !traits.diagonal_steps || traits.separable || !op.as<Measurable>())
    return false;
  const auto [amount, size] = violation(op, a);
  return size > 0 && amount > kMissedSet * size;
}

// `near` is in the domain. A result below `enough` need not be sharp.
double worst_row(const Scales& scales, In x, Index term, In a, In near, double enough,
                 double share_of_typical = kShareOfTypical) {
  const Operator& op = *scales.problem.terms[term].op;
  const Index m = length(a);
  if (op.as<Measurable>() && !op.traits().separable) {
    const auto [amount, size] = violation(op, a);
    if (amount <= enough * size) return ratio(amount, size);
    const RowScales row_scales(scales, x, term, share_of_typical);
    double most = 0;
    for (Index j = 0; j < m; ++j)
      most = greater(most, row_scales.of(j, size > 0 ? kEps * size : 0));
    if (size > 0) most *= kShareOfLevel / kShareOfParts;
    // A ball is a cone, and gets no allowance for parts that cancel.
    return amount / std::max(size, op.as<Polyhedral>() || size == 0 ? most : lesser(most, 1));
  }
  const double beside_bounds =
      largest(m, [=](Index j) { return ratio(std::abs(a[j] - near[j]), std::abs(near[j])); });
  if (beside_bounds <= enough) return beside_bounds;
  const RowScales row_scales(scales, x, term, share_of_typical);
  if (op.traits().separable)
    return largest(
        m, [&](Index j) { return ratio(std::abs(a[j] - near[j]), row_scales.of(j, near[j])); });
  // The rows of a cone, or of any other set, mix. So each also counts as a share of the largest.
  const Indices whole{0, m}, &cones = scales.cones(term).empty() ? whole : scales.cones(term);
  const Param& rows = scales.rows(term);
  double worst = 0;
  for (Index k = 0; k + 1 < length(cones); ++k) {
    double shared = 0, most = 1;
    for (Index j = cones[k]; j < cones[k + 1]; ++j) {
      shared = greater(shared, std::abs(near[j]) / std::sqrt(rows[j]));
      most = greater(most, std::abs(near[j]));
    }
    for (Index j = cones[k]; j < cones[k + 1]; ++j) {
      const double size =
          greater(row_scales.of(j, near[j]), kShareOfParts * shared * std::sqrt(rows[j]));
      worst = greater(worst, ratio(std::abs(a[j] - near[j]),
                                   scales.cones(term).empty() ? size : lesser(size, most)));
    }
  }
  return worst;
}

// Of the move that would mend each broken row by itself, at the slopes of the objective's terms.
double price_of_way_back(const Evaluation& at, Index i, In near) {
  const Term& term = at.problem.terms[i];
  const In a = at.terms[i].a;
  // A projection that mixes rows may move one whose own norm is next to nothing.
  const Param& rows = at.scales.rows(i);
  const Scratch step(length(a)), buffer(at.problem.n);
  each(
      length(a), [=, out = step.view()](Index j, double d) { out[j] = (near[j] - a[j]) / d; },
      term.op->traits().diagonal_steps ? rows : Param(rows.max()));
  const In move = adjoint_image(term.map, step, buffer);
  const auto price = [=, slopes = In(at.slopes)](Index j, double d) {
    return std::abs(d * move[j]) * slopes[j];
  };
  // Where the rows of a cone cancel, the plane that parts it from a is that much further off in x.
  const double apart =
      sum(length(a), [=, s = step.view()](Index j) { return s[j] * (near[j] - a[j]); });
  const double reach = square(dual_norm(move, at.scales.scaling.metric));
  const bool is_real = max_abs(step) > 0 && !at.scales.cones(i).empty() && reach > 0;
  return (is_real ? greater(apart / reach, 1) : 1) *
         sum(at.problem.n, price, at.scales.scaling.metric);
}

}  // namespace

Infeasibility measure_infeasibility(const Evaluation& at, double enough) {
  Infeasibility total;
  for (Index i = 0; i < length(at.terms); ++i) {
    const Operator& op = *at.problem.terms[i].op;
    const In a = at.terms[i].a, y = at.terms[i].y;
    if (at.terms[i].inside && !is_rounded_out(op, a)) continue;
    const Scratch nearest(length(a));
    const Out near = nearest;
    op.as<Domain>() && op.traits().opaque ? copy(at.point.p[i], near) : project_domain(op, a, near);
    if (at.terms[i].infinite) total.worst = std::max(total.worst, 1.0);
    const double priced =
        sum(length(a), [=](Index j) { return std::abs(y[j] * (a[j] - near[j])); });
    const bool is_flat = op.traits().separable || op.as<Polyhedral>();
    total.price += std::max((is_flat ? 1 : kCurvedPrice) * priced,
                            kShareOfSlopes * price_of_way_back(at, i, near));
    total.worst = std::max(total.worst, worst_row(at.scales, at.point.x, i, a, near, enough));
  }
  return total;
}

double worst_violation(const Scales& scales, In x, double enough, double share_of_typical) {
  double worst = 0;
  for (Index i = 0; i < length(scales.problem.terms); ++i) {
    const Term& term = scales.problem.terms[i];
    if (has_full_domain(*term.op)) continue;
    const Scratch buffer(scales.problem.size_of(term)), near(length(buffer));
    const In a = image(term.map, x, buffer);
    project_domain(*term.op, a, near);
    worst = std::max(worst, worst_row(scales, x, i, a, near, enough, share_of_typical));
  }
  return worst;
}

}  // namespace psplit
