// The sum of the singular values is at most the radius.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/spectral_singular.hpp"

namespace psplit {
namespace {

class NuclearBall final : public Implements<OfSingularValues, Measurable> {
 public:
  NuclearBall(Index rows, Index cols, double radius)
      : Implements(Traits{.constraint = true, .nonnegative = true}, rows, cols),
        radius_(radius),
        ball_(Operators::make("l1_ball", Arguments({radius}))),
        project_([this](In s, Out lowered) {
          psplit::project_domain(*ball_, s, lowered);
          return s[0] - lowered[0];
        }) {}

  void prox(In t, Step, Out x) const override { shrink_singular_values(matrix(t), project_, x); }

  ShrinkRule rule(double) const override { return project_; }

  Violation violation(In v) const override {
    if (!all_finite(v)) return {kInf, 0};
    const Scratch s(rank());
    singular_values(matrix(v), s);
    return psplit::violation(*ball_, s);
  }

  void to_dual_domain(Out) const override {}

  double minorant(In y, In v) const override {
    return dot(y, v) - radius_ * spectral_norm(matrix(y));
  }

 private:
  double radius_;
  OperatorPtr ball_;  // of the singular values
  ShrinkRule project_;
};

const bool nuclear_ball_registered =
    Operators::add("nuclear_ball", [](const Arguments& a) -> OperatorPtr {
      return std::make_shared<NuclearBall>(a.count(0), a.count(1), a.number(2));
    });

}  // namespace
}  // namespace psplit
