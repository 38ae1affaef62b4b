// What only some operators can do. The function after an interface takes any operator.
#pragma once

#include <optional>

#include "linalg/spectrum.hpp"
#include "linops/interfaces.hpp"
#include "operators/curvature.hpp"
#include "operators/operator.hpp"

namespace psplit {

// The conjugate f* is known, which gives lower bounds.
struct Conjugable {
  // Moves y into the domain of f*, by a short way if not the shortest.
  virtual void to_dual_domain(Out y) const = 0;
  // <y, v> - f*(y), for y in that domain: the greatest affine function of slope y below f, at v.
  virtual double minorant(In y, In v) const = 0;
};
void project_on_polar(const Operator& cone, Out y);

// A function that is not a constraint, but is not finite everywhere either.
struct Domain {
  // The nearest point of the domain's closure.
  virtual void project_domain(In v, Out p) const = 0;
  // That closure as a constraint, if it is one of the catalogue.
  virtual OperatorPtr closure() const { return nullptr; }
};
inline bool has_full_domain(const Operator& op) {
  return !op.traits().constraint && !op.as<Domain>();
}
void project_domain(const Operator& op, In v, Out p);
void project_by_prox(const Operator& op, In v, Out p);  // for one that is known only by its prox

// How far a point is outside a set, and the size to compare that with, in the set's own units.
struct Violation {
  double amount, size;
};

// A set with a better measure than the largest entry of the way to it.
struct Measurable {
  virtual Violation violation(In v) const = 0;
};
Violation violation(const Operator& op, In v);

// The prox gives exact zeros or bounds.
struct Sparsifying {
  // Gives them to v, which is near the graph point (p, y). By default, the zeros of p.
  virtual void snap(In p, In y, Out v) const;
};

// A smooth operator of whose curvature something is known.
struct Curved {
  // The diagonal of an upper bound on the Hessian, or else of an estimate; false if neither is
  // known. The product is with that matrix, of which the default takes only the diagonal.
  virtual bool curvature_bound(Out h) const = 0;
  virtual void apply_curvature_bound(In v, Out product) const;

  // False if this is shown not to be convex, spending about `products` gradients on it.
  virtual bool may_be_convex(Index /*products*/) const { return true; }
};
inline bool curvature_bound(const Operator& op, Out h) {
  return op.as<Curved>() && op.as<Curved>()->curvature_bound(h);
}
void apply_curvature_bound(const Operator& op, In v, Out product);
inline bool may_be_convex(const Operator& op, Index products) {
  return !op.as<Curved>() || op.as<Curved>()->may_be_convex(products);
}

// A loss that grows exponentially, and so overflows not far from its fit.
struct Exponential {
  virtual void typical_argument(Out v) const = 0;
};
void log_typical_means(const Param& y, Out v);  // halfway from each amount to their mean

// A quadratic whose Hessian is a factor times a matrix.
struct MatrixForm {
  virtual MapPtr matrix() const = 0;
  virtual double matrix_factor() const { return 1; }
  virtual void remove_offset(Out) const {}  // gives what the matrix multiplies
};
inline MapPtr matrix_of(const Operator& op) {
  return op.as<MatrixForm>() ? op.as<MatrixForm>()->matrix() : nullptr;
}
inline double matrix_factor(const Operator& op) {
  return op.as<MatrixForm>() ? op.as<MatrixForm>()->matrix_factor() : 1;
}

// For Newton steps on a smooth function. W comes with a diagonal of the right length.
struct Hessian {
  virtual void hessian(In v, Curvature& W) const = 0;
};
// Also for a separable quadratic, whose bound on the curvature is exact.
inline void hessian(const Operator& op, In v, Curvature& W) {
  op.as<Hessian>() ? op.as<Hessian>()->hessian(v, W) : void(curvature_bound(op, W.diagonal));
}

// For Newton steps on any other: the derivative of (t - prox(t)) / step, at x = prox(t).
struct ProxJacobian {
  virtual void envelope_hessian(In t, Step step, In x, Curvature& W) const = 0;
  // How many updates over all the coordinates to expect. A first point, such as zero, can show
  // none.
  virtual Index dense_updates() const { return 0; }
};
inline Index dense_updates(const Operator& op) {
  return op.as<ProxJacobian>() ? op.as<ProxJacobian>()->dense_updates() : 0;
}
inline bool is_second_order(const Operator& op) {
  return op.traits().has_gradient ? op.traits().affine || op.as<Hessian>()
                                  : op.as<ProxJacobian>() != nullptr;
}

// For derivatives, where a Curvature would be too large or is not symmetric: a product with the
// same matrix, at t. For a smooth operator that is its Jacobian or the transpose. It keeps a copy
// of what it needs of t.
struct Linearisable {
  virtual Product linearised(In t, double step, bool transposed) const = 0;
};
// For any differentiable operator that is not smooth.
Product linearised(const Operator& op, In t, double step, bool transposed);
inline bool is_differentiable(const Operator& op) {
  return is_second_order(op) || op.as<Linearisable>();
}

// A function of a square matrix whose prox and envelope_hessian also accept a metric of the form
// d_ij = s_i^2 s_j^2, which the change of variable X = S Y S makes uniform.
struct Congruent {};

// For working sets.
struct Restrictable {
  // This operator on the coordinates `keep` (ascending) with the others at zero, or null.
  virtual OperatorPtr restricted(const Indices& keep) const = 0;
  // Coordinates that can only leave zero together get their best score.
  virtual void share_scores(Out) const {}
  // Writes ones where a coordinate must be kept.
  virtual void mark_needed(Out) const {}
};
bool is_zero_outside(const Param& center, const Indices& keep);
void mark_nonzeros(const Param& center, Out marks);
inline OperatorPtr restricted(const Operator& op, const Indices& keep) {
  return op.as<Restrictable>() ? op.as<Restrictable>()->restricted(keep) : nullptr;
}

// An operator as a part of weight |v - center| + {lower <= v <= upper, low <= normal'v <= high}.
struct Facets {
  std::optional<Param> weight, center, lower, upper, normal;
  double low = 0, high = 0;
};
struct Polyhedral {
  virtual Facets facets() const = 0;
};
inline Facets facets_of(const Operator& op) {
  return op.as<Polyhedral>() ? op.as<Polyhedral>()->facets() : Facets{};
}

}  // namespace psplit
