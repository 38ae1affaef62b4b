// The primal-dual barrier of one conic part. Its slacks and multipliers are eliminated, so that to
// the system it is one more block: the next dual is dual + W (da - offset).
#pragma once

#include "operators/conic.hpp"
#include "systems/normal_system.hpp"

namespace psplit {

struct StepLengths {
  double primal, dual;
};

// Each takes r, the argument of the part with its center subtracted.
class Barrier {
 public:
  virtual ~Barrier() = default;

  virtual double degree() const = 0;  // how many products of a slack and a multiplier there are
  virtual double value(In) const { return 0; }

  // The way from r to where a least-squares start should move it.
  virtual void anchor(In r, Out way) const = 0;
  // Makes every product mu. A slack that has no natural size gets at least its row's length.
  virtual void start(In r, double mu, const Param& lengths) = 0;

  // A constraint may be off by `regularisation` times the change in its dual, which bounds W.
  virtual void linearise(In r, const Param& regularisation, Curvature& W) = 0;
  // Aims at products of mu, less `correction` times those of the last direction.
  virtual void aim(In r, double mu, double correction, SystemBlock& block) = 0;
  // Completes the direction. Returns the inverses of the longest steps that stay inside.
  virtual StepLengths follow(In r, const SystemBlock& block) = 0;

  virtual double products_after(StepLengths steps) const = 0;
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

inline std::unique_ptr<Barrier> make_barrier(const ConicPart& part, Index rows) {
  using enum ConicPart::Kind;
  if (part.kind == bounds || part.kind == max_norm) return make_bounds_barrier(part, rows);
  if (part.kind == kinks || part.kind == l1_ball) return make_kinks_barrier(part, rows);
  if (part.kind == positive) return make_positive_barrier(part, rows);
  if (part.kind == exponential || part.kind == power) return make_triple_barrier(part, rows);
  return make_cone_barrier(part, rows);
}

}  // namespace psplit
