#include "reductions/tall.hpp"
#include "systems/gram.hpp"

namespace psplit {
namespace {

// A map is replaced if a product with it costs at least the first, and the second times one with
// its Gram matrix, and if that matrix costs at most the third in products.
constexpr double kLeastCondensed = 3e5, kLeastSaving = 3, kMostGramProducts = 100;

// Digits are cheap inside, and spare the proof a repair of the duals on the data.
constexpr double kInnerSharpening = 1e-6, kPassesForDigits = 4;

// A term's map, or the one that it repeats for each of several outputs, with a weight for each row.
struct SharedRows {
  explicit SharedRows(const Term& term) : map(term.map) {
    Curvature W;
    W.diagonal.resize(map->rows());
    hessian(*term.op, Vec(map->rows()), W);
    weights = std::move(W.diagonal);
    const auto* outputs = map->as<Repeating>();
    if (!outputs) return;
    Vec shared(outputs->repeated()->rows());
    for (Index r = 0; r < length(weights); ++r) {
      if (r % outputs->copies() == 0) shared[r / outputs->copies()] = weights[r];
      if (weights[r] != shared[r / outputs->copies()]) return;
    }
    map = outputs->repeated(), copies = outputs->copies(), weights = std::move(shared);
  }

  MapPtr map;
  Vec weights;
  Index copies = 1;
};

bool is_worth_condensing(const Problem& problem, Index i) {
  const Term& term = problem.terms[i];
  const Traits& traits = term.op->traits();
  if (!term.map || !traits.affine || !traits.separable || traits.linear || traits.opaque ||
      term.map->cost() < kLeastCondensed)
    return false;
  // With smooth terms alone, Newton steps already share one factor among the outputs.
  const MapPtr G = term.map->as<Repeating>() && !problem.all(&Traits::has_gradient)
                       ? SharedRows(term).map
                       : term.map;
  if (G->cost() < kLeastSaving * square(static_cast<double>(G->cols()))) return false;
  const std::array blocks{SystemBlock(G, G->cols())};
  return NormalSystem::least_cost(blocks, Columns(G->cols())) <=
         kMostGramProducts * term.map->cost();
}

// Replaces f(G x) by x'Px / 2 + q'x, and returns the constant that is left.
double condense(Term& term, Context& context) {
  SharedRows rows(term);
  const Index n = rows.map->cols();
  const Vec origin(term.map->rows());
  Vec slope(origin.size()), q(term.map->cols());
  term.op->gradient(origin, slope);
  term.map->adjoint(slope, q);
  const auto P = gram_matrix(rows.map, rows.weights);
  std::array blocks{SystemBlock(rows.map, n)};
  blocks[0].W.diagonal = std::move(rows.weights);
  const Columns columns(n);
  Assembly assembly(blocks, columns);
  context.work += gram_price(blocks, 0, columns, assembly);
  const double constant = term.op->value(origin);
  MapPtr matrix = dense_map({{P->data(), false, n, n, n}, false}, P);
  if (rows.copies > 1) matrix = repeat(matrix, rows.copies);
  term = {Operators::make("quadratic", Arguments({matrix, std::move(q)})), nullptr};
  return constant;
}

class OnGramMatrix final : public Method {
 public:
  OnGramMatrix(MethodMaker make, const Problem& problem, const ScalingPtr& scaling,
               const Start& start, Context& context)
      : problem_(problem), small_(problem), context_(context) {
    for (const Index i : problem.layout->back().smooth) {
      if (is_worth_condensing(problem, i)) small_.constant += condense(small_.terms[i], context);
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
    point.x = inside.x, point.penalty = inside.penalty;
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
  const auto worth_it = [&](Index i) { return is_worth_condensing(problem, i); };
  if (problem.verbatim || !context.settings.uses("factorisation") ||
      std::ranges::none_of(problem.layout->back().smooth, worth_it))
    return nullptr;
  return std::make_unique<OnGramMatrix>(make, problem, scaling, start, context);
}

}  // namespace psplit
