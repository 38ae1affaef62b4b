#include "methods/dual_newton/dual_newton.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/dual_newton/ascent.hpp"
#include "problem/restart.hpp"
#include "systems/factorisation.hpp"

namespace psplit {
namespace {

constexpr double kDualNewtonSetup = 2e4;

// The next problem like this one starts from its matrices and its multipliers.
struct Ascending {
  std::vector<TermForm> form;
  NearlySeparable model;
  DualAscent ascent;
};

// A row that has no term to itself is read from the coordinates that are not at zero, where a
// simplex has no other dual.
Vec multipliers_in(const Point& point, const Parts& parts) {
  Vec multipliers(parts.subdiffs.size());
  for (const Parts::Part& part : parts.all) {
    const In y = point.y[part.term], p = point.p[part.term];
    if (part.multiplier < 0) continue;
    const Out own = Out(multipliers).subspan(part.multiplier);
    if (part.is_ball()) {
      own[0] = max_abs(y);
    } else if (!part.map) {
      copy(y, own.first(part.size));
    } else if (part.size == 1) {
      const Scratch normal(length(y));
      part.map->adjoint(Vec{1}, normal);
      const auto [along, squares] = sum(length(y), [=, a = normal.view()](Index j) {
        return std::array{p[j] == 0 ? 0 : a[j] * y[j], p[j] == 0 ? 0 : a[j] * a[j]};
      });
      own[0] = ratio(along, squares);
    }
  }
  return multipliers;
}

class DualNewton final : public Method {
 public:
  DualNewton(const Task& task, std::shared_ptr<Ascending> own)
      : problem_(task.problem), context_(task.context), own_(std::move(own)) {
    context_.work += pass_cost(problem_) + kDualNewtonSetup + own_->ascent.work();
    context_.used.insert("polish");
  }
  ~DualNewton() override { context_.workspace.keep(std::move(own_)); }

  std::string_view name() const override { return "dual Newton"; }

  // The last steps cost less than a check, so only the end is worth one.
  Progress step(double) override {
    using enum DualAscent::End;
    DualAscent& ascent = own_->ascent;
    const double before = ascent.work();
    const DualAscent::End end = ascent.step();
    context_.work += ascent.work() - before;
    return {.primal = end == arrived ? 0 : lesser(ascent.residual(), 1),
            .provisional = end == moved,
            .superlinear = true,
            .stuck = end != moved};
  }

  void current(Out x) override { copy(own_->ascent.x(), x); }

  void report(Point& point) override {
    current(point.x);
    own_->model.parts.complete(problem_, own_->ascent.multipliers(), point);
    ++context_.forward_evals;
  }

  void save(State& state) const override {
    Point point(problem_);
    point.x.assign(own_->ascent.x().begin(), own_->ascent.x().end());
    own_->model.parts.complete(problem_, own_->ascent.multipliers(), point);
    state = start_at(problem_, point.x, point.y).state;
  }

 private:
  const Problem& problem_;
  Context& context_;
  std::shared_ptr<Ascending> own_;
};

}  // namespace

double price_of_dual_newton(const Task& task) {
  const Settings& settings = task.context.settings;
  if (!settings.uses("polish") || settings.tol == 0) return kInf;
  const Problem& problem = task.problem;
  const std::optional<NearlySeparable::Outline> outline = NearlySeparable::outline_of(problem);
  // A block with no factors has a joint prox, which is the solution.
  if (!outline || (outline->factors == 0 && problem.layout->size() == 1)) return kInf;
  const auto n = static_cast<double>(problem.n);
  const double reading = outline->factors < 0
                             ? cost_of_hessian(problem) + 20 * n * n + 3 * cholesky_cost(problem.n)
                             : 10 * n * static_cast<double>(outline->factors + outline->rows);
  return kDualNewtonSetup + 4 * pass_cost(problem) + reading +
         DualAscent::expected_work(problem, *outline,
                                   SplitHessian::separable_share(problem, task.scaling.diagonal));
}

Offer offer_dual_newton(const Task& task, const Handoff& handoff) {
  const Problem& problem = task.problem;
  auto own = task.context.workspace.take<Ascending>();
  auto form = form_of(problem);
  const bool resumes = own && own->form == form;
  if (!resumes) own = std::make_shared<Ascending>(Ascending{std::move(form)});
  if (!own->model.read(problem, std::vector<Change>(problem.terms.size()))) return {kInf};
  const double price = DualAscent::expected_work(problem, *NearlySeparable::outline_of(problem),
                                                 own->model.H->separable_share());
  if (price > kOfferSlack * handoff.worth) return task.context.workspace.keep(own), Offer{price};
  const Start& start = handoff.start;
  Vec multipliers, slope(problem.n);
  if (!resumes && !start.x.empty() && !start.state.w.empty()) {
    Point point(problem);
    point_at(problem, task.scaling, start, point);
    multipliers = multipliers_in(point, own->model.parts);
  }
  slope_at_origin(problem, slope);
  if (!own->ascent.start(problem, own->model, slope, start.x, multipliers)) return {kInf};
  return {.accept = [=, &task] { return std::make_unique<DualNewton>(task, own); }};
}

}  // namespace psplit
