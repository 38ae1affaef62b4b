// f(v - c).
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/operator.hpp"

namespace psplit {
namespace {

Traits shifted_traits(Traits traits) {
  traits.sparsifying = false;
  return traits;
}

class Shifted final : public Operator {
 public:
  Shifted(Param c, OperatorPtr f)
      : Operator(shifted_traits(f->traits())), c_(std::move(c)), f_(std::move(f)) {
    adopt_size(*f_);
    fix_sizes(c_);
    require(c_.uniform() || f_->accepts(c_.size()), "the offset has the wrong length");
  }

  double value(In v) const override { return f_->value(Moved(v, c_)); }
  double value_given_gradient(In v, In g) const override {
    return f_->value_given_gradient(Moved(v, c_), g);
  }
  void gradient(In v, Out g) const override { f_->gradient(Moved(v, c_), g); }
  void hessian(In v, Curvature& W) const override { f_->hessian(Moved(v, c_), W); }
  double cost(Index n) const override { return f_->cost(n); }
  bool curvature_bound(Out h) const override { return f_->curvature_bound(h); }
  void apply_curvature_bound(In v, Out product) const override {
    f_->apply_curvature_bound(v, product);
  }
  bool may_be_convex(Index products) const override { return f_->may_be_convex(products); }
  MapPtr matrix() const override { return f_->matrix(); }
  double matrix_factor() const override { return f_->matrix_factor(); }

  void prox(In t, Step step, Out x) const override {
    f_->prox(Moved(t, c_), step, x);
    move_back(x);
  }

  void project_domain(In v, Out p) const override {
    if (traits().full_domain) return copy(v, p);
    f_->project_domain(Moved(v, c_), p);
    move_back(p);
  }

  // The subtraction has rounded at the size of v.
  Violation violation(In v) const override {
    const auto [amount, size] = f_->violation(Moved(v, c_));
    return {amount, std::max(size, 1e-3 * max_abs(v))};
  }

  // The prox is made again, since x - c would not sit exactly on f's kinks.
  void envelope_hessian(In t, Step step, In, Curvature& W) const override {
    const Moved moved(t, c_);
    const Scratch x(length(t));
    f_->prox(moved, step, x);
    f_->envelope_hessian(moved, step, x, W);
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

  Param c_;
  OperatorPtr f_;
};

const bool registered = Operators::add("shifted", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<Shifted>(a.param(0), a.get<OperatorPtr>(1));
});

}  // namespace
}  // namespace psplit
