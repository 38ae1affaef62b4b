// c f(v), for c > 0.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/conic.hpp"

namespace psplit {
namespace {

class Scaled final : public OperatorWith<Domain, Measurable, Sparsifying, Curved, Exponential,
                                         MatrixForm, Hessian, ProxJacobian, Linearisable,
                                         Restrictable, Polyhedral, Conjugable, Conic, Congruent> {
 public:
  Scaled(double c, OperatorPtr f) : OperatorWith(f->traits()), c_(c), f_(std::move(f)) {
    require(c > 0, "the factor is not positive");
    adopt_size(*f_);
    offer_as_does<Domain, Measurable, Sparsifying, Curved, Exponential, MatrixForm, Hessian,
                  ProxJacobian, Linearisable, Restrictable, Polyhedral, Conjugable, Conic,
                  Congruent>(*f_);
  }

  double value(In v) const override { return c_ * f_->value(v); }
  void prox(In t, Step step, Out x) const override { f_->prox(t, {c_ * step.rho, step.metric}, x); }
  double cost(Index n) const override { return f_->cost(n); }
  void project_domain(In v, Out p) const override { psplit::project_domain(*f_, v, p); }
  OperatorPtr closure() const override { return f_->as<Domain>()->closure(); }
  Violation violation(In v) const override { return psplit::violation(*f_, v); }
  void snap(In p, In y, Out v) const override { f_->as<Sparsifying>()->snap(p, y, v); }
  bool may_be_convex(Index products) const override { return psplit::may_be_convex(*f_, products); }
  MapPtr matrix() const override { return matrix_of(*f_); }
  double matrix_factor() const override { return c_ * psplit::matrix_factor(*f_); }
  void remove_offset(Out v) const override { f_->as<MatrixForm>()->remove_offset(v); }
  void typical_argument(Out v) const override { f_->as<Exponential>()->typical_argument(v); }
  void share_scores(Out score) const override { f_->as<Restrictable>()->share_scores(score); }
  void mark_needed(Out marks) const override { f_->as<Restrictable>()->mark_needed(marks); }

  double value_given_gradient(In v, In g) const override {
    const Scratch own(length(g));
    copy(g, own);
    scale(1 / c_, own);
    return c_ * f_->value_given_gradient(v, own);
  }

  void gradient(In v, Out g) const override {
    f_->gradient(v, g);
    scale(c_, g);
  }

  bool curvature_bound(Out h) const override {
    if (!psplit::curvature_bound(*f_, h)) return false;
    scale(c_, h);
    return true;
  }

  void apply_curvature_bound(In v, Out product) const override {
    psplit::apply_curvature_bound(*f_, v, product);
    scale(c_, product);
  }

  void hessian(In v, Curvature& W) const override {
    psplit::hessian(*f_, v, W);
    stiffen(W);
  }

  Product linearised(In t, double step, bool transposed) const override {
    return [c = c_, own = f_->as<Linearisable>()->linearised(t, c_ * step, transposed)](
               In v, Out product) { own(v, product), scale(c, product); };
  }

  Index dense_updates() const override { return psplit::dense_updates(*f_); }

  void envelope_hessian(In t, Step step, In x, Curvature& W) const override {
    f_->as<ProxJacobian>()->envelope_hessian(t, {c_ * step.rho, step.metric}, x, W);
    stiffen(W);
  }

  OperatorPtr restricted(const Indices& keep) const override {
    const OperatorPtr part = psplit::restricted(*f_, keep);
    return part ? std::make_shared<Scaled>(c_, part) : nullptr;
  }

  Facets facets() const override {
    Facets own = facets_of(*f_);
    if (own.weight) own.weight = own.weight->times(c_);
    return own;
  }

  void to_dual_domain(Out y) const override {
    scale(1 / c_, y);
    f_->as<Conjugable>()->to_dual_domain(y);
    scale(c_, y);
  }

  double minorant(In y, In v) const override {
    const Scratch own(length(y));
    copy(y, own);
    scale(1 / c_, own);
    f_->as<Conjugable>()->to_dual_domain(
        own);  // the division may have rounded it out of the domain
    return c_ * f_->as<Conjugable>()->minorant(own, v);
  }

  Index count_parts() const override { return f_->as<Conic>()->count_parts(); }

  std::vector<ConicPart> conic_parts(Index n) const override {
    std::vector<ConicPart> parts = f_->as<Conic>()->conic_parts(n);
    for (ConicPart& part : parts) {
      if (part.is_set()) continue;
      part.lower = part.lower.times(c_);
      part.upper = part.upper.times(c_);
      part.constant *= c_;
      part.smoothing = part.smoothing.times(1 / c_);
    }
    return parts;
  }

 private:
  void stiffen(Curvature& W) const {
    scale(c_, W.diagonal);
    scale(std::sqrt(c_), W.updates.value);
    scale(c_, W.damping);
  }

  double c_;
  OperatorPtr f_;
};

const bool scaled_registered = Operators::add("scaled", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Scaled>(a.number(0), a.get<OperatorPtr>(1));
});

}  // namespace
}  // namespace psplit
