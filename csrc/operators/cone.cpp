// |(v_1, v_2, ...)| <= v_0: the second-order cone.
#include "kernels/vector.hpp"
#include "operators/conic.hpp"

namespace psplit {
namespace {

class Cone final : public OperatorWith<ProxJacobian, Conjugable, Conic> {
 public:
  Cone() : OperatorWith({.constraint = true, .nonnegative = true}) { need_size(1); }

  void prox(In t, Step, Out x) const override {
    const double size = norm(t.subspan(1));
    if (size <= t[0]) return copy(t, x);
    if (size <= -t[0]) return fill(x, 0);
    const double height = (t[0] + size) / 2;
    each(length(t), [=, factor = height / size](Index j) { x[j] = factor * t[j]; });
    x[0] = height;
  }

  // On the surface it is free along the ray, rigid along the normal, and curved across both.
  void envelope_hessian(In t, Step step, In, Curvature& W) const override {
    const double size = norm(t.subspan(1));
    if (size <= std::abs(t[0])) return fill(W.diagonal, t[0] > 0 ? 0 : 1 / step[0]);
    const double across = (1 - t[0] / size) / 2, bump = std::sqrt((1 - across) / (2 * step[0]));
    fill(W.diagonal, across / step[0]);
    for (Index j = 0; j < length(t); ++j) {
      W.slides.add(j, j == 0 ? 1 : t[j] / size);
      W.bumps.add(j, j == 0 ? bump : -bump * t[j] / size);
    }
    W.slides.end_row();
    W.bumps.end_row();
  }

  void restrain(Out y) const override { project_on_polar(*this, y); }

  double minorant(In y, In v) const override { return dot(y, v); }

  std::vector<ConicPart> conic_parts(Index) const override { return {{ConicPart::Kind::cone}}; }
};

const bool cone_registered = Operators::add(
    "cone", [](const Arguments&) -> OperatorPtr { return std::make_shared<Cone>(); });

}  // namespace
}  // namespace psplit
