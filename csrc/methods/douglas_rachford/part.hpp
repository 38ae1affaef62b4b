// One part of graph form's second block: some terms, their copy z of G x, and their weight omega.
#pragma once

#include "methods/primal_dual_weight.hpp"
#include "methods/projective/quantised_steps.hpp"
#include "problem/equilibration.hpp"

namespace psplit {

class alignas(64) Part {
 public:
  // Its share of the sums of Algorithm 3, with the squared sizes that make the residuals relative.
  struct Sums {
    double phi = 0, u = 0, v = 0, x_size = 0, y_size = 0;
    void operator+=(const Sums& other);
  };
  struct Moved {
    double z = 0, w = 0;
  };

  // Setting up, in this order.
  Part(const Problem& problem, const BlockSpec& spec, In x, Context& context);
  void set_metric(const Scaling& scaling, bool per_row);
  double measure_curvature(bool known);
  void begin(double omega, bool sequential, bool accelerated);

  In z() const { return sequential_ ? block.x : z_; }
  double omega() const { return omega_; }

  // `on_graph` is the graph's new point. In sequence, that completes the iteration.
  void advance(In on_graph, double relaxation);
  void move(In on_graph, double tau);
  void advance_alone(double relaxation);  // as the only block, with the projection

  void make_exact();  // before a report, if the last step used a quantised copy

  Moved measure_move();  // since the last call
  // Follows that move, within `spread` of the common weight. Returns the factor of the change.
  double propose_weight(double common, double spread);
  void adopt_weight() { omega_ = proposed_; }
  void become_proven(bool sequential);  // gives up the momentum

  Block block;
  Sums sums;

 private:
  void set_steps();
  void forward_in_sequence(In on_graph, double relaxation);
  void backward_in_sequence(In on_graph, double relaxation);
  Separation step_forward(In z);
  Momentum* momentum() const;

  Context& context_;
  std::unique_ptr<QuantisedSteps> quantised_;
  std::unique_ptr<StepRule> rule_;
  Vec z_, z_mark_, w_mark_;
  std::optional<Param> weight_;  // of an L1 term that is alone
  Moved moved_;
  double omega_ = 1, proposed_ = 1, curvature_ = 0;
  bool sequential_ = false;
};

}  // namespace psplit
