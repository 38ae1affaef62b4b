// A constraint that the start is well inside is left out, until an iterate breaks it. So a limit
// that never binds takes away none of the short cuts that the rest of the problem has.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "problem/layout.hpp"
#include "reductions/reductions.hpp"

namespace psplit {
namespace {

constexpr double kLeastWatchedPass = 1e5;  // below this, any method is quick
constexpr double kMostIdleCost = 0.3;      // of a pass: dearer terms are the problem itself
constexpr double kWorkPerWatch = 4;        // times what watching costs
constexpr double kInsideMargin = 1e-3;     // of the start, either way

double cost_of_term(const Problem& problem, const Term& term) {
  return cost(term.map) + term.op->cost(problem.size_of(term));
}

// Bounds cost nothing beside other terms, and nor does a budget, which always binds.
Indices find_candidates(const Problem& problem) {
  Indices found;
  double total = 0;
  for (Index i = 0; i < length(problem.terms); ++i) {
    const Term& term = problem.terms[i];
    const Traits& traits = term.op->traits();
    if (!traits.constraint || traits.opaque || (is_direct(term) && term.role & Role::kBox))
      continue;
    if (total + cost_of_term(problem, term) > kMostIdleCost * pass_cost(problem)) continue;
    found.push_back(i), total += cost_of_term(problem, term);
  }
  return found;
}

bool holds(const Problem& problem, Index i, In x) {
  const Term& term = problem.terms[i];
  const Scratch a(problem.size_of(term));
  return violation(*term.op, image(term.map, x, a)).amount == 0;
}

class WithoutIdleTerms final : public Reduction {
 public:
  WithoutIdleTerms(const Task& whole, Indices idle, const Start& given)
      : whole_(whole.problem),
        whole_scaling_(whole.scaling),
        context_(whole.context),
        idle_(std::move(idle)) {
    start = given;
  }

  void reduce() override {
    problem = whole_, problem.terms.clear(), kept_.clear();
    watch_ = overhead(whole_.n);
    bool is_reshaped = false;
    for (Index i = 0; i < length(whole_.terms); ++i) {
      if (std::ranges::binary_search(idle_, i)) {
        watch_ += cost_of_term(whole_, whole_.terms[i]), is_reshaped |= is_loading(whole_.terms[i]);
      } else {
        kept_.push_back(i), problem.terms.push_back(whole_.terms[i]);
      }
    }
    lay_out(problem, context_.settings.uses("fusion"));
    scaling = is_reshaped && context_.settings.uses("equilibration") ? equilibrate(problem)
                                                                     : whole_scaling_;
    context_.used.insert("working_set");
  }

  double aim(double target) const override { return target; }
  double patience(double) const override { return kWorkPerWatch * watch_; }

  Finding check(Method& inner, bool, double) override {
    Vec x(whole_.n);
    inner.current(x);
    context_.work += watch_;
    if (std::erase_if(idle_, [&](Index i) { return !holds(whole_, i, x); }) == 0)
      return Finding::complete;
    start = {std::move(x)};
    return idle_.empty() ? Finding::useless : Finding::incomplete;
  }

  void expand(In inside, Out x) const override { copy(inside, x); }
  void expand(State&) const override {}

  void expand(Method& inner, Point& point) override {
    Point inside(problem);
    inner.report(inside);
    for (std::vector<Vec> Point::* part : {&Point::p, &Point::y, &Point::farkas}) {
      if ((inside.*part).empty()) continue;
      std::vector<Vec> all;
      for (const Term& term : whole_.terms) all.emplace_back(whole_.size_of(term));
      for (Index k = 0; k < length(kept_); ++k) all[kept_[k]] = std::move((inside.*part)[k]);
      inside.*part = std::move(all);
    }
    for (Index i = 0; i < length(whole_.terms); ++i) {
      if (std::ranges::binary_search(kept_, i)) continue;
      const Scratch a(length(inside.p[i]));
      project_domain(*whole_.terms[i].op, image(whole_.terms[i].map, inside.x, a), inside.p[i]);
    }
    point = std::move(inside);
  }

 private:
  const Problem& whole_;
  const Scaling& whole_scaling_;
  Context& context_;
  Indices idle_, kept_;
  double watch_ = 0;
};

}  // namespace

// Without curvature, the rest would often have no solution.
double price_of_idle_terms(const Task& task) {
  const Problem& problem = task.problem;
  const bool applies = !problem.verbatim && pass_cost(problem) >= kLeastWatchedPass &&
                       task.scaling.curvature > 0 && task.context.settings.uses("working_set") &&
                       !find_candidates(problem).empty();
  return applies ? pass_cost(problem) : kInf;
}

std::unique_ptr<Reduction> make_without_idle_terms(const Task& task, const Start& start) {
  Indices idle = find_candidates(task.problem);
  for (const double factor : {1 - kInsideMargin, 1 + kInsideMargin}) {
    Vec x = start.x.empty() ? Vec(task.problem.n) : start.x;
    scale(factor, x);
    std::erase_if(idle, [&](Index i) { return !holds(task.problem, i, x); });
  }
  return idle.empty() ? nullptr : std::make_unique<WithoutIdleTerms>(task, std::move(idle), start);
}

}  // namespace psplit
