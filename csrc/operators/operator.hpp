// The core of a function, set or monotone operator. Operators are immutable and may be
// shared between threads. What only some can do is in operators/interfaces.hpp.
#pragma once

#include "kernels/interfaces.hpp"
#include "kernels/loops.hpp"
#include "kernels/registry.hpp"

namespace psplit {

class Operator;
using OperatorPtr = std::shared_ptr<const Operator>;
using Operators = Registry<Operator>;

// The step of coordinate j is rho * metric[j]. Unless an operator has the trait
// `diagonal_steps`, it is only ever given a uniform metric, or one that `Congruent` allows.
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
  bool distance = false;        // a squared distance, whose gradient is a dual of its set
  bool nonnegative = false;     // never below zero
  bool separable = false;       // a sum over coordinates
  bool diagonal_steps = false;  // the prox takes a step per coordinate
  bool opaque = false;          // written by the user, so that little is known of it
  bool calls_python = false;
};

struct Conjugable;
struct Conic;
struct Domain;
struct Measurable;
struct Sparsifying;
struct Curved;
struct Exponential;
struct MatrixForm;
struct Hessian;
struct ProxJacobian;
struct Linearisable;
struct Restrictable;
struct Polyhedral;
struct Congruent;

class Operator : public Offering<Conjugable, Conic, Domain, Measurable, Sparsifying, Curved,
                                 Exponential, MatrixForm, Hessian, ProxJacobian, Linearisable,
                                 Restrictable, Polyhedral, Congruent> {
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

 private:
  Traits traits_;
  Index size_ = -1, least_size_ = 0;
};

template <class... Interfaces>
class OperatorWith : public Implements<Operator, Interfaces...> {
 protected:
  explicit OperatorWith(const Traits& traits) : Implements<Operator, Interfaces...>(traits) {}
};

}  // namespace psplit
