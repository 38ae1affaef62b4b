// The primal-dual barrier of one conic part. Its slacks and multipliers are eliminated, so that to
// the system it is one more block: the next dual is dual + W (da - offset).
#pragma once

#include "operators/conic.hpp"
#include "systems/normal_system.hpp"

namespace psplit {

struct StepLengths {
  double primal, dual;
};

// What a direction is to do. It is linear in the first four.
struct Aim {
  double mu = 0;          // is added to each product of a slack and a multiplier
  double products = 1;    // the share of each that is removed
  double residuals = 1;   // likewise
  double correction = 0;  // the share of the second-order error that is made up for
  double longest = 2;     // no step beyond this will be taken
};

// The positive s with s - length^2 / s = c, which smooths max(c, 0).
inline double smoothed(double c, double length) {
  const double root = std::hypot(c, 2 * length);
  return c > 0 ? (c + root) / 2 : 2 * length * (length / (root - c));
}

// Each takes r, the argument of the part with its center subtracted.
class Barrier {
 public:
  virtual ~Barrier() = default;

  virtual double degree() const = 0;  // how many products of a slack and a multiplier there are
  virtual double value(In) const { return 0; }

  // The way from r to where a least-squares start should move it.
  virtual void anchor(In r, Out way) const = 0;
  // The sizes that the data give to the slack and the dual of each row. Both come as zeros.
  virtual void natural_sizes(In /*r*/, Out /*slack*/, Out /*dual*/) const {}
  // Goes to the point with products of mu that is nearest to (r, y). A slack and a multiplier that
  // are both zero there become the row's length, and mu over it.
  virtual void start(In r, In y, double mu, const Param& lengths) = 0;

  // A constraint may be off by `regularisation` times the change in its dual, which bounds W.
  virtual void linearise(In r, const Param& regularisation, Curvature& W) = 0;
  // Keeps the products of the direction, which are the second-order error of a full step.
  virtual void keep_second_order() = 0;
  virtual void aim(In r, const Aim& aim, SystemBlock& block) = 0;
  // Completes the direction. Returns the inverses of the longest steps that stay inside.
  virtual StepLengths follow(In r, const Aim& aim, const SystemBlock& block) = 0;
  // The inner product of the direction with the part's own residuals.
  virtual double resistance(In r) const = 0;

  virtual double products_after(StepLengths steps) const = 0;
  // Whether those steps leave every cone near enough to the central path at this mu.
  virtual bool is_central(StepLengths, double /*mu*/) const { return true; }
  virtual void move(StepLengths steps) = 0;

  virtual void duals(Out y) const = 0;
  // How far each row is from what its slacks say.
  virtual void residual(In r, Out off) const = 0;
};

std::unique_ptr<Barrier> make_bounds_barrier(const ConicPart& part, Index rows);
std::unique_ptr<Barrier> make_kinks_barrier(const ConicPart& part, Index rows);
std::unique_ptr<Barrier> make_positive_barrier(const ConicPart& part, Index rows);
std::unique_ptr<Barrier> make_cone_barrier(const ConicPart& part, Index rows);
std::unique_ptr<Barrier> make_triple_barrier(const ConicPart& part, Index rows);
std::unique_ptr<Barrier> make_semidefinite_barrier(const ConicPart& part, Index rows);

inline std::unique_ptr<Barrier> make_barrier(const ConicPart& part, Index rows) {
  using enum ConicPart::Kind;
  if (part.kind == bounds || part.kind == max_norm) return make_bounds_barrier(part, rows);
  if (part.kind == kinks || part.kind == l1_ball) return make_kinks_barrier(part, rows);
  if (part.kind == positive) return make_positive_barrier(part, rows);
  if (part.kind == exponential || part.kind == power) return make_triple_barrier(part, rows);
  if (part.kind == semidefinite) return make_semidefinite_barrier(part, rows);
  return make_cone_barrier(part, rows);
}

}  // namespace psplit
