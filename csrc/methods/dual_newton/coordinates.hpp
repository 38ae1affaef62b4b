// The separable part of a Lagrangian: for each coordinate a square, kinks, bounds and perhaps a
// smooth curve. One pass minimises them all.
#pragma once

#include "systems/piecewise/nearly_separable.hpp"

namespace psplit {

class Coordinates {
 public:
  // `squares` has the curvature of each, and must outlive the problem. False if some bounds cross.
  bool read(const Problem& problem, const NearlySeparable& model, In squares);

  // With a slope t, and a price for each ball. The weights are -dx/dt.
  void minimise(In t, In prices, Out x, Out weights) const;

  Index balls() const { return length(centers_) / n_; }
  double size_in_ball(Index b, In x) const;
  void slope_in_ball(Index b, In x, Out signs) const;

  double cost() const;  // of minimise

 private:
  template <class T>
  auto row(T& rows, Index k) const {
    return std::span(rows).subspan(k * n_, n_);
  }
  void sort_knots(Index sorted);

  Index n_ = 1;
  In squares_;
  const Operator* curve_ = nullptr;
  Param steps_;  // the inverses of the squares
  Vec lower_, upper_;
  Vec knots_, slopes_;     // by rising knot: the slope before the first, and after each
  Vec levels_;             // the slope of the smooth part at each knot
  Vec centers_, members_;  // of each ball
};

}  // namespace psplit
