// Nonsmooth operators as sums of the few kinds of part for which Newton's method has a barrier.
#pragma once

#include "operators/interfaces.hpp"

namespace psplit {

// A function of r = map v - center.
struct ConicPart {
  enum class Kind {
    bounds,        // lower <= r <= upper
    positive,      // upper function(r), on r >= 0
    kinks,         // the greatest y r - smoothing y^2 / 2 for lower <= y <= upper, summed
    l1_ball,       // sum |r| <= upper
    max_norm,      // upper max |r|
    norms,         // sum over the groups of upper |r_g|
    l2_ball,       // |r| <= upper
    cone,          // |(r_1, r_2, ...)| <= r_0, from each start to the next
    exponential,   // y exp(x / y) <= z, for each triple
    power,         // x^upper y^(1 - upper) >= |z|, for each triple
    semidefinite,  // -upper log det of the symmetric part of r, or at upper = 0 its cone
  };
  Kind kind;
  Param lower = kZeros, upper = kZeros, center = kZeros;
  MapPtr map;
  Indices start, members;  // of the groups
  Param smoothing = kZeros;
  OperatorPtr function;
  double constant = 0;  // added to kinks

  bool is_cone() const {
    return kind == Kind::cone || kind == Kind::exponential || kind == Kind::power ||
           kind == Kind::semidefinite;
  }
  // Where each cone starts among so many rows, and then their end.
  Indices cone_starts(Index rows) const;
  bool is_set() const {
    return kind != Kind::kinks && kind != Kind::positive && kind != Kind::max_norm &&
           kind != Kind::norms && kind != Kind::semidefinite;
  }
};

struct Conic {
  virtual std::vector<ConicPart> conic_parts(Index n) const = 0;
  // Of a separable function, without making them.
  virtual Index count_parts() const { return 1; }
};

MapPtr first_differences(Index n);
MapPtr single_row(const Param& entries, Index n);

}  // namespace psplit
