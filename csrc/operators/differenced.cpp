// A user's separable operator with second derivatives, which one difference gives for all its
// coordinates at once.
#include "operators/differenced.hpp"

#include "kernels/scalar.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

constexpr double kGradientStep = 1e-7;  // of an entry
constexpr double kLeastEntry = 1e-3;    // of the root mean square of all

// A kink is as wide as the prox moves a point, so the difference is short beside that.
constexpr double kProxStep = 1e-2, kLeastProxStep = 1e-11;

constexpr int kProbes = 4;
constexpr double kUnmoved = 1e-12;

class Differenced final : public OperatorWith<Domain, Curved, Hessian, ProxJacobian> {
 public:
  Differenced(OperatorPtr f, In near) : OperatorWith(f->traits()), f_(std::move(f)) {
    offer_as_does<Domain>(*f_);
    offer_only_if<Hessian>(traits().has_gradient), offer_only_if<Curved>(traits().has_gradient);
    offer_only_if<ProxJacobian>(!traits().has_gradient);
    if (!traits().has_gradient) return;
    Curvature W{Vec(near.size())};
    hessian(near, W);
    estimate_ = std::move(W.diagonal);
  }

  double value(In v) const override { return f_->value(v); }
  void gradient(In v, Out g) const override { f_->gradient(v, g); }
  void prox(In t, Step step, Out x) const override { f_->prox(t, step, x); }
  double cost(Index n) const override { return f_->cost(n); }
  void project_domain(In v, Out p) const override { psplit::project_domain(*f_, v, p); }

  bool curvature_bound(Out h) const override {
    copy(estimate_, h);
    return 2 * count_nonzero(h) > length(h);  // far from its data, a loss may be flat
  }

  void hessian(In v, Curvature& W) const override {
    const Scratch moved(length(v)), here(length(v)), there(length(v));
    const double least = kLeastEntry * norm(v) / std::sqrt(static_cast<double>(v.size()));
    for (Index j = 0; j < length(v); ++j)
      moved[j] = v[j] + kGradientStep * (std::abs(v[j]) + (least > 0 ? least : 1));
    f_->gradient(v, here), f_->gradient(moved, there);
    for (Index j = 0; j < length(v); ++j) {
      const double slope = (there[j] - here[j]) / (moved[j] - v[j]);
      W.diagonal[j] = std::isfinite(slope) ? greater(slope, 0) : 0;
    }
  }

  void envelope_hessian(In t, Step step, In x, Curvature& W) const override {
    const Scratch moved(length(t)), there(length(t));
    for (Index j = 0; j < length(t); ++j)
      moved[j] = t[j] + kProxStep * std::abs(t[j] - x[j]) + kLeastProxStep * std::abs(t[j]);
    f_->prox(moved, step, there);
    for (Index j = 0; j < length(t); ++j) {
      const double follows = moved[j] > t[j] ? (there[j] - x[j]) / (moved[j] - t[j]) : 0;
      W.diagonal[j] = clip(1 - follows, 0, 1) / step[j];
    }
  }

 private:
  OperatorPtr f_;
  Vec estimate_;  // of the curvature
};

// Whether moving some coordinates far leaves the output of all others as it was. They keep their
// signs, on which a domain may depend.
bool seems_separable(const Operator& f, In v, double rho) {
  const Index m = length(v);
  const auto apply = [&](In t, Out out) {
    f.traits().has_gradient ? f.gradient(t, out) : f.prox(t, {rho}, out);
  };
  const Scratch moved(m), here(m), there(m);
  apply(v, here);
  for (int probe = 0; probe < kProbes; ++probe) {
    const auto moves = [=](Index j) { return (evenly_spread(j << probe / 2) < 0.5) == probe % 2; };
    for (Index j = 0; j < m; ++j) moved[j] = moves(j) ? v[j] * (1.5 + evenly_spread(3 * j)) : v[j];
    apply(moved, there);
    for (Index j = 0; j < m; ++j) {
      if (!moves(j) && !(std::abs(there[j] - here[j]) <= kUnmoved * std::abs(here[j])))
        return false;
    }
  }
  return 2 * count_nonzero(v) > m;
}

}  // namespace

OperatorPtr with_differences(const OperatorPtr& f, In p, In y) {
  const Traits& traits = f->traits();
  if (!traits.opaque || !traits.potential || is_second_order(*f)) return nullptr;
  Vec t(p.begin(), p.end());
  const double rho = std::isnormal(norm(p) / norm(y)) ? norm(p) / norm(y) : 1;
  if (!traits.has_gradient) add_scaled(rho, y, t);
  return all_finite(t) && seems_separable(*f, t, rho) ? std::make_shared<Differenced>(f, p)
                                                      : nullptr;
}

}  // namespace psplit
