#include "methods/proximal_newton/proximal_newton.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/active_set/homotopy.hpp"
#include "methods/plateau.hpp"
#include "methods/proximal_newton/model.hpp"
#include "problem/block.hpp"
#include "systems/factorisation.hpp"
#include "systems/sampling.hpp"

namespace psplit {
namespace {

// What it expects to take: passes over the terms, Hessians, and a set-up.
constexpr double kDensePasses = 10, kSweepSetup = 8e6, kSweepPasses = 12;
constexpr double kExpectedHessians = 3;
constexpr double kModelSetup = 1e6;

constexpr Patience kIdleModelSteps{1, 30};

// The share of its residual that a sweep may leave: at first, and once the model has proved good.
constexpr double kRoughModel = 0.5, kFineModel = 0.03;

// Of the bound on the curvature. It grows when a step fails, as on a loss that is flat far out.
constexpr double kFirstModelDamping = 1e-12, kLeastModelDamping = 1e-14, kModelDampingFactor = 30;

constexpr double kSufficientFall = 0.01;  // of what the slope promises
constexpr double kValueRounding = 100 * kEps;
constexpr int kMostHalvings = 30;

struct ModelPrices {
  double dense = kInf, sweeps = kInf;  // of a whole solve
  double dense_step = kInf;
};

class ProximalNewton final : public Method {
 public:
  ProximalNewton(const Problem& problem, const Scaling& scaling, const Start& start,
                 Subdifferentials subdiffs, std::vector<SystemBlock> system_blocks,
                 const ModelPrices& prices, Context& context)
      : problem_(problem),
        context_(context),
        block_(problem, problem.layout->back(), context),
        subdiffs_(std::move(subdiffs)),
        system_blocks_(std::move(system_blocks)),
        most_sweep_work_(prices.dense < prices.sweeps ? kInf : prices.dense_step),
        model_(prices.dense < prices.sweeps ? make_dense_model(system_blocks_, problem.n)
                                            : make_sweeps(system_blocks_)),
        arguments_(problem),
        curvature_bound_(problem.n),
        curvature_(scaling.curvature),
        sample_(least_sample(system_blocks_)) {
    block_.set_metric(scaling.metric);
    block_.rho = block_.rho_used = 1 / curvature_;
    for (Index j = 0; j < problem.n; ++j) {
      block_.x[j] = subdiffs_[j].prox(start.x.empty() ? 0 : start.x[j], 0);
      curvature_bound_[j] =
          scaling.diagonal[j] > 0 ? scaling.diagonal[j] : curvature_ / scaling.metric[j];
    }
    value_ = evaluate(block_.x);
    context.used.insert("polish");
  }

  std::string_view name() const override { return "proximal Newton"; }

  Progress step(double target) override {
    const double before = residual();
    if (steps_++ == 0 && before <= target) return {.dual = before, .superlinear = true};
    const Scratch shift(problem_.n), next(problem_.n);
    each(problem_.n, [out = shift.view(), h = In(curvature_bound_), k = damping_](Index j) {
      out[j] = k * h[j];
    });
    find_curvatures();
    const double work = model_->minimise(
        {system_blocks_, subdiffs_.view(), shift, block_.x, block_.b}, reduction_, next);
    context_.work += work;
    // Columns that are nearly dependent, as dummies are, take sweeps that cost more than a factor.
    if (work > most_sweep_work_)
      model_ = make_dense_model(system_blocks_, problem_.n), most_sweep_work_ = kInf;
    const double length = line_search(next), after = residual();
    damping_ = clip(length < 0.1 ? kModelDampingFactor * damping_ : damping_ / kModelDampingFactor,
                    kLeastModelDamping, 1);
    reduction_ = length == 1 && after < 1.5 * reduction_ * before
                     ? std::max(reduction_ / 3, kFineModel)
                     : std::min(2 * reduction_, kRoughModel);
    sample_ = grown_sample(sample_);
    plateau_.note(after);
    return {.dual = after, .superlinear = true, .stuck = plateau_.outlasts(kIdleModelSteps)};
  }

  void current(Out x) override { copy(block_.x, x); }

  void report(Point& point) override {
    current(point.x);
    point.penalty = curvature_ / block_.metric.max();
    for (Index j = 0; j < problem_.n; ++j)
      block_.t[j] = block_.x[j] + block_.rho * block_.metric[j] *
                                      subdiffs_[j].nearest_slope(block_.x[j], -block_.b[j]);
    block_.report(point);
  }

  void save(State& state) const override { state.z = block_.x; }

 private:
  double evaluate(In x) {
    block_.smooth.evaluate(x, block_.b);
    context_.work += block_.cost();
    return block_.smooth.value();
  }

  double residual() const {
    const Scratch rest(problem_.n);
    for (Index j = 0; j < problem_.n; ++j)
      rest[j] = block_.b[j] + subdiffs_[j].nearest_slope(block_.x[j], -block_.b[j]);
    const double size = dual_norm(rest, block_.metric);
    return ratio(size, std::max({size, dual_norm(block_.b, block_.metric),
                                 curvature_ * primal_norm(block_.x, block_.metric)}));
  }

  void find_curvatures() {
    block_.smooth.report(arguments_);
    for (Index k = 0; k < length(system_blocks_); ++k) {
      SystemBlock& system_block = system_blocks_[k];
      if (system_block.idle || system_block.matrix) continue;
      const Index i = block_.smooth.terms()[k];
      system_block.W.diagonal.resize(system_block.rows);
      hessian(*problem_.terms[i].op, arguments_.p[i], system_block.W);
      keep_sample(sample_, system_block);
    }
  }

