// The proximal method of multipliers, with each backward step solved by Newton's method. This is
// what its semismooth and its interior-point forms share.
//
// A smooth term enters as it is. Any other enters by its Moreau envelope, whose Newton steps guess
// the active set, or by a primal-dual barrier, which needs no guess. Either way it adds only a
// curvature to the system, which keeps the size of x and the structure of the maps.
#pragma once

#include "kernels/vector.hpp"
#include "methods/method.hpp"
#include "methods/multipliers/barrier.hpp"
#include "problem/equilibration.hpp"
#include "problem/resolvent.hpp"

namespace psplit {

class Multipliers : public Method {
 public:
  ~Multipliers() override;

  // A floor under the time of one step, from the sizes of the maps alone. Infinite if there are no
  // Newton steps for the task.
  static double least_step_cost(const Task& task, bool with_barriers);

  // Plans the steps of a method that expects to take so many, unless they are far from worth it.
  static Offer offer(std::unique_ptr<Multipliers> method, double steps, double worth);

  Progress step(double target) final;
  void current(Out x) final { copy(x_, x); }
  void report(Point& point) final;
  void save(State& state) const final;

 protected:
  Multipliers(const Task& task, const Start& start, bool with_barriers);
  virtual Progress advance() = 0;

  static constexpr double kLeastOmega = 1e-3;  // of the curvature
  static constexpr double kOmegaRange = 1e-6;  // of its first value

  // A term, or one conic part of it. Component i is block i of the system.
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
  void find_direction(double share = 1);
  double decrement(double& rigid) const;
  double line_search(double limit, double full = 1);
  void relax(double length, double dual_before);
  Vec start_duals(const Component& component) const;
  double size_of_x() const;
  double least_regularisation() const;
  bool is_dense() const { return system_->kind() == NormalSystem::Kind::dense; }
  bool is_smooth() const { return !has_envelopes_ && !has_barriers_; }
  bool is_rough() const { return sample_ < 1 || system_->kind() == NormalSystem::Kind::iterative; }
  bool guessing() const { return has_envelopes_ && !has_barriers_; }

  Step step_of(const Component& component) const { return {1 / penalty_, component.rows}; }

  const Problem& problem_;
  Context& context_;
  Param metric_;
  double curvature_;
  std::vector<Component> components_;
  std::shared_ptr<NormalSystem> system_;
  Vec x_, z_, v_, known_dual_, direction_, shift_;

  double omega_ = 1, first_omega_ = 1;  // the ratio of duals to points
  double penalty_ = 1;                  // of the envelopes
  double primal_regularisation_ = 0, dual_regularisation_, damping_;
  double sample_ = 1;  // the share of a tall map's rows that give their curvature
  double primal_ = 0, dual_ = 0, inner_ = 0;  // relative residuals
  double least_size_ = 0;                     // of x, for measuring: the solution may be zero
  double y_size_ = 0, objective_size_ = 0, parts_ = 0, decrement_ = 0;
  double products_cost_ = 0;
  Index steps_ = 0;
  bool has_barriers_ = false, has_cones_ = false, has_envelopes_ = false, stuck_ = false,
       diverges_ = false;
  std::optional<Point> start_;  // until the first step, unless that is the origin
  double start_residual_ = kInf;
  bool has_tried_start_ = false;

 private:
  double plan(double most, double most_setup, double steps);
  void balance_blocks(int rounds);
  void balance_duals(Point& point);
  bool restore_rows(In snapped, Out x);
  void report_certificates(Point& point);
  void term_dual(Index term, const std::function<In(Index)>& dual_of, Out y) const;

  std::unique_ptr<Resolvent> last_prox_;
  bool is_factored_ = false;
};

}  // namespace psplit
