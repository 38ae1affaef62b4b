#include "operators/operator.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {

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

void Operator::prox(In, Step, Out) const { require(false, "the operator has no prox"); }

void Operator::gradient(In, Out) const { require(false, "the operator has no gradient"); }

void Operator::envelope_hessian(In, Step, In, Curvature&) const {
  require(false, "the operator has no second derivatives");
}

void Operator::project_domain(In v, Out p) const {
  traits_.constraint ? prox(v, {1.0}, p) : copy(v, p);
}

// As its step goes to zero, a prox becomes the projection onto the domain. If the move shrinks with
// the step, v is inside.
void Operator::project_by_prox(In v, Out p) const {
  prox(v, {1e-20}, p);
  const double longer = distance(v, p);
  prox(v, {1e-30}, p);
  if (distance(v, p) <= 0.01 * longer) copy(v, p);
}

Violation Operator::violation(In v) const {
  if (traits_.full_domain) return {0, 0};
  const Scratch nearest(length(v));
  const Out p = nearest;
  project_domain(v, p);
  return {largest(length(v), [=](Index j) { return std::abs(v[j] - p[j]); }), max_abs(v)};
}

void Operator::snap(In p, In, Out v) const {
  if (traits_.sparsifying) each(length(v), [=](Index j) { v[j] = p[j] == 0 ? 0 : v[j]; });
}

void Operator::apply_curvature_bound(In v, Out product) const {
  if (!curvature_bound(product)) return fill(product, 0);
  each(length(v), [=](Index j) { product[j] *= v[j]; });
}

void Operator::fix_size(Index n) {
  require(n < 0 || size_ < 0 || n == size_, "the arguments have different lengths");
  if (n >= 0) size_ = n;
}

void Operator::adopt_size(const Operator& other) {
  fix_size(other.size_);
  least_size_ = other.least_size_;
}

}  // namespace psplit
