// |(v_1, v_2, ...)| <= v_0: the second-order cone, or several of one size in a row.
#include "kernels/vector.hpp"
#include "operators/conic.hpp"

namespace psplit {
namespace {

class Cone final : public OperatorWith<ProxJacobian, Conjugable, Conic> {
 public:
  explicit Cone(Index count)
      : OperatorWith({.constraint = true, .nonnegative = true}), count_(count) {
    require(count > 0, "there is no cone");
    need_size(count);
  }

  void prox(In t, Step, Out x) const override {
    for (Index k = 0; k < count_; ++k) {
      const Range own = shard(length(t), count_, k);
      project(t.subspan(own.begin, own.size()), x.subspan(own.begin, own.size()));
    }
  }

  void envelope_hessian(In t, Step step, In, Curvature& W) const override {
    for (Index k = 0; k < count_; ++k) {
      const Range own = shard(length(t), count_, k);
      add_curvature(t.subspan(own.begin, own.size()), own.begin, step[0], W);
    }
  }

  void to_dual_domain(Out y) const override { project_on_polar(*this, y); }

  double minorant(In y, In v) const override { return dot(y, v); }

  std::vector<ConicPart> conic_parts(Index n) const override {
    ConicPart part{ConicPart::Kind::cone};
    for (Index k = 0; k <= count_; ++k) part.start.push_back(shard(n, count_, k).begin);
    return {std::move(part)};
  }

 private:
  static void project(In t, Out x) {
    const double size = norm(t.subspan(1));
    if (size <= t[0]) return copy(t, x);
    if (size <= -t[0]) return fill(x, 0);
    const double height = (t[0] + size) / 2;
    each(length(t), [=, factor = height / size](Index j) { x[j] = factor * t[j]; });
    x[0] = height;
  }

  // On the surface it is free along the ray, rigid along the normal, and curved across both.
  static void add_curvature(In t, Index first, double step, Curvature& W) {
    const double size = norm(t.subspan(1));
    const Out diagonal = Out(W.diagonal).subspan(first, t.size());
    if (size <= std::abs(t[0])) return fill(diagonal, t[0] > 0 ? 0 : 1 / step);
    const double across = (1 - t[0] / size) / 2, update = std::sqrt((1 - across) / (2 * step));
    fill(diagonal, across / step);
    for (Index j = 0; j < length(t); ++j) {
      W.downdates.add(first + j, j == 0 ? 1 : t[j] / size);
      W.updates.add(first + j, j == 0 ? update : -update * t[j] / size);
    }
    W.downdates.end_row();
    W.updates.end_row();
  }

  Index count_;
};

const bool cone_registered = Operators::add(
    "cone", [](const Arguments& a) -> OperatorPtr { return std::make_shared<Cone>(a.count(0)); });

}  // namespace
}  // namespace psplit
