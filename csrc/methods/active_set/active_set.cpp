#include "methods/active_set/active_set.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/active_set/homotopy.hpp"
#include "systems/factorisation.hpp"

namespace psplit {
namespace {

constexpr double kActiveSetSetup = 4e4;
constexpr Index kLargestActiveSet = 4096;  // unknowns, whose matrices then take 400 MB
// Each pivot counts as an iteration, so max_iter must allow this many for each unknown.
constexpr Index kIterationsPerUnknown = 4;

// Along a path, the next problem starts from the last one's matrix and its inverse.
struct Pivots {
  std::vector<TermForm> form;
  PiecewiseQp qp;
  Homotopy homotopy;
};

class ActiveSet final : public Method {
 public:
  ActiveSet(const Task& task, std::shared_ptr<Pivots> pivots, In x)
      : problem_(task.problem), context_(task.context), pivots_(std::move(pivots)) {
    const Scratch slope(problem_.n);
    slope_at_origin(problem_, slope);
    Homotopy& homotopy = pivots_->homotopy;
    homotopy.has_answer() ? homotopy.resume(pivots_->qp, slope)
                          : homotopy.start(pivots_->qp, slope, x);
    context_.work += pass_cost(problem_) + kActiveSetSetup + homotopy.work() +
                     (pivots_->qp.hessian_uses == 1 ? cost_of_hessian(problem_) : 0);
    context_.used.insert("polish");
  }
  ~ActiveSet() override { context_.workspace.keep(std::move(pivots_)); }

  std::string_view name() const override { return "active set"; }

  // A point on the way is optimal for other data, so only the end is worth a check.
  Progress step(double) override {
    Homotopy& homotopy = pivots_->homotopy;
    const double before = homotopy.work();
    const Homotopy::End end = homotopy.follow(kInf, homotopy.steps() + 1);
    context_.work += homotopy.work() - before;
    const bool paused = end == Homotopy::End::paused;
    return {.dual = end == Homotopy::End::arrived ? 0.0 : 1.0,
            .provisional = paused,
            .superlinear = true,
            .stuck = !paused};
  }

  void current(Out x) override { copy(pivots_->homotopy.answer().first(problem_.n), x); }

  void report(Point& point) override {
    current(point.x);
    pivots_->qp.parts.complete(problem_, pivots_->homotopy.answer().subspan(problem_.n), point);
    ++context_.forward_evals;
  }

  void save(State& state) const override {
    const In x = pivots_->homotopy.answer().first(problem_.n);
    state.z.assign(x.begin(), x.end());
  }

 private:
  const Problem& problem_;
  Context& context_;
  std::shared_ptr<Pivots> pivots_;
};

}  // namespace

double price_of_active_set(const Task& task) {
  const Problem& problem = task.problem;
  const Settings& settings = task.context.settings;
  if (!settings.uses("polish") || settings.tol == 0 || !PiecewiseQp::suits(problem)) return kInf;
  // Without curvature most pivots are singular, and each of those costs a new inverse.
  if (!(task.scaling.diagonal.min() > 0)) return kInf;
  const Index rows = PiecewiseQp::rows_of(problem), unknowns = problem.n + rows;
  if (unknowns > kLargestActiveSet || kIterationsPerUnknown * unknowns > settings.max_iter)
    return kInf;
  return kActiveSetSetup + 4 * pass_cost(problem) + cost_of_hessian(problem) +
         Homotopy::expected_work(problem.n, rows, 0);
}

Offer offer_active_set(const Task& task, const Handoff& handoff) {
  const Problem& problem = task.problem;
  auto pivots = task.context.workspace.take<Pivots>();
  const std::vector<Change> changes(problem.terms.size());
  if (auto form = form_of(problem); !pivots || pivots->form != form)
    pivots = std::make_shared<Pivots>(Pivots{std::move(form)});
  // A method that has not converged leaves too many variables loose, and a cold start is cheaper.
  const In x = handoff.residual == 1 || handoff.is_good_guess() ? In(handoff.start.x) : In();
  const Index nonzeros = pivots->homotopy.has_answer() ? 0 : count_nonzero(handoff.start.x);
  const double price = Homotopy::expected_work(problem.n, PiecewiseQp::rows_of(problem), nonzeros);
  if (price > kOfferSlack * handoff.worth) return {price};
  if (!pivots->qp.read(problem, changes, kLargestActiveSet)) return {kInf};
  return {.accept = [=, &task] { return std::make_unique<ActiveSet>(task, pivots, x); }};
}

}  // namespace psplit
