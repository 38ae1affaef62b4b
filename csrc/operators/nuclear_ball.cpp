// The sum of the singular values is at most the radius.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/spectral.hpp"

namespace psplit {
namespace {

class NuclearBall final : public Implements<Spectral, Measurable> {
 public:
  NuclearBall(Index rows, Index cols, OperatorPtr l1_ball)
      : Implements(Traits{.constraint = true, .nonnegative = true}, Of::singular_values, rows,
                   cols),
        ball_(std::move(l1_ball)) {
    require(ball_->accepts(std::min(rows, cols)), "the ball does not match the shape");
  }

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

 private:
  OperatorPtr ball_;
};

const bool nuclear_ball_registered =
    Operators::add("nuclear_ball", [](const Arguments& a) -> OperatorPtr {
      return std::make_shared<NuclearBall>(a.count(0), a.count(1), a.get<OperatorPtr>(2));
    });

}  // namespace
}  // namespace psplit
