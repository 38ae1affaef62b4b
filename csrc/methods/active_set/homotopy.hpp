// Exact Newton steps on a piecewise quadratic problem, along Katzenelson's path.
//
// Each unknown z_i and its equation's value g_i stay on their subdifferential: either z_i is held
// at a corner and g_i moves, or z_i is free and g_i is fixed. A Newton step removes the residual K
// z + c - g. It is cut short where a pair reaches the end of its piece, and that pair pivots onto
// the next. Any start will do, so the answer to one problem of a stack starts the next.
#pragma once

#include "methods/active_set/free_inverse.hpp"
#include "systems/piecewise/piecewise_qp.hpp"

namespace psplit {

class Homotopy {
 public:
  enum class End { arrived, lost, paused };  // lost: along a ray, or to rounding

  // The work from a start with so many of its variables not at zero.
  static double expected_work(Index n, Index rows, Index nonzeros);

  // From x, or from the corners nearest the origin if that is empty.
  void start(const PiecewiseQp& qp, In slope, In x) { begin(qp, slope, x, false); }
  // From the last answer, of which there must be one.
  void resume(const PiecewiseQp& qp, In slope);
  // Pauses once the work or the steps since the start have reached a limit.
  End follow(double most_work = kInf, Index most_steps = std::numeric_limits<Index>::max());

  bool has_answer() const { return arrived_; }
  In answer();  // x and then the multipliers, as they stand
  Index steps() const { return steps_; }
  double work() const { return work_; }

 private:
  struct Block {
    double step;
    Index unknown;  // -1 for none
  };

  void begin(const PiecewiseQp& qp, In slope, In x, bool resumes);
  void begin_at(In x);
  void spread_inside();
  void free_at_start(Index i);
  void reseat(Index i);
  End follow_path(double most_work, Index most_steps);
  double find_residual();
  void write_answer();

  double sign(Index i) const { return i < kkt_->n ? -1 : 1; }  // of g beside the slope
  void hold(Index i, double z);
  void release(Index i, double z, bool upward);
  void cross(Index i, bool rising);
  bool pivot(Index i, bool rising);
  bool slide(Index i, bool upward);
  void add_product(Out sum);
  Block first_block(double longest, double noise) const;

  std::shared_ptr<const Kkt> kkt_;
  Subdifferentials::View subdiffs_{};
  FreeInverse inverse_;
  std::vector<char> is_free_;
  // Of each pair: the one that moves, the ends of its piece and its rate, and the one that does
  // not.
  Vec moving_, low_, high_, rate_, fixed_;
  Vec z_, product_;  // the unknowns when K was last applied to them, and the result
  Vec slope_, residual_, way_, picked_, answer_;
  Indices order_;
  double parts_ = 0;  // the sum of |z_|; negative if the product is of another matrix
  double work_ = 0;
  Index steps_ = 0, paths_ = 0, inversions_ = 0;
  bool arrived_ = false;
  bool is_singular_ = false;  // the free unknowns have no inverse, so no step can follow
};

}  // namespace psplit
