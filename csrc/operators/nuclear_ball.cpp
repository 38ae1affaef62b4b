// The sum of the singular values is at most the radius.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/spectral.hpp"

namespace psplit {
namespace {

class NuclearBall final : public Implements<Spectral, Measurable, Conjugable> {
 public:
  NuclearBall(Index rows, Index cols, double radius)
      : Implements(Traits{.constraint = true, .nonnegative = true}, Of::singular_values, rows,
                   cols),
        radius_(radius),
        ball_(Operators::make("l1_ball", Arguments({radius}))) {}

  void prox(In t, Step, Out x) const override {
    const auto project = [this](Out s) {
      const Scratch before(length(s));
      copy(s, before);
      psplit::project_domain(*ball_, before, s);
    };
    transform(t, project, x);
  }

  Violation violation(In v) const override {
    Violation result{kInf, 0};
    transform(v, [&](Out s) { result = psplit::violation(*ball_, s); });
    return result;
  }

  void restrain(Out) const override {}

  double minorant(In y, In v) const override { return dot(y, v) - radius_ * spectral_norm(y); }

 private:
  double radius_;
  OperatorPtr ball_;  // of the singular values
};

const bool nuclear_ball_registered =
    Operators::add("nuclear_ball", [](const Arguments& a) -> OperatorPtr {
      return std::make_shared<NuclearBall>(a.count(0), a.count(1), a.number(2));
    });

}  // namespace
}  // namespace psplit
