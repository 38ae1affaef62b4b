// The proximal method of multipliers, with each backward step solved by Newton's method.
//
// A smooth term enters as it is. Any other enters by its Moreau envelope, whose Newton steps guess
// the active set, or by a primal-dual barrier, which needs no guess. Either way it adds only a
// curvature to the system, which keeps the size of x and the structure of the maps.
#pragma once

#include "methods/method.hpp"
#include "methods/multipliers/barrier.hpp"
#include "problem/equilibration.hpp"
#include "problem/resolvent.hpp"

namespace psplit {

class Newton {
 public:
  static constexpr double kExpectedSteps = 15;

  struct Strategy {
    bool barrier;     // for the terms that have one
    bool dense_only;  // a dense factor resolves weaker directions than a sparse one
  };

  Newton(const Problem& problem, const Scaling& scaling, const Point& start, Strategy strategy,
         Context& context);

  // A floor under the time of one step, from the sizes of the maps alone.
  static double least_step_cost(const Problem& problem);

  // The time of one step, or infinity if that is over `most`, or if finding out would cost over
  // `most_setup`. Call it once, before the first.
  double plan(double most, double most_setup);
  bool is_dense() const { return system_->kind() == NormalSystem::Kind::dense; }

  Progress step();
  bool stuck() const { return stuck_; }

  In x() const { return x_; }
  void report(Point& point);
  void save(State& state) const;

 private:
  static constexpr double kLeastOmega = 1e-3;  // of the curvature
  static constexpr double kOmegaRange = 1e-6;  // of its first value

  // A term, or one conic part of it. Piece i is block i of the system.
  struct Component {
    enum class Kind { affine, smooth, envelope, barrier };

    Index term;
    const Operator& op;
    Kind kind;
    Param norms;  // the squared row norms of the map
    Vec a, y;     // the argument, less any center, and the dual

    Param rows;   // an envelope's step metric
    Vec t, p, w;  // p = prox(t), with t = a + step w
    Vec moved;    // a smooth term's argument, once the duals are balanced
    Vec bound;    // on a smooth term's curvature

    std::unique_ptr<Barrier> barrier;
    MapPtr inner;
    Param center;
    bool steep = false;  // its slope is unbounded at the edge of its domain
    double weight = 1;   // of its barrier

    bool is_nonlinear() const { return kind == Kind::smooth || kind == Kind::envelope; }
  };

  void add_components(Index term, bool barrier, const Point& start,
                      std::vector<SystemBlock>& blocks);
  void set_scales(const Point& start);
  void evaluate_component(const Component& component, In a, Out t, Out p, Out y) const;
  void evaluate(double moved = std::nan(""));
  void find_curvatures();
  bool factor();
  void find_direction();
  double decrement(double& rigid) const;
  double line_search(double limit);
  void relax(double length, double dual_before);
  double size_of_x() const;
  double firm_omega(double least) const;
  double least_regularisation() const;
  bool is_smooth() const { return !has_envelopes_ && !has_barriers_; }
  bool is_rough() const { return sample_ < 1 || system_->kind() == NormalSystem::Kind::iterative; }
  bool guessing() const { return has_envelopes_ && !has_barriers_; }

  // newton_report.cpp
  void balance_duals();
  void term_dual(Index term, const std::function<In(Index)>& dual_of, Out y) const;

  // newton_envelopes.cpp
  Progress envelope_step();
  void begin_backward_step();
  void raise_penalty(double boldness);
  Step step_of(const Component& component) const { return {1 / penalty_, component.rows}; }

  // newton_barrier.cpp
  Progress barrier_step();
  void weigh_barriers();
  bool enter_barriers();
  bool factor_soundly();
  StepLengths aim_barriers(double mu, double correction);
  double residual_of_regularisation() const;
  double products_after(StepLengths steps) const;

  const Problem& problem_;
  Context& context_;
  Param metric_;
  double curvature_;
  Strategy strategy_;
  std::vector<Component> components_;
  std::optional<NormalSystem> system_;
  std::unique_ptr<Resolvent> last_prox_;
  std::vector<Curvature> factored_;
  Vec x_, z_, v_, known_dual_, direction_, shift_, factored_shift_;

  double omega_ = 1, first_omega_ = 1;              // the ratio of duals to points
  double penalty_ = 1, primal_regularisation_ = 0;  // of the envelopes, and of the proximal term
  double damping_, dual_regularisation_;
  double sample_ = 1;  // the share of a tall map's rows that give their curvature
  double primal_ = 0, dual_ = 0, inner_ = 0;  // relative residuals
  double least_size_ = 0;                     // of x, for measuring: the solution may be zero
  double y_size_ = 0, objective_size_ = 0, parts_ = 0, decrement_ = 0, degree_ = 0;
  double last_primal_ = kInf, best_ = kInf, least_products_ = kInf, products_cost_ = 0;
  Index steps_ = 0, inner_steps_ = 0, idle_rounds_ = 0;
  bool has_barriers_ = false, has_cones_ = false, has_envelopes_ = false, settled_ = false,
       stuck_ = false;
};

}  // namespace psplit
