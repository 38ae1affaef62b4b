// What couples the coordinates, in the forms that Newton steps on its multipliers need.
#pragma once

#include "systems/piecewise/nearly_separable.hpp"

namespace psplit {

// The multipliers are those of the factors, the rows and the balls, in that order. The problems of
// a stack share this for as long as they share their matrices.
struct Dualised {
  explicit Dualised(const NearlySeparable& model);

  bool is_of(const NearlySeparable& model) const {
    return H == model.H && matrix == model.parts.matrix;
  }
  bool is_dense() const { return !H->dense.empty(); }
  Dense by_rows() const { return {rows.data(), false, lines, n, n}; }
  Dense dense() const { return {H->dense.data(), false, n, n, n}; }

  std::shared_ptr<const SplitHessian> H;
  std::shared_ptr<const Vec> matrix;
  Index n, factors, lines, size;  // lines are factors and rows; size counts the balls too
  Index order;                    // padded, with room for one more
  Vec rows, columns;

  // A flat coordinate is held by a proximal term, which is part of its square.
  Vec squares, metric;  // the second is the curvature by which a coordinate is measured
  Indices flat;
  Vec lengths;  // the squared norm of each multiplier's row, in that metric
};

// The Hessian of the dual function in the multipliers, from the weights -dx/dt of the coordinates.
// The multipliers of a dense matrix are eliminated, by a factor of its free rows and columns.
class DualHessian {
 public:
  // `signs` has a row for each ball, and `misfit` is M (x - z) for a dense matrix. False if
  // rounding has made that indefinite.
  bool update(const std::shared_ptr<const Dualised>& dualised, In weights, In signs, In misfit);

  double operator()(Index r, Index s) const {
    return entries_[r * dualised_->order + s];
  }  // r <= s
  // What the misfit takes from the gradient.
  double correction(Index r) const { return (*this)(r, dualised_->size); }
  // For a dense matrix: how x moves with the multipliers.
  void find_move(In change, Out dx) const;

  double work = 0;

 private:
  void update_lines(In weights);
  bool eliminate_dense(In weights, In signs, In misfit);

  std::shared_ptr<const Dualised> dualised_;
  Vec entries_, weights_;  // and those that they were made from
  Indices free_;
  Vec factor_;
};

}  // namespace psplit
