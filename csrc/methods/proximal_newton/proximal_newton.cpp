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
                 std::vector<Bend> bends, std::vector<Addend> addends, std::unique_ptr<Model> model,
                 Context& context)
      : problem_(problem),
        context_(context),
        block_(problem, problem.layout->back(), context),
        bends_(std::move(bends)),
        addends_(std::move(addends)),
        model_(std::move(model)),
        arguments_(problem),
        stiffest_(problem.n),
        curvature_(scaling.curvature),
        sample_(least_sample(addends_)) {
    block_.set_metric(scaling.metric);
    block_.rho = block_.rho_used = 1 / curvature_;
    for (Index j = 0; j < problem.n; ++j) {
      block_.x[j] = bends_[j].prox(start.x.empty() ? 0 : start.x[j], 0);
      stiffest_[j] = scaling.diagonal[j] > 0 ? scaling.diagonal[j] : curvature_ / scaling.metric[j];
    }
    value_ = evaluate(block_.x);
  }

  std::string_view name() const override { return "Newton"; }

  Progress step(double target) override {
    const double before = residual();
    if (steps_++ == 0 && before <= target) return {.dual = before, .superlinear = true};
    const Scratch shift(problem_.n), next(problem_.n);
    each(problem_.n,
         [out = shift.view(), h = In(stiffest_), k = damping_](Index j) { out[j] = k * h[j]; });
    find_curvatures();
    context_.work +=
        model_->minimise({addends_, bends_, shift, block_.x, block_.b}, reduction_, next);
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
    point.stiffness = curvature_ / block_.metric.max();
    for (Index j = 0; j < problem_.n; ++j)
      block_.t[j] = block_.x[j] +
                    block_.rho * block_.metric[j] * bends_[j].subgradient(block_.x[j], block_.b[j]);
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
      rest[j] = block_.b[j] + bends_[j].subgradient(block_.x[j], block_.b[j]);
    const double size = dual_norm(rest, block_.metric);
    return ratio(size, std::max({size, dual_norm(block_.b, block_.metric),
                                 curvature_ * primal_norm(block_.x, block_.metric)}));
  }

  void find_curvatures() {
    block_.smooth.report(arguments_);
    for (Index k = 0; k < length(addends_); ++k) {
      Addend& addend = addends_[k];
      if (addend.idle || addend.matrix) continue;
      const Index i = block_.smooth.terms()[k];
      addend.W.diagonal.resize(addend.rows);
      hessian(*problem_.terms[i].op, arguments_.p[i], addend.W);
      keep_sample(sample_, addend);
    }
  }

  // Moves x towards `next`, and returns the share of the way that it went.
  double line_search(In next) {
    const Out x = block_.x;
    const Scratch trial(problem_.n);
    double slope = 0, bent = 0;
    for (Index j = 0; j < problem_.n; ++j) {
      slope += block_.b[j] * (next[j] - x[j]);
      bent += bends_[j].change(x[j], next[j]);
    }
    copy(next, trial);
    double length = 1;
    for (int round = 0; round < kMostHalvings && all_finite(trial); ++round) {
      const double value = evaluate(trial), rounding = kValueRounding * std::abs(value_);
      // The bends are convex, so they lie under their chord.
      if (value - value_ + length * bent <= kSufficientFall * length * (slope + bent) + rounding &&
          all_finite(block_.b)) {
        copy(trial, x);
        value_ = value;
        return length;
      }
      length /= round < 3 ? 2 : 8;
      for (Index j = 0; j < problem_.n; ++j)
        trial[j] = bends_[j].prox(x[j] + length * (next[j] - x[j]), 0);
    }
    evaluate(x);
    return 0;
  }

  const Problem& problem_;
  Context& context_;
  Block block_;
  std::vector<Bend> bends_;
  std::vector<Addend> addends_;  // one for each smooth term
  std::unique_ptr<Model> model_;
  Point arguments_;
  Vec stiffest_;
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
  std::vector<Addend> addends;
  for (const Index i : block.smooth) {
    const Addend& addend = addends.emplace_back(problem.terms[i], problem.n);
    if (!addend.matrix && !problem.terms[i].op->traits().separable && !addend.idle) return nullptr;
  }
  std::vector<Bend> bends = bends_of(problem, block.prox);
  if (bends.empty()) return nullptr;
  auto model =
      make_pivots(addends, problem.n, kPivotPasses * problem.cost() + kPivotWork * context.work);
  if (!model && !(model = make_sweeps(addends))) return nullptr;
  context.used.insert("polish");
  return std::make_unique<ProximalNewton>(problem, scaling, start, std::move(bends),
                                          std::move(addends), std::move(model), context);
}

}  // namespace psplit
