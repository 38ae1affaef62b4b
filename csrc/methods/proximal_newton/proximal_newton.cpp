#include "methods/proximal_newton/proximal_newton.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/proximal_newton/model.hpp"
#include "problem/block.hpp"
#include "systems/sampling.hpp"

namespace psplit {
namespace {

// Below this work, forward-backward steps are quick enough, and need no set-up.
constexpr double kLeastModelledWork = 1e5;
// Pivots may cost, at their worst, this many passes over the terms and this multiple of the work so
// far, which is that of any Gram matrix.
constexpr double kPivotPasses = 12, kPivotWork = 4;

// The share of its residual that a sweep may leave: at first, and once the model has proved good.
constexpr double kRoughModel = 0.5, kFineModel = 0.03;

// Of the bound on the curvature. It grows when a step fails, as on a loss that is flat far out.
constexpr double kFirstModelDamping = 1e-12, kLeastModelDamping = 1e-14, kModelDampingFactor = 30;

constexpr double kSufficientFall = 0.01;  // of what the slope promises
constexpr double kValueRounding = 100 * kEps;
constexpr int kMostHalvings = 30;

class ProximalNewton final : public Method {
 public:
  ProximalNewton(const Problem& problem, const Scaling& scaling, const Start& start,
                 std::vector<PiecewiseTerm> piecewise, std::vector<SystemBlock> system_blocks,
                 std::unique_ptr<Model> model, Context& context)
      : problem_(problem),
        context_(context),
        block_(problem, problem.layout->back(), context),
        piecewise_(std::move(piecewise)),
        system_blocks_(std::move(system_blocks)),
        model_(std::move(model)),
        arguments_(problem),
        curvature_bound_(problem.n),
        curvature_(scaling.curvature),
        sample_(least_sample(system_blocks_)) {
    block_.set_metric(scaling.metric);
    block_.rho = block_.rho_used = 1 / curvature_;
    for (Index j = 0; j < problem.n; ++j) {
      block_.x[j] = piecewise_[j].prox(start.x.empty() ? 0 : start.x[j], 0);
      curvature_bound_[j] =
          scaling.diagonal[j] > 0 ? scaling.diagonal[j] : curvature_ / scaling.metric[j];
    }
    value_ = evaluate(block_.x);
  }

  std::string_view name() const override { return "Newton"; }

  Progress step(double target) override {
    const double before = residual();
    if (steps_++ == 0 && before <= target) return {.dual = before, .superlinear = true};
    const Scratch shift(problem_.n), next(problem_.n);
    each(problem_.n, [out = shift.view(), h = In(curvature_bound_), k = damping_](Index j) {
      out[j] = k * h[j];
    });
    find_curvatures();
    context_.work +=
        model_->minimise({system_blocks_, piecewise_, shift, block_.x, block_.b}, reduction_, next);
    const double length = line_search(next), after = residual();
    damping_ = clip(length < 0.1 ? kModelDampingFactor * damping_ : damping_ / kModelDampingFactor,
                    kLeastModelDamping, 1);
    reduction_ = length == 1 && after < 1.5 * reduction_ * before
                     ? std::max(reduction_ / 3, kFineModel)
                     : std::min(2 * reduction_, kRoughModel);
    sample_ = grown_sample(sample_);
    return {.dual = after, .superlinear = true};
  }

  void current(Out x) override { copy(block_.x, x); }

  void report(Point& point) override {
    current(point.x);
    point.penalty = curvature_ / block_.metric.max();
    for (Index j = 0; j < problem_.n; ++j)
      block_.t[j] = block_.x[j] + block_.rho * block_.metric[j] *
                                      piecewise_[j].subgradient(block_.x[j], block_.b[j]);
    block_.report(point);
  }

  void save(State& state) const override { state.z = block_.x; }
  double steps(Out rho) const override { return rho[0] = std::nan(""); }

 private:
  double evaluate(In x) {
    block_.smooth.evaluate(x, block_.b);
    context_.work += block_.cost();
    return block_.smooth.value();
  }

  double residual() const {
    const Scratch rest(problem_.n);
    for (Index j = 0; j < problem_.n; ++j)
      rest[j] = block_.b[j] + piecewise_[j].subgradient(block_.x[j], block_.b[j]);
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
      nonsmooth_change += piecewise_[j].change(x[j], next[j]);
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
        trial[j] = piecewise_[j].prox(x[j] + length * (next[j] - x[j]), 0);
    }
    evaluate(x);
    return 0;
  }

  const Problem& problem_;
  Context& context_;
  Block block_;
  std::vector<PiecewiseTerm> piecewise_;
  std::vector<SystemBlock> system_blocks_;  // one for each smooth term
  std::unique_ptr<Model> model_;
  Point arguments_;
  Vec curvature_bound_;
  double curvature_, sample_, value_;
  double damping_ = kFirstModelDamping, reduction_ = kRoughModel;
  Index steps_ = 0;
};

}  // namespace

std::unique_ptr<Method> make_proximal_newton(const Problem& problem, const Scaling& scaling,
                                             const Start& start, Context& context) {
  if (problem.layout->size() > 1 || !context.settings.uses("polish") ||
      problem.cost() + context.work < kLeastModelledWork || !problem.all(is_second_order) ||
      !scaling.curvature_known || !std::isnormal(scaling.curvature))
    return nullptr;
  const BlockSpec& block = problem.layout->back();
  std::vector<SystemBlock> system_blocks;
  for (const Index i : block.smooth) {
    const SystemBlock& system_block = system_blocks.emplace_back(problem.terms[i], problem.n);
    if (!system_block.matrix && !problem.terms[i].op->traits().separable && !system_block.idle)
      return nullptr;
  }
  std::vector<PiecewiseTerm> piecewise = piecewise_terms_of(problem, block.prox);
  if (piecewise.empty()) return nullptr;
  auto model = make_pivots(system_blocks, problem.n,
                           kPivotPasses * problem.cost() + kPivotWork * context.work);
  if (!model && !(model = make_sweeps(system_blocks))) return nullptr;
  context.used.insert("polish");
  return std::make_unique<ProximalNewton>(problem, scaling, start, std::move(piecewise),
                                          std::move(system_blocks), std::move(model), context);
}

}  // namespace psplit
