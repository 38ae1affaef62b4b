// A symmetric matrix rounded to one byte for each entry of its lower triangle: a sixteenth of its
// size in float64, so that products need far less memory traffic.
#pragma once

#include "kernels/dense.hpp"
#include "kernels/pages.hpp"
#include "kernels/parallel.hpp"

namespace psplit {

class QuantisedMatrix {
 public:
  explicit QuantisedMatrix(const Dense& M);

  void multiply(In x, Out y) const;
  // For `count` vectors, stored one after another.
  void multiply_many(Index count, In X, Out Y) const;

 private:
  using Floats = std::span<float>;
  struct Group;

  std::int8_t* run(Index i, Index j) const;
  void round_bundle(const Dense& M, Index first, In inverse_roots, Floats scaled);
  template <int Width>
  void sweep(Index first, const float* u, float* v) const;
  template <int Width>
  void prepare(In X, Group& group) const;
  template <int Width>
  void sweep_many(Index top, std::span<const Group> groups, float* sums) const;
  double normalise(In x, Floats u) const;

  // Off the diagonal, M_ij is about root_i root_j unit_i byte_ij for j < i.
  Index n_, padded_;
  Vec diagonal_, roots_;
  std::vector<float> units_;
  Indices starts_;  // of each bundle of rows
  Pages<std::int8_t> bytes_;
};

}  // namespace psplit
