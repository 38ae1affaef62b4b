// A kernel slid over a padded C-ordered array, at each place where it fits whole:
// y[i] = sum_m kernel[m] padded[i + m], with i and m running over several axes.
#pragma once

#include "linops/linear_map.hpp"
#include "linops/padding.hpp"

namespace psplit {

struct Correlation {
  Indices shape, before, after;  // of the array, and of its margins
  Boundary boundary;
  Indices extent;  // of the kernel
  Vec kernel;

  Index axes() const { return length(shape); }
  Index padded(Index axis) const { return before[axis] + shape[axis] + after[axis]; }

  Indices places() const {
    Indices result;
    for (Index axis = 0; axis < axes(); ++axis) result.push_back(padded(axis) - extent[axis] + 1);
    return result;
  }

  Padding padding() const {
    std::vector<Padding::Axis> all;
    for (Index k = 0; k < axes(); ++k) all.push_back({shape[k], before[k], after[k], padded(k)});
    return {all, boundary};
  }
};

// The two ways to compute it.
MapPtr correlate_by_sliding(const Correlation&);
MapPtr correlate_by_transform(const Correlation&);
double cost_by_transform(const Correlation&);

// Steps through the points of a shape in C order. False, and back at the first, after the last.
inline bool next_point(Indices& point, const Indices& shape) {
  for (Index axis = length(shape) - 1; axis >= 0; point[axis--] = 0) {
    if (++point[axis] < shape[axis]) return true;
  }
  return false;
}

}  // namespace psplit
