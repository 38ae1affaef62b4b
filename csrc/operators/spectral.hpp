// What functions of a matrix's spectrum share: the form of their second derivatives.
#pragma once

#include "operators/interfaces.hpp"

namespace psplit {

// There is about one dense update for each entry, so a Newton step costs the cube of their number.
inline constexpr Index kMostCurvedEntries = 1100;

// Adds the update along * u v' + across * p q', for a matrix stored by rows.
inline void add_matrix_update(double along, In u, In v, double across, In p, In q, Curvature& W) {
  for (Index i = 0; i < length(u); ++i) {
    for (Index j = 0; j < length(v); ++j)
      W.updates.add(i * length(v) + j, along * u[i] * v[j] + across * p[i] * q[j]);
  }
  W.updates.end_row();
}

}  // namespace psplit
