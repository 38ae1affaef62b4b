// What products alone reveal about a symmetric matrix.
#pragma once

#include <functional>

#include "kernels/types.hpp"

namespace psplit {

using Product = std::function<void(In, Out)>;

// The extreme Ritz values after some Lanczos steps. They lie inside the true range.
struct Spectrum {
  double least, greatest;
};
Spectrum estimate_spectrum(Index n, const Product& product, Index steps);

}  // namespace psplit
