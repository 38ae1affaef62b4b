// f*(v) = sup_x <v, x> - f(x), from the prox of f alone.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linops/symmetric.hpp"
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

// The steps of the search for the supremum span any likely units.
constexpr double kFirstAscent = 1e-20, kLastAscent = 1e40, kAscentGrowth = 10;
constexpr double kSlopeMatch = 1e-10;  // of |v|
constexpr double kOriginSize = 1e-30;  // of the largest miss, which stands in for |v| = 0

class Conjugate final : public OperatorWith<Domain, ProxJacobian, Linearisable, Conjugable> {
 public:
  Conjugate(OperatorPtr f, bool nonnegative)
      : OperatorWith({.has_value = f->traits().has_value,
                      .nonnegative = nonnegative,
                      .separable = f->traits().separable,
                      .opaque = f->traits().opaque,
                      .calls_python = f->traits().calls_python}),
        f_(std::move(f)) {
    adopt_size(*f_);
    offer_only_if<Conjugable>(!f_->traits().opaque);
    offer_only_if<ProxJacobian>(is_second_order(*f_) && f_->traits().separable);
    offer_only_if<Linearisable>(f_->traits().has_gradient ? matrix_of(*f_) != nullptr
                                                          : is_differentiable(*f_));
  }

  double value(In v) const override {
    const auto* known = f_->as<Conjugable>();
    if (!known) return value_by_ascent(v);
    const Scratch inside(length(v)), zeros(length(v));
    copy(v, inside);
    fill(zeros, 0);
    known->to_dual_domain(inside);
    return distance(v, inside) <= kSlopeMatch * norm(v) ? -known->minorant(inside, zeros) : kInf;
  }

  // Proximal steps of growing length towards the supremum. Each x attains it for a slope that
  // is |change| / step away from v; if that never vanishes, v is outside the domain.
  double value_by_ascent(In v) const {
    const Scratch x(length(v)), t(length(v)), next(length(v));
    double size = norm(v);
    const bool at_origin = size == 0;
    fill(x, 0);
    for (double rho = kFirstAscent; rho < kLastAscent; rho *= kAscentGrowth) {
      copy(x, t);
      add_scaled(rho, v, t);
      f_->prox(t, {rho}, next);
      const double miss = (distance(next, x) + kEps * norm(next)) / rho;
      copy(next, x);
      if (at_origin) size = std::max(size, kOriginSize * miss);
      if (miss <= kSlopeMatch * size) return value_given_gradient(v, x);
    }
    return kInf;
  }

  double value_given_gradient(In v, In x) const override {
    if (const double known = f_->as<Conjugable>() ? value(v) : kInf; known < kInf) return known;
    const Scratch inside(length(v));
    psplit::project_domain(*f_, x, inside);
    return dot(v, inside) - f_->value(inside);
  }

  // Moreau's identity.
  void prox(In t, Step step, Out x) const override {
    const Scratch scaled(length(t));
    inner_prox(t, step[0], scaled, x);
    each(length(t), [=, s = scaled.view(), rho = step[0]](Index j) { x[j] = rho * (s[j] - x[j]); });
  }

  double cost(Index n) const override { return 2 * f_->cost(n); }

  void project_domain(In v, Out p) const override {
    if (!f_->as<Conjugable>() || !traits().separable) return project_by_prox(*this, v, p);
    copy(v, p);
    f_->as<Conjugable>()->to_dual_domain(p);
  }

  // For separable f: the derivatives of the two proxes add up to one.
  void envelope_hessian(In t, Step step, In, Curvature& W) const override {
    const Scratch scaled(length(t)), x(length(t));
    const double rho = step[0];
    const bool smooth = f_->traits().has_gradient;
    inner_prox(t, rho, scaled, x);
    smooth ? psplit::hessian(*f_, x, W)
           : f_->as<ProxJacobian>()->envelope_hessian(scaled, {1 / rho}, x, W);
    for (double& h : W.diagonal) h = smooth ? 1 / (rho + h) : greater(1 - h / rho, 0) / rho;
  }

  Product linearised(In t, double rho, bool) const override {
    if (const MapPtr P = matrix_of(*f_)) {
      const double c = matrix_factor(*f_);
      return [=, shift = Vec(t.size(), rho / c)](In v, Out product) {
        solve_shifted(*P, shift, v, product), scale(1 / c, product);
      };
    }
    Vec scaled(t.begin(), t.end());
    scale(1 / rho, scaled);
    return [rho, inner = psplit::linearised(*f_, scaled, 1 / rho, false)](In v, Out product) {
      inner(v, product);
      each(length(v), [=](Index j) { product[j] = (v[j] - product[j] / rho) / rho; });
    };
  }

  void to_dual_domain(Out y) const override {
    const Scratch given(length(y));
    copy(y, given);
    psplit::project_domain(*f_, given, y);
  }

  double minorant(In y, In v) const override { return dot(y, v) - f_->value(y); }

 private:
  void inner_prox(In t, double rho, Out scaled, Out x) const {
    each(length(t), [=](Index j) { scaled[j] = t[j] / rho; });
    f_->prox(scaled, {1 / rho}, x);
  }

  OperatorPtr f_;
};

const bool conjugate_registered =
    Operators::add("conjugate", [](const Arguments& a) -> OperatorPtr {
      return std::make_shared<Conjugate>(a.get<OperatorPtr>(0), a.number(1) != 0);
    });

}  // namespace
}  // namespace psplit
