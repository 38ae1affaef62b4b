// The matrix is symmetric and positive semidefinite.
#include "operators/spectral.hpp"

namespace psplit {
namespace {

class PsdCone final : public Spectral {
 public:
  explicit PsdCone(Index n)
      : Spectral({.constraint = true, .nonnegative = true}, Of::eigenvalues, n, n) {}

  void prox(In t, Step, Out x) const override { transform(t, drop_negatives, x); }
};

const bool psd_cone_registered = Operators::add("psd_cone", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<PsdCone>(a.count(0));
});

}  // namespace
}  // namespace psplit
