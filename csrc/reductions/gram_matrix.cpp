#include "kernels/vector.hpp"
#include "reductions/reductions.hpp"
#include "systems/gram.hpp"

namespace psplit {
namespace {

// A map is replaced if a product with it costs at least this, and this many with its Gram matrix.
constexpr double kLeastCondensed = 3e5;
constexpr double kLeastSaving = 3;

// Digits are cheap inside, and spare the proof a repair of the duals on the data.
constexpr double kInnerSharpening = 1e-6;
constexpr double kPassesForDigits = 4;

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

bool is_dear_square(const Term& term) {
  const Traits& traits = term.op->traits();
  return term.map && traits.affine && traits.separable && !traits.linear && !traits.opaque &&
         term.map->cost() >= kLeastCondensed;
}

// The terms whose maps are worth replacing.
std::vector<std::pair<Index, SharedRows>> rows_to_condense(const Problem& problem) {
  std::vector<std::pair<Index, SharedRows>> found;
  for (const Index i : problem.layout->back().smooth) {
    const Term& term = problem.terms[i];
    if (!is_dear_square(term)) continue;
    SharedRows rows(term);
    // With smooth terms alone, Newton steps already share one factor among the outputs.
    const LinearMap& G = problem.all(&Traits::has_gradient) ? *term.map : *rows.map;
    if (G.cost() >= kLeastSaving * square(static_cast<double>(G.cols())))
      found.emplace_back(i, std::move(rows));
  }
  return found;
}

// Replaces f(G x) by x'Px / 2 + q'x, and returns the constant that is left.
double condense(Term& term, SharedRows rows, Context& context) {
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

class GramMatrix final : public Reduction {
 public:
  GramMatrix(const Task& whole, const Start& given)
      : whole_(whole.problem), context_(whole.context) {
    problem = whole.problem, scaling = whole.scaling, start = given;
  }

  void reduce() override {
    for (auto& [i, rows] : rows_to_condense(whole_))
      problem.constant += condense(problem.terms[i], std::move(rows), context_);
    context_.used.insert("gram_matrix");
  }

  double aim(double target) const override { return kInnerSharpening * target; }
  double patience(double) const override { return kPassesForDigits * whole_.cost(); }
  Finding check(Method&, bool, double) override { return Finding::complete; }

  void expand(In inside, Out x) const override { copy(inside, x); }
  void expand(State&) const override {}

  void expand(Method& inner, Point& point) override {
    Point inside(problem);
    inner.report(inside);
    point.x = inside.x, point.penalty = inside.penalty, point.is_interior = inside.is_interior;
    for (Index i = 0; i < length(whole_.terms); ++i) {
      const Term& term = whole_.terms[i];
      if (term.op == problem.terms[i].op) {
        point.p[i] = inside.p[i], point.y[i] = inside.y[i];
      } else {
        term.map->apply(inside.p[i], point.p[i]);
        term.op->gradient(point.p[i], point.y[i]);
      }
    }
  }

 private:
  const Problem& whole_;
  Context& context_;
};

}  // namespace

double price_of_gram_matrix(const Task& task) {
  const Problem& problem = task.problem;
  if (problem.verbatim || !task.context.settings.uses("factorisation")) return kInf;
  double price = 0;
  for (const auto& [i, rows] : rows_to_condense(problem)) {
    const Index n = rows.map->cols();
    price += NormalSystem::least_cost(std::array{SystemBlock(rows.map, n)}, Columns(n));
  }
  return price > 0 ? price : kInf;
}

std::unique_ptr<Reduction> make_gram_matrix(const Task& task, const Start& start) {
  return std::make_unique<GramMatrix>(task, start);
}

}  // namespace psplit
