// The interface of a function, set or monotone operator. Operators are immutable and may be
// shared between threads. Only the members that an operator can offer need be overridden.
#pragma once

#include <optional>

#include "kernels/loops.hpp"
#include "linops/linear_map.hpp"

namespace psplit {

class Operator;
using OperatorPtr = std::shared_ptr<const Operator>;
using Operators = Registry<Operator>;

// The step of coordinate j is rho * metric[j]. Unless an operator has the trait
// `diagonal_steps`, it is only ever given a uniform metric.
struct Step {
  double rho;
  const Param& metric = kOnes;

  double operator[](Index j) const { return rho * metric[j]; }
};

inline constexpr double kLongStep = 1e100;  // a prox with this step finds a minimiser, if any

struct Traits {
  bool has_value = true;
  bool has_prox = true;
  bool has_gradient = false;
  bool potential = true;        // the "gradient" really is one, not just a monotone map
  bool cocoercive = true;       // of the gradient; if not, it takes two forward steps
  bool affine = false;          // the gradient is affine
  bool linear = false;          // the gradient is constant
  bool constraint = false;      // an indicator function: its value counts as zero
  bool full_domain = true;      // finite everywhere
  bool nonnegative = false;     // never below zero
  bool separable = false;       // a sum over coordinates
  bool diagonal_steps = false;  // the prox takes a step per coordinate
  bool second_order = false;    // offers hessian() if it has a gradient, else envelope_hessian()
  bool sparsifying = false;     // the prox gives exact zeros
  bool opaque = false;          // written by the user, so that little is known of it
  bool calls_python = false;
};

// A symmetric matrix W = D + sum_k b_k b_k' - sum_k (D s_k)(D s_k)' / (s_k' D s_k).
// A bump b adds stiffness; along a slide s, the diagonal D has none. Slides do not overlap.
struct Curvature {
  Vec diagonal;
  SparseRows bumps, slides;

  // For a prox that pools neighbours: each run of equal x, over edges of positive weight, moves
  // freely as one.
  void tie_runs(In x, Step step, const Param& edges);
};

// How far a point is outside a set, and the size to compare that with, in the set's own units.
struct Violation {
  double amount, size;
};

// An operator as a part of weight |v - center| + {lower <= v <= upper, low <= normal'v <= high}.
struct Facets {
  std::optional<Param> weight, center, lower, upper, normal;
  double low = 0, high = 0;
};

class Operator {
 public:
  virtual ~Operator() = default;

  const Traits& traits() const { return traits_; }
  bool accepts(Index n) const { return size_ < 0 ? n >= least_size_ : n == size_; }

  virtual double value(In) const { return 0; }
  virtual double value_given_gradient(In v, In) const { return value(v); }
  virtual void prox(In t, Step step, Out x) const;
  virtual void gradient(In v, Out g) const;

  // The time of one prox or gradient, in dense multiply-adds.
  virtual double cost(Index n) const { return 4 * static_cast<double>(n); }

  // The nearest point of the domain's closure. By default, the prox of a constraint.
  virtual void project_domain(In v, Out p) const;
  virtual Violation violation(In v) const;

  // Gives v, which is near the graph point (p, y), that point's exact zeros and bounds.
  virtual void snap(In p, In y, Out v) const;

  // The diagonal of an upper bound on the Hessian, if known, and that bound as a product.
  virtual bool curvature_bound(Out) const { return false; }
  virtual void apply_curvature_bound(In v, Out product) const;

  // False if this is shown not to be convex, spending about `products` gradients on it.
  virtual bool may_be_convex(Index /*products*/) const { return true; }

  // For Newton steps. The Hessian is matrix() if there is one. The envelope's is the derivative
  // of (t - prox(t)) / step, at x = prox(t). W comes with a diagonal of the right length.
  virtual MapPtr matrix() const { return nullptr; }
  virtual double matrix_factor() const { return 1; }
  virtual void hessian(In, Curvature& W) const { curvature_bound(W.diagonal); }
  virtual void envelope_hessian(In t, Step step, In x, Curvature& W) const;

  // For working sets: this operator on the coordinates `keep` (ascending) with the others at
  // zero, or null. Coordinates that can only leave zero together get their best score.
  virtual OperatorPtr restricted(const Indices&) const { return nullptr; }
  virtual void share_scores(Out) const {}

  virtual Facets facets() const { return {}; }

 protected:
  explicit Operator(Traits traits) : traits_(traits) {}

  // Records the length that an argument implies; -1 implies none.
  void fix_size(Index n);
  template <class... Params>
  void fix_sizes(const Params&... params) {
    (fix_size(params.size()), ...);
  }
  void need_size(Index n) { least_size_ = n; }
  void adopt_size(const Operator& other);
  // project_domain(), for an operator that is known only by its prox.
  void project_by_prox(In v, Out p) const;

 private:
  Traits traits_;
  Index size_ = -1, least_size_ = 0;
};

}  // namespace psplit
