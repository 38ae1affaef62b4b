#include "methods/baselines/baseline.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

constexpr double kCancelled = 1e-9;  // of a value: a smaller difference is mostly rounding

}  // namespace

Baseline::Baseline(const Problem& problem, const Start& start, Context& context)
    : problem_(problem),
      context_(context),
      blocks_(make_blocks(problem, context)),
      start_(start.x),
      gamma_(given_or(context.settings.gamma, 1)),
      cost_(pass_cost(problem)) {
  const auto found =
      std::ranges::find_if(blocks_, [](const Block& b) { return !b.G && !b.smooth.empty(); });
  main_ = found == blocks_.end() ? &blocks_.back() : &*found;
  for (Block& block : blocks_) {
    if (&block != main_ && block.has_prox()) others_.push_back(&block);
    valued_ = valued_ && block.smooth.all(&Traits::has_value);
  }
  start_.resize(problem.n);
  load_duals(blocks_, start);
  rho_ = given_or(main_->spec.rho, 1);
  rho_max_ = given_or(context.settings.rho_max, kDefaultStepCap * rho_);
  if (start.state.steps.size() == blocks_.size())
    rho_ = std::min(start.state.steps.back(), rho_max_);
}

void Baseline::need(bool condition, const char* what) const {
  if (condition) return;
  throw std::invalid_argument("method='" + context_.settings.method + "' " + what +
                              ": use method='auto'");
}

void Baseline::need_gradients() const {
  need(problem_.all(&Traits::potential), "takes gradients, but not Monotone terms");
}

void Baseline::forward(In x, Out b) {
  fill(b, 0);
  for (Block& block : blocks_) {
    if (block.smooth.empty()) continue;
    const Scratch Gx(block.size);
    block.smooth.evaluate(image(block.G, x, Gx), block.b);
    add_adjoint(block.G, block.b, b);
  }
}

void Baseline::evaluate(Sample& sample) {
  sample.b.resize(sample.x.size());
  forward(sample.x, sample.b);
  sample.value = 0;
  for (const Block& block : blocks_) sample.value += valued_ ? block.smooth.value() : 0;
}

// The gradients alone give a bound, which is twice the truth for short steps. They take over
// where there are no values, or the values have cancelled down to rounding.
double Baseline::bregman(const Sample& from, const Sample& to) const {
  const auto terms = [x0 = In(from.x), x1 = In(to.x), b0 = In(from.b), b1 = In(to.b)](Index j) {
    return std::array{b0[j] * (x1[j] - x0[j]), (b1[j] - b0[j]) * (x1[j] - x0[j])};
  };
  const auto [slope, curving] = sum(problem_.n, terms);
  if (!valued_) return curving;
  return curving < kCancelled * std::abs(from.value) ? curving / 2 : to.value - from.value - slope;
}

void Baseline::dual_step(Block& block, In a, double step, Out w) {
  each(block.size, [=, t = Out(block.t)](Index j) { t[j] = a[j] / step; });
  block.rho = 1 / step;
  block.resolve();
  each(block.size, [=, t = In(block.t), x = In(block.x)](Index j) { w[j] = step * (t[j] - x[j]); });
}

void Baseline::current(Out x) { copy(answer(), x); }

void Baseline::report(Point& point) {
  current(point.x);
  point.penalty = 1 / rho_;
  for (const Block& block : blocks_) block.report(point);
}

void Baseline::save(State& state) const {
  state.z.assign(answer().begin(), answer().end());
  state.gamma = gamma_;
  for (Index i = 0; i + 1 < length(blocks_); ++i) state.w.push_back(blocks_[i].w);
  state.steps.assign(blocks_.size(), rho_);
}

double Baseline::steps(Out rho) const {
  fill(rho, rho_);
  return gamma_;
}

}  // namespace psplit
