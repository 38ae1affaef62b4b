// A tall smooth loss stands in as its quadratic model, whose matrix is a Gram matrix. For least
// squares that is exact. Any other loss is modelled again at each answer: a proximal Newton method.
#include "kernels/memo.hpp"
#include "kernels/vector.hpp"
#include "methods/plateau.hpp"
#include "reductions/reductions.hpp"
#include "systems/gram.hpp"
#include "systems/sampling.hpp"

namespace psplit {
namespace {

// A map is replaced if a product with it costs at least this, and this many with its Gram matrix.
constexpr double kLeastCondensed = 3e5;
constexpr double kLeastSaving = 3;

// Digits are cheap inside, and spare the proof a repair of the duals on the data.
constexpr double kInnerSharpening = 1e-6;
constexpr double kPassesForDigits = 4;

// What a loss that is not quadratic is expected to take.
constexpr double kExpectedModels = 3, kPassesForModels = 12, kModelsSetup = 3e6;

constexpr double kRoughestModel = 1e-3;  // the residual to which a model is solved, at most
constexpr double kFlatDamping =
    1e-10;                           // of the bound on the curvature, for a loss far from its data
constexpr double kMostExcess = 0.9;  // of the model's d'Hd: the rise of a loss above its tangent
constexpr int kMostShortenings = 20;
constexpr Patience kIdleModels{1, 6};

// A term's map, or the one that it repeats for each of several outputs, with a weight for each row.
struct SharedRows {
  explicit SharedRows(const Term& term) : map(term.map) {
    if (!term.op->traits().affine) return;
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

// Newton steps on smooth terms alone need no inner problem.
bool is_dear_loss(const Problem& problem, const Term& term) {
  const Traits& traits = term.op->traits();
  return term.map && traits.separable && !traits.linear && !traits.opaque &&
         term.map->cost() >= kLeastCondensed &&
         (traits.affine || (term.op->as<Hessian>() && !term.map->as<Repeating>() &&
                            !problem.all(&Traits::has_gradient)));
}

// The terms whose maps are worth replacing.
std::vector<std::pair<Index, SharedRows>> rows_to_condense(const Problem& problem) {
  std::vector<std::pair<Index, SharedRows>> found;
  for (const Index i : problem.layout->back().smooth) {
    const Term& term = problem.terms[i];
    if (!is_dear_loss(problem, term)) continue;
    SharedRows rows(term);
    // With smooth terms alone, Newton steps already share one factor among the outputs.
    const LinearMap& G = problem.all(&Traits::has_gradient) ? *term.map : *rows.map;
    if (G.cost() >= kLeastSaving * square(static_cast<double>(G.cols())))
      found.emplace_back(i, std::move(rows));
  }
  return found;
}

class GramMatrix final : public Reduction {
 public:
  GramMatrix(const Task& whole, const Start& given)
      : whole_(whole.problem), context_(whole.context) {
    problem = whole.problem, scaling = whole.scaling, start = given;
    for (auto& [i, rows] : rows_to_condense(whole_)) {
      const Loss& loss = losses_.emplace_back(Loss{i, std::move(rows)});
      is_exact_ &= is_square(loss);
    }
    x_ = is_exact_ || given.x.empty() ? Vec(whole_.n) : given.x;
  }

  void reduce() override {
    problem.constant = whole_.constant;
    for (Loss& loss : losses_) {
      const Term& term = whole_.terms[loss.term];
      if (!loss.matrix) {
        loss.a.resize(term.map->rows());
        if (count_nonzero(x_) > 0) term.map->apply(x_, loss.a);
        evaluate(loss);
      }
      if (!loss.matrix || !is_square(loss)) form_matrix(loss);
      OperatorPtr model = Operators::make("quadratic", Arguments({loss.matrix, loss.gradient}));
      if (!is_exact_) model = Operators::make("shifted", Arguments({x_, model}));
      problem.terms[loss.term] = {model, nullptr, term.role};
      problem.constant += loss.value;
    }
    if (is_exact_) losses_.clear();
    context_.used.insert("gram_matrix");
  }

  double aim(double target) const override {
    return is_exact_ ? kInnerSharpening * target
                     : kRoughestModel * greater(square(residual), target);
  }
  double patience(double) const override { return kPassesForDigits * whole_.cost(); }

  Finding check(Method& inner, bool, double) override {
    if (is_exact_) return Finding::complete;
    inner.report(inside_ = Point(problem));
    inner.save(start.state);
    const double way = move_towards(inside_.x);
    start.x = start.state.z = inside_.x;
    has_moved_whole_way_ = way == 1;
    progress_.note(residual);
    if (way == 0 || !std::isfinite(residual) || progress_.outlasts(kIdleModels))
      return Finding::useless;
    return has_moved_whole_way_ ? Finding::improvable : Finding::incomplete;
  }

  void expand(In inside, Out x) const override { copy(inside, x); }
  void expand(State&) const override {}

  void expand(Method& inner, Point& point) override {
    const bool is_known = !has_moved && has_moved_whole_way_;
    if (!is_known) inner.report(inside_ = Point(problem));
    point.x = inside_.x, point.penalty = inside_.penalty, point.is_interior = inside_.is_interior;
    point.is_moved = inside_.is_moved;
    for (Index i = 0; i < length(whole_.terms); ++i) {
      const Term& term = whole_.terms[i];
      if (term.op == problem.terms[i].op) {
        point.p[i] = inside_.p[i], point.y[i] = inside_.y[i];
      } else {
        is_known ? copy(std::ranges::find(losses_, i, &Loss::term)->a, point.p[i])
                 : term.map->apply(inside_.p[i], point.p[i]);
        term.op->gradient(point.p[i], point.y[i]);
      }
    }
  }

 private:
  // At the centre of the model.
  struct Loss {
    Index term;
    SharedRows rows;
    Vec a, gradient;
    double value = 0, sample = 0;
    MapPtr matrix;
  };

  bool is_square(const Loss& loss) const { return whole_.terms[loss.term].op->traits().affine; }

  void evaluate(Loss& loss) {
    const Term& term = whole_.terms[loss.term];
    Vec slope(loss.a.size());
    term.op->gradient(loss.a, slope);
    term.map->adjoint(slope, loss.gradient = Vec(whole_.n));
    loss.value = term.op->value_given_gradient(loss.a, slope);
    context_.work += term.map->cost() + 2 * term.op->cost(length(slope));
    if (!is_exact_) ++context_.forward_evals;
  }

  void form_matrix(Loss& loss) {
    const Operator& op = *whole_.terms[loss.term].op;
    const Index n = loss.rows.map->cols();
    std::array blocks{SystemBlock(loss.rows.map, n)};
    Curvature& W = blocks[0].W;
    W.diagonal = std::move(loss.rows.weights);
    if (!is_square(loss)) {
      Vec bound(loss.a.size());
      W.diagonal.resize(bound.size());
      hessian(op, loss.a, W);
      if (curvature_bound(op, bound)) add_scaled(kFlatDamping, bound, W.diagonal);
      loss.sample = loss.matrix ? grown_sample(loss.sample) : least_sample(blocks[0]);
      keep_sample(loss.sample, blocks[0]);
    }
    const auto P = gram_matrix(loss.rows.map, W.diagonal);
    const Columns columns(n);
    Assembly assembly(blocks, columns);
    context_.work += gram_price(blocks, 0, columns, assembly);
    // A factor is kept for as long as its map is the same object.
    loss.matrix = *Memo::recall(
        "gram map", is_square(loss) ? kInf : 0, [&](MemoKey& key) { key.objects.push_back(P); },
        [&] { return dense_map({{P->data(), false, n, n, n}, false}, P); });
    if (loss.rows.copies > 1) loss.matrix = repeat(loss.matrix, loss.rows.copies);
  }

  // The other terms are convex, and fall by d'Hd beyond what the tangent rises. So the way is
  // shortened until the losses stay near enough to their tangents. Returns the share that it went.
  double move_towards(In next) {
    Vec d(next.begin(), next.end()), foreseen(whole_.n), curved(whole_.n);
    add_scaled(-1, x_, d);
    std::vector<Vec> moves;
    double value = 0, slope = 0, curvature = 0, size = 0;
    for (const Loss& loss : losses_) {
      whole_.terms[loss.term].map->apply(d, moves.emplace_back(loss.a.size()));
      apply_symmetric(*loss.matrix, d, curved);
      add_scaled(1, loss.gradient, foreseen), add_scaled(1, curved, foreseen);
      value += loss.value, size += std::abs(loss.value), slope += dot(loss.gradient, d),
          curvature += dot(d, curved);
      context_.work += whole_.terms[loss.term].map->cost();
    }
    const auto is_near = [&](double way) {
      double there = 0;
      for (Index k = 0; k < length(losses_); ++k) {
        Vec a = losses_[k].a;
        add_scaled(way, moves[k], a);
        there += whole_.terms[losses_[k].term].op->value(a);
      }
      return there <= value + way * (slope + kMostExcess * curvature) + 100 * kEps * size;
    };
    double way = 1;
    for (int round = 0; way > 0 && !is_near(way); ++round)
      way = round < kMostShortenings ? way / 3 : 0;
    if (way == 0) return 0;
    add_scaled(way, d, x_);
    double scale = scaling.curvature * primal_norm(x_, scaling.metric);
    for (Index k = 0; k < length(losses_); ++k) {
      add_scaled(way, moves[k], losses_[k].a);
      evaluate(losses_[k]);
      add_scaled(-1, losses_[k].gradient, foreseen);
      scale = greater(scale, dual_norm(losses_[k].gradient, scaling.metric));
    }
    residual = lesser(ratio(dual_norm(foreseen, scaling.metric), scale), 1);
    return way;
  }

  const Problem& whole_;
  Context& context_;
  std::vector<Loss> losses_;
  Vec x_;  // the centre of the models
  Point inside_;
  Plateau progress_{0.5};
  bool is_exact_ = true, has_moved_whole_way_ = false;
};

}  // namespace

double price_of_gram_matrix(const Task& task) {
  const Problem& problem = task.problem;
  if (problem.verbatim || !task.context.settings.uses("factorisation")) return kInf;
  double price = 0;
  bool is_exact = true;
  for (const auto& [i, rows] : rows_to_condense(problem)) {
    const Index n = rows.map->cols();
    const std::array blocks{SystemBlock(rows.map, n)};
    const bool is_square = problem.terms[i].op->traits().affine;
    price += NormalSystem::least_cost(blocks, Columns(n)) *
             (is_square ? 1 : kExpectedModels * least_sample(blocks));
    is_exact &= is_square;
  }
  if (!is_exact && !task.context.settings.uses("polish")) return kInf;
  return price == 0 ? kInf
         : is_exact ? price
                    : price + kModelsSetup + kPassesForModels * pass_cost(problem);
}

std::unique_ptr<Reduction> make_gram_matrix(const Task& task, const Start& start) {
  return std::make_unique<GramMatrix>(task, start);
}

}  // namespace psplit
