#include "methods/tall/tall.hpp"
#include "problem/systems/gram.hpp"

namespace psplit {
namespace {

// A map is replaced if a product with it costs at least the first, and the second times one with
// its Gram matrix, and if that matrix costs at most the third in products.
constexpr double kLeastCondensed = 3e5, kLeastSaving = 3, kMostGramProducts = 100;

// Digits are cheap inside, and spare the proof a repair of the duals on the data.
constexpr double kInnerSharpening = 1e-6, kPassesForDigits = 4;

bool is_worth_condensing(const Term& term, Index n) {
  const Traits& traits = term.op->traits();
  if (!term.map || !traits.affine || !traits.separable || traits.linear || traits.opaque)
    return false;
  const auto k = static_cast<double>(n);
  const double product = term.map->cost();
  if (product < std::max(kLeastCondensed, kLeastSaving * k * k)) return false;
  const std::array addends{Addend(term.map, n)};
  return NormalSystem::least_cost(addends, Columns(n)) <= kMostGramProducts * product;
}

// Replaces f(G x) by x'Px / 2 + q'x, and returns the constant that is left.
double condense(Term& term, Index n, Context& context) {
  std::array addends{Addend(term.map, n)};
  const Vec origin(addends[0].rows);
  Vec slope(origin.size()), q(n);
  addends[0].W.diagonal.resize(origin.size());
  hessian(*term.op, origin, addends[0].W);
  term.op->gradient(origin, slope);
  term.map->adjoint(slope, q);
  const Columns columns(n);
  Listing listing(addends, columns);
  const auto P = gram_matrix(term.map, addends[0].W.diagonal);
  context.work += gram_price(addends, 0, columns, listing);
  const double constant = term.op->value(origin);
  const MapPtr matrix = dense_map({{P->data(), false, n, n, n}, false}, P);
  term = {Operators::make("quadratic", Arguments({matrix, std::move(q)})), nullptr};
  return constant;
}

class OnGramMatrix final : public Method {
 public:
  OnGramMatrix(MethodMaker make, const Problem& problem, const ScalingPtr& scaling,
               const Start& start, Context& context)
      : problem_(problem), small_(problem), context_(context) {
    for (const Index i : problem.layout->back().smooth) {
      if (is_worth_condensing(problem.terms[i], problem.n))
        small_.constant += condense(small_.terms[i], problem.n, context);
    }
    context.used.insert("gram_matrix");
    inner_ = make(small_, scaling, start, context);
    shown_at_ = context.work;
  }

  std::string_view name() const override { return inner_->name(); }

  Progress step(double target) override {
    Progress progress = inner_->step(kInnerSharpening * target);
    if (progress.provisional || progress.exact) return progress;
    progress.provisional = progress.worst() > kInnerSharpening * target &&
                           context_.work < shown_at_ + kPassesForDigits * problem_.cost();
    return progress;
  }

  void report(Point& point) override {
    Point inside(small_);
    inner_->report(inside);
    shown_at_ = context_.work;
    point.x = inside.x, point.stiffness = inside.stiffness;
    for (Index i = 0; i < length(problem_.terms); ++i) {
      const Term& term = problem_.terms[i];
      if (term.op == small_.terms[i].op) {
        point.p[i] = inside.p[i], point.y[i] = inside.y[i];
      } else {
        term.map->apply(inside.p[i], point.p[i]);
        term.op->gradient(point.p[i], point.y[i]);
      }
    }
  }

  void current(Out x) override { inner_->current(x); }
  void save(State& state) const override { inner_->save(state); }
  double steps(Out rho) const override { return inner_->steps(rho); }

 private:
  const Problem& problem_;
  Problem small_;
  Context& context_;
  std::unique_ptr<Method> inner_;
  double shown_at_;
};

}  // namespace

std::unique_ptr<Method> on_gram_matrix(MethodMaker make, const Problem& problem,
                                       const ScalingPtr& scaling, const Start& start,
                                       Context& context) {
  const auto worth_it = [&](Index i) { return is_worth_condensing(problem.terms[i], problem.n); };
  if (problem.verbatim || !context.settings.uses("factorisation") ||
      std::ranges::none_of(problem.layout->back().smooth, worth_it))
    return nullptr;
  return std::make_unique<OnGramMatrix>(make, problem, scaling, start, context);
}

}  // namespace psplit
