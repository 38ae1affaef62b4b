// The matrix is symmetric and positive semidefinite.
#include "kernels/vector.hpp"
#include "operators/spectral_symmetric.hpp"

namespace psplit {
namespace {

class PsdCone final : public OfEigenvalues {
 public:
  explicit PsdCone(Index n) : OfEigenvalues({.constraint = true, .nonnegative = true}, n, 0) {}

  void to_dual_domain(Out y) const override { project_on_polar(*this, y); }

  double minorant(In y, In v) const override { return dot(y, v); }
};

const bool psd_cone_registered = Operators::add("psd_cone", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<PsdCone>(a.count(0));
});

}  // namespace
}  // namespace psplit
