#include "reductions/working_set.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

constexpr Index kSmallestProblem = 64;
constexpr Index kFewestNewcomers = 12;

// The copy that a working set makes of the data: at most this share of it, or this much work in a
// step. A quadratic's is held lower, since its quantised copy already saves as much.
constexpr double kLargeShare = 0.08, kSmallCopy = 6e7, kSmallQuadraticCopy = 4e6;

constexpr double kLargestSetShare = 0.4;  // of the coordinates: a larger set saves too little
constexpr double kLeastCostOverOverhead = 2;
constexpr double kAssemblyProducts = 6;  // with a sparse matrix, that take as long as assembly it

constexpr Index kCoordinatesPerNewcomer = 64;  // so that a large problem takes few rounds to fill
constexpr Index kRoundsBeforeCycling = 20;
constexpr Index kMembersPerNonzero = 2;  // up to here, idle members are cheap to keep

// The inner target, as a share of the whole residual: the likelier the set is to be final, the
// tighter. It may have left out newcomers, taken them all, or found none.
constexpr double kCrowdedTarget = 0.2, kRoomyTarget = 0.02, kCompleteTarget = 1e-2;

// Lest a slow inner solve hide a wrong set, a look comes once the work has grown by this factor,
// plus this many whole steps.
constexpr double kLookGrowth = 2, kLookSteps = 200;

// How many times dearer a column is in a copy than where it is: a stencil becomes a sparse matrix.
double bulk_of_copies(const Problem& problem) {
  double bulk = 1;
  for (const Term& term : problem.terms) {
    if (grid_of(term.map))
      bulk = std::max(bulk, cost_of_entries(*term.map) / (kAssemblyProducts * term.map->cost()));
  }
  return bulk;
}

class WorkingSet final : public Method {
 public:
  WorkingSet(std::unique_ptr<ForwardBackward> whole, InnerMethod make_inner, const Problem& problem,
             Context& context)
      : whole_(std::move(whole)),
        make_inner_(make_inner),
        problem_(problem),
        context_(context),
        x_(problem.n),
        bulk_(bulk_of_copies(problem)),
        feasible_(problem.all(has_full_domain)) {}

  std::string_view name() const override { return name_; }

  Progress step(double target) override {
    if (!inner_ && !std::exchange(proposed_, false)) choose_set(target);
    if (!inner_) return step_whole(target);
    Progress progress = inner_->step(std::max(target, inner_target_));
    name_ = inner_->name();
    moved_ = progress.provisional = true;
    const bool finished = progress.worst() <= target;
    // A look at the whole problem waits until as much has been spent inside.
    const bool due =
        progress.worst() <= inner_target_ && context_.work > last_look_ + whole_->cost();
    if (!finished && !due && context_.work < kLookGrowth * last_look_ + kLookSteps * whole_->cost())
      return progress;
    catch_up();
    const bool complete = choose_set(target);
    return complete && finished ? step_whole(target) : progress;
  }

  Request upcoming() override {
    if (!inner_) choose_set(0);
    proposed_ = !inner_;
    return inner_ ? Request{} : whole_->upcoming();
  }

  void current(Out x) override {
    if (!moved_) return whole_->current(x);
    const Scratch part(length(set_));
    inner_->current(part);
    fill(x, 0);
    scatter(part, set_, x);
  }

  void report(Point& point) override {
    catch_up();
    whole_->report(point);
  }

  void save(State& state) const override { whole_->save(state); }
  double steps(Out rho) const override { return (inner_ ? *inner_ : *whole_).steps(rho); }

 private:
  Progress step_whole(double target) {
    feasible_ = true;
    name_ = whole_->name();
    return whole_->step(target);
  }

  // Brings the whole problem to the point reached inside.
  void catch_up() {
    if (!moved_) return;
    current(x_);
    whole_->move_to(x_, whole_->rho());
    moved_ = false;
    feasible_ = true;
  }

  bool worth_it(Index size) const {
    const double share = bulk_ * static_cast<double>(size) / static_cast<double>(problem_.n);
    const bool quadratic =
        std::ranges::all_of(problem_.terms, [](const Term& t) { return !t.map; });
    const double copied = quadratic ? square(share) : share;
    return size > 0 && share <= kLargestSetShare &&
           (copied <= kLargeShare ||
            copied * whole_->cost() <= (quadratic ? kSmallQuadraticCopy : kSmallCopy));
  }

