// Extends a C-ordered array along each axis, a row at a time.
#pragma once

#include "kernels/parallel.hpp"

namespace psplit {

enum class Boundary { zero, wrap, reflect };

class Padding {
 public:
  // The boundary supplies `before` and `after` points, and zeros follow up to `padded`.
  struct Axis {
    Index extent, before, after, padded;
  };

  Padding(std::vector<Axis> axes, Boundary boundary);

  Index size() const { return axes_[0].padded * padded_stride_[0]; }  // of the padded array
  bool adds_nothing() const { return size() == axes_[0].extent * stride_[0]; }

  // The point of the array that point j of a padded axis repeats, or -1 for a zero.
  Index source(Index axis, Index j) const;

  // Only the given range of the padded first axis, on this thread.
  void pad_band(In x, Range band, Out padded) const { pad(0, band, x.data(), padded.data()); }

  void apply(In x, Out padded) const;
  void adjoint(In padded, Out x) const;  // adds the margins back to the points that they repeat

 private:
  struct Repeat {
    Index at, source;
  };

  void pad(Index axis, Range range, const double* x, double* padded) const;
  void fold(Index axis, Range range, const double* padded, double* x, bool add) const;

  std::vector<Axis> axes_;
  Boundary boundary_;
  Indices stride_, padded_stride_;
  std::vector<std::vector<Repeat>> repeats_;  // the margins of each axis, unless they are zero
};

}  // namespace psplit
