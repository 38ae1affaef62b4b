// Backward steps on the whole problem at once (the proximal method of multipliers), each solved
// by Newton's method on the active set.
//
// One backward step minimises, over x, the smooth terms, plus the Moreau envelope of each other
// term at G x + step * w, plus |x - z|^2 / (2 rho). Long steps make few of them enough, however
// sharp the angles between constraints.
#pragma once

#include "methods/method.hpp"
#include "methods/newton/newton_system.hpp"
#include "problem/block.hpp"
#include "problem/equilibration.hpp"

namespace psplit {

class Newton {
 public:
  Newton(const Problem& problem, const Scaling& scaling, Context& context);

  // Starts from a point, and returns the time of one step: infinite if that is too long.
  double start(const Point& point);

  Progress step();
  bool stuck() const { return stuck_; }

  In x() const { return x_; }
  double balance() const { return omega_ / metric_.max(); }
  void report(Point& point);
  void save(State& state) const;

 private:
  struct Piece {
    const Term& term;
    bool smooth;
    Param norms;  // the squared row norms of G
    Param rows;   // the step metric
    Vec a, da;    // G x, and G times the direction
    Vec t, p, y;  // (p, y) is on the graph; p = prox(t) unless smooth
    Vec w;
  };

  void evaluate_piece(Piece& piece, In a);
  void evaluate();
  void find_curvatures();
  bool find_direction();
  double line_search();
  void begin_backward_step();
  void stiffen(double boldness);
  Step step_of(const Piece& piece) const { return {1 / stiffness_, piece.rows}; }
  double proximity() const { return softness_; }  // 1 / rho

  const Problem& problem_;
  Context& context_;
  Param metric_;
  double curvature_;
  std::shared_ptr<NewtonSystem> system_;
  std::vector<Piece> pieces_;
  std::vector<Curvature> curvatures_;
  std::unique_ptr<Resolvent> last_prox_;
  Vec x_, z_, v_, gradient_, direction_, shift_;

  double omega_ = 1, first_omega_ = 1, stiffness_ = 1, softness_ = 1;
  double primal_ = 0, dual_ = 0, inner_ = 0;  // relative residuals
  double least_size_ = 0;                     // of x, for measuring: the solution may be zero
  double last_primal_ = kInf, best_ = kInf, products_cost_ = 0;
  Index inner_steps_ = 0, idle_rounds_ = 0;
  bool settled_ = false, stuck_ = false;
};

}  // namespace psplit
