#include "operators/curvature.hpp"

namespace psplit {

double Curvature::stiffness_of(Index k) const {
  double total = 0;
  slides.along(k, [&](Index j, double s) { total += diagonal[j] * s * s; });
  return total;
}

void Curvature::apply(In v, Out product) const {
  each(length(v), [=, d = In(diagonal)](Index j) { product[j] = d[j] * v[j]; });
  for (Index k = 0; k < slides.rows(); ++k) {
    double pull = 0, stiffness = 0;
    slides.along(
        k, [&](Index j, double s) { pull += s * product[j], stiffness += diagonal[j] * s * s; });
    const double moved = ratio(pull, stiffness + friction_of(k));
    slides.along(k, [&](Index j, double s) { product[j] = diagonal[j] * (v[j] - moved * s); });
  }
  for (Index k = 0; k < bumps.rows(); ++k) {
    double level = 0;
    bumps.along(k, [&](Index j, double b) { level += b * v[j]; });
    bumps.along(k, [&](Index j, double b) { product[j] += level * b; });
  }
}

void Curvature::clear_corrections() {
  bumps.clear();
  slides.clear();
  friction.clear();
}

void Curvature::tie_runs(In x, Step step, const Param& edges) {
  for (Index begin = 0, end = 1; begin < length(x); begin = end++) {
    while (end < length(x) && x[end] == x[begin] && edges[end - 1] > 0) ++end;
    diagonal[begin] = 0;
    if (end - begin == 1) continue;
    for (Index j = begin; j < end; ++j) {
      diagonal[j] = 1 / step[j];
      slides.add(j, 1);
    }
    slides.end_row();
  }
}

}  // namespace psplit
