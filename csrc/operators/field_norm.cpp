// sum_j w_j |(v[j], v[m + j], v[2m + j], ...)| over the m points of a vector field. Behind a
// gradient map, this is isotropic total variation.
#include "kernels/vector.hpp"
#include "operators/conic.hpp"

namespace psplit {
namespace {

class FieldNorm final : public OperatorWith<ProxJacobian, Conjugable, Conic> {
 public:
  FieldNorm(Index components, Index points, Param weight)
      : OperatorWith({.nonnegative = true}),
        components_(components),
        points_(points),
        weight_(std::move(weight)) {
    require(weight_.uniform() || weight_.size() == points, "the weights do not match the points");
    fix_size(volume({components, points}));
  }

  double value(In v) const override {
    return with_components([&](auto count) {
      const auto term = [=, m = points_](Index j, double w) { return w * size_at(v, j, m, count); };
      return sum(points_, term, weight_);
    });
  }

  void prox(In t, Step step, Out x) const override {
    with_components([&](auto count) {
      const auto shrink = [=, m = points_, rho = step[0]](Index j, double w) {
        const double size = size_at(t, j, m, count);
        const double factor = size > rho * w ? 1 - rho * w / size : 0;
        for (Index c = 0; c < count; ++c) x[c * m + j] = factor * t[c * m + j];
      };
      each(points_, shrink, weight_);
    });
  }

  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    for (Index j = 0; j < points_; ++j) {
      const double size = size_at(x, j, points_, components_);
      for (Index k = j; k < length(x); k += points_) {
        W.diagonal[k] = weight_[j] > 0 ? 1 / (step[0] + size / weight_[j]) : 0;
        W.downdates.add(k, weight_[j] > 0 ? ratio(x[k], size) : 0);
      }
      W.downdates.end_row();
    }
  }

  void to_dual_domain(Out y) const override {
    with_components([&](auto count) {
      const auto shorten = [=, m = points_](Index j, double w) {
        const double size = size_at(y, j, m, count), factor = size > w ? w / size : 1;
        for (Index c = 0; c < count; ++c) y[c * m + j] *= factor;
      };
      each(points_, shorten, weight_);
    });
  }

  double minorant(In y, In v) const override { return dot(y, v); }

  std::vector<ConicPart> conic_parts(Index n) const override {
    ConicPart part{ConicPart::Kind::norms, 0.0, weight_, 0.0, nullptr, {0}};
    for (Index j = 0; j < points_; ++j) {
      for (Index k = j; k < n; k += points_) part.members.push_back(k);
      part.start.push_back(length(part.members));
    }
    return {std::move(part)};
  }

 private:
  // Images and volumes get loops of a fixed length, which vectorise across points.
  template <class Body>
  std::invoke_result_t<Body, Index> with_components(const Body& body) const {
    if (components_ == 2) return body(Lanes<2>{});
    if (components_ == 3) return body(Lanes<3>{});
    return body(components_);
  }

  static double size_at(In v, Index j, Index points, Index components) {
    double squares = 0;
    for (Index c = 0; c < components; ++c) squares += square(v[c * points + j]);
    return std::sqrt(squares);
  }

  Index components_, points_;
  Param weight_;
};

const bool field_norm_registered =
    Operators::add("field_norm", [](const Arguments& a) -> OperatorPtr {
      return std::make_shared<FieldNorm>(a.count(0), a.count(1), a.param(2));
    });

}  // namespace
}  // namespace psplit