  // Moves x towards `next`, and returns the share of the way that it went.
  double line_search(In next) {
    const Out x = block_.x;
    const Scratch trial(problem_.n);
    double slope = 0, nonsmooth_change = 0;
    for (Index j = 0; j < problem_.n; ++j) {
      slope += block_.b[j] * (next[j] - x[j]);
      nonsmooth_change += subdiffs_[j].value(next[j]) - subdiffs_[j].value(x[j]);
    }
    copy(next, trial);
    double length = 1;
    for (int round = 0; round < kMostHalvings && all_finite(trial); ++round) {
      const double value = evaluate(trial), rounding = kValueRounding * std::abs(value_);
      // The piecewise linear terms are convex, so they lie under their chord.
      if (value - value_ + length * nonsmooth_change <=
              kSufficientFall * length * (slope + nonsmooth_change) + rounding &&
          all_finite(block_.b)) {
        copy(trial, x);
        value_ = value;
        return length;
      }
      length /= round < 3 ? 2 : 8;
      for (Index j = 0; j < problem_.n; ++j)
        trial[j] = subdiffs_[j].prox(x[j] + length * (next[j] - x[j]), 0);
    }
    evaluate(x);
    return 0;
  }

  const Problem& problem_;
  Context& context_;
  Block block_;
  Subdifferentials subdiffs_;
  std::vector<SystemBlock> system_blocks_;  // one for each smooth term
  double most_sweep_work_;
  std::unique_ptr<Model> model_;
  Point arguments_;
  Vec curvature_bound_;
  double curvature_, sample_, value_;
  double damping_ = kFirstModelDamping, reduction_ = kRoughModel;
  Plateau plateau_{kRoughModel};
  Index steps_ = 0;
};

bool is_piecewise(const Problem& problem, const Recipe& recipe) {
  return recipe.kind != Recipe::Kind::none && recipe.kind != Recipe::Kind::chain &&
         std::ranges::all_of(recipe.terms, [&](Index i) {
           const Facets facets = facets_of(*problem.terms[i].op);
           return !facets.normal && (facets.weight || facets.lower);
         });
}

Subdifferentials subdifferentials_of(const Problem& problem, const Recipe& recipe) {
  Subdifferentials all;
  all.resize(problem.n);
  for (Index j = 0; j < problem.n; ++j) all.set(j, {});
  for (const Index i : recipe.terms) {
    const Facets facets = facets_of(*problem.terms[i].op);
    const Indices* picked = selection_of(problem.terms[i].map);
    for (Index k = 0; k < problem.size_of(problem.terms[i]); ++k) {
      const Index j = picked ? (*picked)[k] : k;
      Subdifferential own = all[j];
      if (facets.weight)
        own.left = -(own.right = (*facets.weight)[k]), own.center = (*facets.center)[k];
      if (facets.lower) own.lower = greater(own.lower, (*facets.lower)[k]);
      if (facets.upper) own.upper = lesser(own.upper, (*facets.upper)[k]);
      all.set(j, own);
    }
  }
  return all;
}

std::vector<SystemBlock> smooth_blocks(const Problem& problem) {
  std::vector<SystemBlock> blocks;
  for (const Index i : problem.layout->back().smooth)
    blocks.emplace_back(problem.terms[i], problem.n);
  return blocks;
}

ModelPrices prices_of_models(const Problem& problem, SystemBlocks blocks) {
  ModelPrices prices;
  // The dense model of a quadratic is the problem itself, which the active set takes directly.
  if (!problem.all(
          [](const Operator& op) { return op.traits().affine || !op.traits().has_gradient; }) &&
      std::ranges::all_of(blocks, [](const auto& b) { return !b.matrix || has_dense_matrix(b); })) {
    const double hessian =
        NormalSystem::least_cost(blocks, Columns(problem.n)) * least_sample(blocks);
    prices.dense_step = hessian + Homotopy::expected_work(problem.n, 0, problem.n / 4);
    prices.dense =
        kModelSetup + kDensePasses * pass_cost(problem) + kExpectedHessians * prices.dense_step;
  }
  if (suits_sweeps(blocks)) prices.sweeps = kSweepSetup + kSweepPasses * pass_cost(problem);
  return prices;
}

}  // namespace

double price_of_proximal_newton(const Task& task) {
  const Problem& problem = task.problem;
  const auto is_modelled = [&](Index i) {
    const Operator& op = *problem.terms[i].op;
    return is_second_order(op) && (matrix_of(op) || op.traits().separable || op.traits().linear);
  };
  if (problem.layout->size() > 1 || !task.context.settings.uses("polish") ||
      !task.scaling.curvature_known || !std::isnormal(task.scaling.curvature) ||
      !std::ranges::all_of(problem.layout->back().smooth, is_modelled) ||
      !is_piecewise(problem, problem.layout->back().prox))
    return kInf;
  const ModelPrices prices = prices_of_models(problem, smooth_blocks(problem));
  return std::min(prices.dense, prices.sweeps);
}

Offer offer_proximal_newton(const Task& task, const Handoff& handoff) {
  return {.accept = [&task, &start = handoff.start] {
    const Problem& problem = task.problem;
    std::vector<SystemBlock> blocks = smooth_blocks(problem);
    const ModelPrices prices = prices_of_models(problem, blocks);
    return std::make_unique<ProximalNewton>(
        problem, task.scaling, start, subdifferentials_of(problem, problem.layout->back().prox),
        std::move(blocks), prices, task.context);
  }};
}

}  // namespace psplit
