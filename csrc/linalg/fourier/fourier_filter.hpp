// Multiplies the spectrum of a real C-ordered array: a transform, a product and the way back.
#pragma once

#include "linalg/fourier/fourier_axis.hpp"

namespace psplit {

class FourierFilter {
 public:
  // What lies beyond the array: the Fourier transform assumes the one, and the DCT-II the other.
  enum class Edges { periodic, mirrored };

  // How a symbol acts: as complex numbers, as their conjugates, or as real numbers.
  enum class Action { convolve, correlate, scale };

  FourierFilter(const Indices& shape, Edges edges);

  // Of apply().
  static double cost(const Indices& shape, Edges edges);

  // Symbols are in an order of the filter's own, and may hold a frequency twice.

  // For periodic edges: the symbol that convolves with a kernel of the array's shape.
  Vec spectrum(In kernel) const;

  // The symbol for Action::scale: the eigenvalues of the symmetric filter that is nearest to having
  // this response to an impulse at the middle, which is extent / 2 along each axis.
  Vec gains(In response) const;

  // x and y may be the same.
  void apply(In symbol, Action action, In x, Out y) const;

 private:
  struct Planes;

  Index symbol_size() const;
  Index rows() const;
  void analyse(In x, const Planes& planes) const;
  void synthesise(const Planes& planes, Out y) const;
  void along_middle(Index axis, bool inverse, const Planes& planes) const;
  void along_last(const Planes& planes, const double* symbol, Action action, double* record) const;

  Indices shape_;  // as given, without the axes of one point
  bool cosine_;
  bool doubled_;  // a lone mirrored line is followed by its image, and is then periodic
  std::vector<fourier::Axis> axes_;
  Index size_, plane_;  // the points that are transformed, and those at one place on the first axis
  Vec twist_;           // for a lone line, which is cut into rows: the twiddles between the axes
};

}  // namespace psplit
