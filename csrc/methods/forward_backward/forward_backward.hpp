// With one block and alpha -> 0, z drops out of the iteration and nothing is left to project
// (Section 4 of the paper). What remains is forward-backward splitting, here with momentum.
#pragma once

#include "methods/forward_backward/quantised_steps.hpp"
#include "methods/method.hpp"
#include "problem/equilibration.hpp"

namespace psplit {

class ForwardBackward final : public Method {
 public:
  ForwardBackward(const Problem& problem, const Scaling& scaling, const Start& start,
                  Context& context);

  std::string_view name() const override { return "forward-backward"; }
  Progress step(double target) override;
  void current(Out x) override;
  void report(Point& point) override;
  void save(State& state) const override;
  double steps(Out rho) const override;
  Request upcoming() override;

  const Scaling& scaling() const { return scaling_; }
  In x() const { return block_.x; }
  double rho() const { return block_.rho; }
  double cost() const { return block_.cost(); }

  // Frees what is only of use while x is dense.
  void rest();
  // Carries on from elsewhere.
  void move_to(In x, double rho);

  // The point that a plain step would reach, without evaluating it, and the residual it implies.
  double look_ahead(Out next);

 private:
  void begin();
  bool advance(bool together);
  bool conclude();
  void make_exact();
  double relative(double residual, double x_size, double b_size) const;
  void guard(double residual);

  Context& context_;
  Block block_;
  Scaling scaling_;
  std::optional<Momentum> momentum_;
  QuantisedSteps quantised_;

  enum class Asked { nothing, first, trial, anchor } asked_ = Asked::nothing;  // of other solves
  bool begun_ = false, on_graph_ = false, exact_ = true;
  double dual_ = 1, best_ = kInf;
  Index requests_ = 0, iteration_ = 0, best_iteration_ = 0;
};

}  // namespace psplit
