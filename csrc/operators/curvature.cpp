#include "operators/curvature.hpp"

#include "linalg/dense/square.hpp"

namespace psplit {

double Curvature::weight_of(Index k) const {
  double total = 0;
  downdates.along(k, [&](Index j, double s) { total += diagonal[j] * s * s; });
  return total;
}

void Curvature::apply(In v, Out product) const {
  if (!congruence.empty()) return apply_congruence(congruence, v, product);
  each(length(v), [=, d = In(diagonal)](Index j) { product[j] = d[j] * v[j]; });
  for (Index k = 0; k < downdates.rows(); ++k) {
    double dual_step = 0, weighted_square = 0;
    downdates.along(k, [&](Index j, double s) {
      dual_step += s * product[j], weighted_square += diagonal[j] * s * s;
    });
    const double moved = ratio(dual_step, weighted_square + damping_of(k));
    downdates.along(k, [&](Index j, double s) { product[j] = diagonal[j] * (v[j] - moved * s); });
  }
  for (Index k = 0; k < updates.rows(); ++k) {
    double level = 0;
    updates.along(k, [&](Index j, double b) { level += b * v[j]; });
    updates.along(k, [&](Index j, double b) { product[j] += level * b; });
  }
}

void Curvature::clear_corrections() {
  updates.clear();
  downdates.clear();
  damping.clear();
}

void Curvature::tie_runs(In x, Step step, const Param& edges) {
  for (Index begin = 0, end = 1; begin < length(x); begin = end++) {
    while (end < length(x) && x[end] == x[begin] && edges[end - 1] > 0) ++end;
    diagonal[begin] = 0;
    if (end - begin == 1) continue;
    for (Index j = begin; j < end; ++j) {
      diagonal[j] = 1 / step[j];
      downdates.add(j, 1);
    }
    downdates.end_row();
  }
}

}  // namespace psplit
