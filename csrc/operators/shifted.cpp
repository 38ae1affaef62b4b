// f(v - c).
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/conic.hpp"

namespace psplit {
namespace {

class Shifted final : public OperatorWith<Domain, Measurable, Curved, Exponential, MatrixForm,
                                          Hessian, ProxJacobian, Linearisable, Conjugable, Conic,
                                          Congruent, Polyhedral, Restrictable> {
 public:
  Shifted(Param c, OperatorPtr f) : OperatorWith(f->traits()), c_(std::move(c)), f_(std::move(f)) {
    adopt_size(*f_);
    offer_as_does<Domain, Curved, Exponential, MatrixForm, Hessian, ProxJacobian, Linearisable,
                  Conjugable, Conic, Congruent, Restrictable>(*f_);
    offer_only_if<Measurable>(!has_full_domain(*f_));
    offer_only_if<Polyhedral>(f_->as<Polyhedral>() && !c_.uniform());
    fix_sizes(c_);
    require(c_.uniform() || f_->accepts(c_.size()), "the offset has the wrong length");
  }

  double value(In v) const override { return f_->value(Moved(v, c_)); }
  double value_given_gradient(In v, In g) const override {
    return f_->value_given_gradient(Moved(v, c_), g);
  }
  void gradient(In v, Out g) const override { f_->gradient(Moved(v, c_), g); }
  void hessian(In v, Curvature& W) const override { psplit::hessian(*f_, Moved(v, c_), W); }
  double cost(Index n) const override { return f_->cost(n); }
  bool curvature_bound(Out h) const override { return psplit::curvature_bound(*f_, h); }
  void apply_curvature_bound(In v, Out product) const override {
    psplit::apply_curvature_bound(*f_, v, product);
  }
  bool may_be_convex(Index products) const override { return psplit::may_be_convex(*f_, products); }
  MapPtr matrix() const override { return matrix_of(*f_); }
  double matrix_factor() const override { return psplit::matrix_factor(*f_); }

  void remove_offset(Out v) const override {
    copy(Moved(v, c_), v);
    f_->as<MatrixForm>()->remove_offset(v);
  }

  void typical_argument(Out v) const override {
    f_->as<Exponential>()->typical_argument(v);
    move_back(v);
  }

  void prox(In t, Step step, Out x) const override {
    f_->prox(Moved(t, c_), step, x);
    move_back(x);
  }

  void project_domain(In v, Out p) const override {
    psplit::project_domain(*f_, Moved(v, c_), p);
    move_back(p);
  }

  OperatorPtr closure() const override {
    const OperatorPtr set = f_->as<Domain>()->closure();
    return set ? std::make_shared<Shifted>(c_, set) : nullptr;
  }

  Violation violation(In v) const override { return psplit::violation(*f_, Moved(v, c_)); }

  Product linearised(In t, double step, bool transposed) const override {
    return f_->as<Linearisable>()->linearised(Moved(t, c_), step, transposed);
  }

  Index dense_updates() const override { return psplit::dense_updates(*f_); }

  // The prox is made again, since x - c would not sit exactly on f's kinks.
  void envelope_hessian(In t, Step step, In, Curvature& W) const override {
    const Moved moved(t, c_);
    const Scratch x(length(t));
    f_->prox(moved, step, x);
    f_->as<ProxJacobian>()->envelope_hessian(moved, step, x, W);
  }

  // Unless it is separable, the coordinates that are left out must have no offset.
  OperatorPtr restricted(const Indices& keep) const override {
    const OperatorPtr part =
        traits().separable || is_zero_outside(c_, keep) ? psplit::restricted(*f_, keep) : nullptr;
    return part ? std::make_shared<Shifted>(c_.pick(keep), part) : nullptr;
  }
  void mark_needed(Out marks) const override {
    f_->as<Restrictable>()->mark_needed(marks);
    if (!traits().separable) mark_nonzeros(c_, marks);
  }
  void share_scores(Out score) const override { f_->as<Restrictable>()->share_scores(score); }

  void to_dual_domain(Out y) const override { f_->as<Conjugable>()->to_dual_domain(y); }

  double minorant(In y, In v) const override {
    return f_->as<Conjugable>()->minorant(y, Moved(v, c_));
  }

  Facets facets() const override {
    Facets own = facets_of(*f_);
    for (std::optional<Param>* level : {&own.center, &own.lower, &own.upper}) {
      if (*level) *level = plus_offset(**level);
    }
    if (!own.normal) return own;
    const auto product = [](Index, double a, double c) { return a * c; };
    const double along = sum(c_.size(), product, *own.normal, c_);
    own.low += along, own.high += along;
    return own;
  }

  Index count_parts() const override { return f_->as<Conic>()->count_parts(); }

  std::vector<ConicPart> conic_parts(Index n) const override {
    std::vector<ConicPart> parts = f_->as<Conic>()->conic_parts(n);
    Vec offset(n);
    move_back(offset);
    for (ConicPart& part : parts) {
      Vec center(part.map ? part.map->rows() : n);
      apply_map(part.map, offset, center);
      for (Index j = 0; j < length(center); ++j) center[j] += part.center[j];
      part.center = Param(std::move(center));
    }
    return parts;
  }

 private:
  struct Moved : Scratch {
    Moved(In v, const Param& c) : Scratch(length(v)) {
      each(length(v), [=, out = view()](Index j, double offset) { out[j] = v[j] - offset; }, c);
    }
  };

  void move_back(Out x) const {
    each(length(x), [=](Index j, double c) { x[j] += c; }, c_);
  }

  Param plus_offset(const Param& level) const {
    Vec moved(c_.size());
    for (Index j = 0; j < length(moved); ++j) moved[j] = level[j] + c_[j];
    return Param(std::move(moved));
  }

  Param c_;
  OperatorPtr f_;
};

const bool shifted_registered = Operators::add("shifted", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Shifted>(a.param(0), a.get<OperatorPtr>(1));
});

}  // namespace
}  // namespace psplit