  // Renews the working set, or drops it. True if no coordinate outside it wanted to move.
  bool choose_set(double target) {
    const In x = whole_->x();
    const Index support = count_nonzero(x);
    if (!available_ || !worth_it(support + 1)) return (inner_.reset(), false);
    const Scratch score(problem_.n);
    const double residual = whole_->look_ahead(score);
    if (!inner_ && residual <= target) return true;  // as after a good warm start
    last_look_ = context_.work;
    const Index wanting = score_newcomers(x, score);
    if (inner_ && wanting == 0) {
      inner_target_ = std::max(target, kCompleteTarget * std::min(inner_target_, residual));
      return true;
    }
    // Without a feasible x, only the whole support of the step ahead is sure to hold one.
    const Index room =
        feasible_ ? std::max({support, kFewestNewcomers, problem_.n / kCoordinatesPerNewcomer})
                  : wanting;
    Indices set = gather_set(x, score, std::min(room, wanting));
    inner_target_ = (wanting > room ? kCrowdedTarget : kRoomyTarget) * residual;
    if (worth_it(length(set))) {
      enter(std::move(set), x);
    } else {
      inner_.reset();
    }
    return false;
  }

  // Turns the step ahead into scores, which are zero for coordinates that are in the set or stay
  // at zero. Returns how many are not.
  Index score_newcomers(In x, Out score) const {
    const auto rate = [=](Index j, double d) {
      score[j] = x[j] == 0 ? std::abs(score[j]) / std::sqrt(d) : 0;
    };
    each(problem_.n, rate, whole_->scaling().metric);
    for (Index k = 0; inner_ && k < length(set_); ++k) score[set_[k]] = 0;
    const Index wanting = count_nonzero(score);
    for (const Term& term : problem_.terms) {
      const auto* own = term.op->as<Restrictable>();
      if (own && !term.map && wanting > 0) own->share_scores(score);
    }
    return wanting;
  }

  Indices gather_set(In x, In score, Index newcomers) const {
    double threshold = kInf;
    if (newcomers > 0) {
      const Scratch sorted(problem_.n);
      const auto end =
          std::ranges::copy_if(score, sorted.begin(), [](double s) { return s > 0; }).out;
      std::nth_element(sorted.begin(), sorted.begin() + newcomers - 1, end, std::greater<>());
      threshold = sorted[newcomers - 1];
    }
    // Old members stay while they are few, or after so many rounds that they may be cycling.
    const bool keep =
        inner_ && (rounds_ > kRoundsBeforeCycling ||
                   length(set_) <= kMembersPerNonzero * count_nonzero(x) + kFewestNewcomers);
    Indices set;
    for (Index j = 0, old = 0; j < problem_.n; ++j) {
      const bool member = keep && old < length(set_) && set_[old] == j;
      old += member;
      if (x[j] != 0 || member || score[j] >= threshold) set.push_back(j);
    }
    return set;
  }

  void enter(Indices set, In x) {
    whole_->rest();
    double rho = whole_->rho();
    if (inner_) inner_->steps({&rho, 1});
    inner_.reset();
    set_ = std::move(set);
    narrow_ = problem_.restricted(set_);
    if (!(available_ = narrow_.has_value())) return;
    Start start{.x = Vec(set_.size()), .state = {.steps = {rho}}};
    gather(x, set_, start.x);
    const Scaling scaling = whole_->scaling().pick(set_);
    inner_ = make_inner_(*narrow_, scaling, start, context_);
    context_.used.insert("working_set");
    ++rounds_;
  }

  std::unique_ptr<ForwardBackward> whole_;
  InnerMethod make_inner_;
  std::string_view name_;
  const Problem& problem_;
  Context& context_;
  Vec x_;
  double bulk_;
  Indices set_;
  std::optional<Problem> narrow_;
  std::unique_ptr<Method> inner_;
  double inner_target_ = 0, last_look_ = 0;
  Index rounds_ = 0;
  bool feasible_, available_ = true, moved_ = false, proposed_ = false;
};

}  // namespace

std::unique_ptr<Method> with_working_set(std::unique_ptr<ForwardBackward> whole, InnerMethod inner,
                                         const Problem& problem, Context& context) {
  const bool sliced = problem.layout->back().prox.kind == Recipe::Kind::slices;
  // Unless the products dominate, fewer coordinates save little.
  const bool costly = whole->cost() > kLeastCostOverOverhead * overhead(problem.n);
  if (problem.n < kSmallestProblem || sliced || !costly || !problem.any_is<Sparsifying>() ||
      !context.settings.uses("working_set")) {
    return whole;
  }
  return std::make_unique<WorkingSet>(std::move(whole), inner, problem, context);
}

}  // namespace psplit
