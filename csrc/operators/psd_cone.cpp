// The matrix is symmetric and positive semidefinite.
#include "kernels/vector.hpp"
#include "operators/spectral.hpp"

namespace psplit {
namespace {

class PsdCone final : public Implements<Spectral, Conjugable> {
 public:
  explicit PsdCone(Index n)
      : Implements(Traits{.constraint = true, .nonnegative = true}, Of::eigenvalues, n, n) {}

  void prox(In t, Step, Out x) const override { transform(t, drop_negatives, x); }

  void restrain(Out y) const override { project_on_polar(*this, y); }

  double minorant(In y, In v) const override { return dot(y, v); }
};

const bool psd_cone_registered = Operators::add("psd_cone", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<PsdCone>(a.count(0));
});

}  // namespace
}  // namespace psplit
