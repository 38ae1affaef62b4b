#include "driver/solve.hpp"

#include "driver/choose.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "stopping/exact_features.hpp"

namespace psplit {
namespace {

// The search for a certificate gets this many iterations beyond those of the solve.
constexpr Index kLeastSearch = 200, kLastSearch = 3000;
// Its steps can be far dearer, so until the last it also gets no more work than the solve, or this.
constexpr double kLeastSearchWork = 4e8;

// Newton steps often look slow just before they finish.
constexpr Index kNewtonGrace = 160, kLongNewtonGrace = 800;
constexpr double kLongSolve = 1e8;  // of work, beyond which a search is dear too

// Products that look for negative curvature: if one costs less than the first, and after a solve
// too short to have met it.
constexpr double kCheapProduct = 5e6;
constexpr Index kCheapProbes = 30, kLeastProbes = 12;

// Seconds past the time limit at which a step is abandoned halfway.
constexpr double kOverrun = 0.1;

}  // namespace

Solve::Solve(const Problem& problem, const Start& start, const Settings& settings,
             const Observer& observer)
    : problem_(problem),
      settings_(settings),
      observer_(observer),
      context_{settings, std::make_shared<Scaling>(equilibrate(problem))},
      scales_(problem, *context_.scaling),
      referee_(scales_, context_) {
  require(start.x.empty() || length(start.x) == problem.n, "the start has the wrong length");
  copy(start.x, referee_.point.x);
  guarded([&] {
    check_convexity(0);
    method_ = choose_method(problem, start, context_);
  });
}

template <class Body>
void Solve::guarded(const Body& body) {
  std::optional<InterruptScope> deadline;
  if (settings_.time_limit < kInf)
    deadline.emplace([this] {
      if (!ended_ && seconds_since(began_) > settings_.time_limit + kOverrun)
        throw Breakdown{Status::time_limit, {}, {}};
    });
  try {
    body();
  } catch (Breakdown& breakdown) {
    outcome_.status = breakdown.status;
    outcome_.reason = std::move(breakdown.reason);
    outcome_.culprits = std::move(breakdown.terms);
    if (outcome_.status != Status::time_limit) referee_.drop_answer();
    if (!referee_.answer.x.empty()) outcome_.status = Status::solved;
    ended_ = true;
  }
}

bool Solve::advance() {
  if (ended_) return false;
  poll_interrupt();
  guarded([&] { iterate(); });
  return !ended_;
}

Method::Request Solve::upcoming() {
  Method::Request request;
  if (!ended_) guarded([&] { request = method_->upcoming(); });
  return request;
}

void Solve::iterate() {
  const Progress progress = method_->step(referee_.target());
  count_iteration();
  if (!std::isfinite(progress.worst())) {
    referee_.drop_answer();
    if (referee_.verdict.primal < kInf) examine(kLastSearch, kInf);
    throw Breakdown{Status::numerical_error, "the iterates overflowed or became NaN", {}};
  }
  if (referee_.wants_a_look(k_, progress)) look(progress);
  const bool stop = observe(progress);
  if (ended_) return;
  if (stop) return end(Status::stopped);
  if (k_ >= settings_.max_iter) return end(Status::max_iter);
  if (out_of_time()) end(Status::time_limit);
}

bool Solve::out_of_time() const {
  return settings_.time_limit < kInf && seconds_since(began_) >= settings_.time_limit;
}

void Solve::count_iteration() {
  ++k_;
  const std::string_view name = method_->name();
  for (auto& [known, count] : outcome_.ran) {
    if (known == name) return void(++count);
  }
  outcome_.ran.emplace_back(name, 1);
}

void Solve::look(const Progress& progress) {
  using enum Referee::Call;
  const Referee::Call call = referee_.look(k_, progress, *method_);
  const Index grace = context_.work > kLongSolve ? kLongNewtonGrace : kNewtonGrace;
  if (call == slow && 2 * k_ >= 3 * examined_at_ && (!progress.superlinear || k_ >= grace))
    examine(kLeastSearch, std::max(kLeastSearchWork, context_.work));
  if (call == solved || call == stalled) end(call == solved ? Status::solved : Status::stalled);
}

void Solve::examine(Index iterations, double work) {
  examined_at_ = k_;
  if (!diagnosis_) diagnosis_.emplace(scales_, settings_.tol, [this] { return out_of_time(); });
  diagnosis_->examine(referee_.point, referee_.verdict, {iterations + k_, work});
}

// Time spent here is left out of the times that it reports.
bool Solve::observe(const Progress& progress) {
  const bool notice = observer_.notify && (observer_.every_iteration || k_ >= next_notice_);
  if (!notice && !settings_.history) return false;
  const double arrived = seconds_since(began_);
  const bool fresh = referee_.has_judged(k_);
  const Scratch x(problem_.n);
  fresh ? copy(referee_.judged_x(), x) : method_->current(x);
  const Snapshot now{k_,
                     context_.forward_evals,
                     x,
                     fresh ? referee_.verdict.primal : progress.primal,
                     fresh ? referee_.verdict.dual : progress.dual,
                     arrived - watching_time_};
  if (settings_.history) {
    Vec& rows = outcome_.history;
    const Scratch steps(length(*problem_.layout));
    const double gamma = method_->steps(steps);
    rows.insert(rows.end(),
                {now.time, fresh ? referee_.verdict.objective : objective_at(problem_, x),
                 now.primal, now.dual, static_cast<double>(now.forward_evals), gamma});
    rows.insert(rows.end(), steps.begin(), steps.end());
  }
  const auto decade =
      static_cast<Index>(std::pow(10, std::floor(std::log10(static_cast<double>(k_) + 0.5))));
  next_notice_ = (k_ / decade + 1) * decade;
  const bool stop = notice && observer_.notify(now);
  watching_time_ += seconds_since(began_) - arrived;
  return stop;
}

// Beyond what a factorisation can settle, products look for negative curvature: many if they are
// cheap, and otherwise only as many as are asked for.
void Solve::check_convexity(Index products) const {
  for (Index i = 0; i < length(problem_.terms); ++i) {
    const Term& term = problem_.terms[i];
    if (!may_be_convex(*term.op, term.op->cost(problem_.size_of(term)) < kCheapProduct
                                     ? kCheapProbes
                                     : products)) {
      throw Breakdown{Status::numerical_error,
                      "the problem is not convex: the matrix of {} is not positive semidefinite",
                      {i}};
    }
  }
}

void Solve::end(Status status) {
  ended_ = true;
  outcome_.status = status;
  if (status == Status::stopped) referee_.drop_answer();
  if (referee_.answer.x.empty()) {
    const bool thorough =
        settings_.tol > 0 && (status == Status::max_iter || status == Status::stalled);
    referee_.last_look(k_, *method_, thorough, status == Status::stalled);
  }
  if (!referee_.answer.x.empty()) {
    outcome_.status = Status::solved;
    if (k_ < kLeastProbes) check_convexity(kLeastProbes);
  } else if (status == Status::stalled) {
    examine(kLastSearch, kInf);
  }
}

// A proof may have used other duals, but the user is promised the gradients at x.
void Solve::take_gradients_at_x() {
  Referee::Answer& answer = referee_.answer;
  for (Index i = 0; !problem_.verbatim && i < length(problem_.terms); ++i) {
    const Term& term = problem_.terms[i];
    if (!term.op->traits().has_gradient || term.op->traits().opaque) continue;
    const Scratch buffer(problem_.size_of(term));
    term.op->gradient(image(term.map, answer.x, buffer), answer.y[i]);
  }
}

Outcome Solve::finish() {
  const double bound =
      outcome_.status == Status::numerical_error ? -kInf : referee_.verdict.lower_bound;
  Referee::Answer& answer = referee_.answer;
  if (answer.x.empty()) {
    Point& point = referee_.point;
    answer.verdict = referee_.verdict;
    if (!referee_.has_judged(k_) || !method_) {  // a breakdown: the method may be in mid-step
      const Scratch x(problem_.n);
      if (method_) method_->current(x);
      if (method_ && all_finite(x)) copy(x, point.x);
      answer.verdict = {.objective = objective_at(problem_, point.x)};
    }
    answer.x = std::move(point.x);
    answer.y = std::move(point.y);
  }
  if (outcome_.status == Status::solved && answer.verdict.at_floor && !problem_.verbatim) {
    for (Vec& y : answer.y) fill(y, 0);
  }
  if (outcome_.status == Status::solved && answer.verdict.primal > 0) take_gradients_at_x();
  if (outcome_.status == Status::solved && context_.used.contains("polish"))
    restore_swamped_duals(scales_, answer.x, answer.verdict.objective, answer.y);
  outcome_.x = std::move(answer.x);
  outcome_.duals = std::move(answer.y);
  outcome_.verdict = answer.verdict;
  outcome_.verdict.lower_bound = bound;
  referee_.point.p.clear();
  if (method_) method_->save(outcome_.state);
  outcome_.used = std::move(context_.used);
  outcome_.iterations = k_;
  outcome_.tol = settings_.tol;
  outcome_.forward_evals = context_.forward_evals;
  outcome_.time = seconds_since(began_);
  return std::move(outcome_);
}

}  // namespace psplit
