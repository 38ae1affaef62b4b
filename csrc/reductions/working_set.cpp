// Iterates on a few coordinates. A forward-backward step on the whole problem says which others
// should join them. It takes the prox of one block, and the duals of any others as they stand.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "problem/block.hpp"
#include "problem/restart.hpp"
#include "reductions/reductions.hpp"

namespace psplit {
namespace {

constexpr Index kSmallestProblem = 64;
constexpr Index kFewestNewcomers = 12;

// The copy that a working set makes of the data: at most this share of it, or this much work in a
// step. A quadratic's is held lower, since its quantised copy already saves as much.
constexpr double kLargeShare = 0.08, kSmallCopy = 6e7, kSmallQuadraticCopy = 4e6;

constexpr double kLargestSetShare = 0.4;  // of the coordinates: a larger set saves too little
constexpr double kLeastCostOverOverhead = 2;

constexpr Index kCoordinatesPerNewcomer = 64;  // so that a large problem takes few rounds to fill
constexpr Index kRoundsBeforeCycling = 20;
constexpr Index kMembersPerNonzero = 2;  // up to here, idle members are cheap to keep

// The inner target, as a share of the whole residual: the likelier the set is to be final, the
// tighter. It may have left out newcomers, taken them all, or found none.
constexpr double kCrowdedTarget = 0.2, kAmpleTarget = 0.02, kCompleteTarget = 1e-2;
// With several blocks, a rougher point has too few zeros, and duals that price badly.
constexpr double kSplitTarget = 1e-4;
constexpr double kBarrierTarget = 1e-8;  // before which a barrier does not know its zeros

// Lest a slow inner solve hide a wrong set, a check comes once the work has doubled, plus so many
// whole steps.
constexpr double kStepsBetweenChecks = 200;

constexpr Index kLeastSplitSaving = 8;  // coordinates per nonzero at the start, with several blocks
constexpr Index kMembersPerRow = 2;     // of a constraint or a kink, which too few could not meet

constexpr double kWorkingSetPasses = 55;
constexpr double kEnteringStep = 1e-12;  // too short to matter, but for entering the domain

bool is_worth_copying(const Problem& problem, Index size) {
  double bulk = 1;
  for (const Term& term : problem.terms) {
    if (term.map && term.map->as<Sliceable>())
      bulk = std::max(bulk, term.map->as<Sliceable>()->bulk_of_copy());
  }
  const double share = bulk * static_cast<double>(size) / static_cast<double>(problem.n);
  const bool quadratic = std::ranges::all_of(problem.terms, [](const Term& t) { return !t.map; });
  const double copied = quadratic ? square(share) : share;
  return size > 0 && share <= kLargestSetShare &&
         (copied <= kLargeShare ||
          copied * pass_cost(problem) <= (quadratic ? kSmallQuadraticCopy : kSmallCopy));
}

Index count_backward_rows(const Problem& problem) {
  Index rows = 0;
  for (const Term& term : problem.terms)
    rows += term.map && !term.op->traits().has_gradient ? term.map->rows() : 0;
  return rows;
}

// The smooth terms, with the prox of one block.
BlockSpec with_prox_of(const Problem& problem, Index block) {
  BlockSpec spec = problem.layout->back();
  spec.prox = (*problem.layout)[block].prox;
  return spec;
}

bool can_price(const Problem& problem, const BlockSpec& block) {
  return !problem.map_of(block) && std::ranges::any_of(terms_of(block.prox), [&](Index i) {
    return problem.terms[i].op->as<Sparsifying>() != nullptr;
  });
}

class WorkingSet final : public Reduction {
 public:
  WorkingSet(const Task& whole, Index pricing)
      : whole_(whole.problem),
        context_(whole.context),
        spec_(with_prox_of(whole_, pricing)),
        block_(whole_, spec_, context_),
        whole_scaling_(block_.prox->diagonal_steps ? whole.scaling : whole.scaling.flattened()),
        ahead_(zeros(whole_.n)) {
    const Indices own = terms_of(spec_.prox);
    for (Index i = 0; i < length(whole_.terms); ++i) {
      if (std::ranges::count(own, i) + std::ranges::count(spec_.smooth, i) == 0)
        others_.push_back(i);
      const Term& term = whole_.terms[i];
      if (term.map || term.op->traits().separable) continue;
      needed_.resize(whole_.n);
      term.op->as<Restrictable>()->mark_needed(needed_);
    }
    block_.set_metric(whole_scaling_.metric);
    block_.b.resize(whole_.n);
  }

  // False unless the start is sparse enough.
  bool begin(const Start& given) {
    const double curvature = whole_scaling_.curvature;
    block_.rho = kEnteringStep / curvature;
    given.x.empty() ? block_.resolve() : copy(given.x, block_.x);
    // The middle of a simplex is dense, and a long step from there ends at a corner.
    if (given.x.empty() && !others_.empty() && count_nonzero(block_.x) > 0)
      block_.rho = 1 / (kEnteringStep * curvature), evaluate(), block_.resolve();
    if (!is_worth_copying(whole_, std::max(count_nonzero(block_.x), count_nonzero(needed_)) + 1))
      return false;
    if (!others_.empty() && kLeastSplitSaving * count_nonzero(block_.x) > whole_.n) return false;
    block_.rho = block_.rho_used = 1 / curvature;
    start.state.steps = given.state.steps;
    evaluate();
    step_ahead();
    const Scratch score(whole_.n);
    // From outside the domain, only the whole support of the step ahead is sure to hold a point of
    // it.
    return choose_set(score, score_newcomers(score),
                      !given.x.empty() && !whole_.all(has_full_domain));
  }

  bool is_selective() const {
    const Index moving = count_nonzero(ahead_);
    return moving > 0 && moving < whole_.n;
  }

  void reduce() override {
    const Indices last_set = std::exchange(set_, std::move(next_set_));
    std::optional<Problem> narrow = whole_.restricted(set_);
    if (!narrow) throw Breakdown{Status::numerical_error, "a term has no working set", {}};
    problem = std::move(*narrow), scaling = whole_scaling_.pick(set_);
    start.x.resize(set_.size());
    gather(block_.x, set_, start.x);
    if (rounds_++ > 0) start.state.steps = std::move(steps_);
    if (!others_.empty() && rounds_ > 1) carry_duals(last_set);
    context_.used.insert("working_set");
  }

  double aim(double target) const override {
    return lesser(greater(target, inner_target_), is_barrier ? kBarrierTarget : kInf);
  }
  double patience(double work) const override { return work + kStepsBetweenChecks * block_.cost(); }

  Finding check(Method& inner, bool, double target) override {
    catch_up(inner);
    const Scratch score(whole_.n);
    const Index wanting = score_newcomers(score);
    if (wanting == 0) {
      const bool was_final = inner_target_ <= target;
      inner_target_ = kCompleteTarget * std::min(inner_target_, residual);
      return was_final || residual <= target ? Finding::complete : Finding::unsure;
    }
    if (residual <= target) return Finding::complete;
    State state;
    inner.save(state);
    steps_ = std::move(state.steps);
    return choose_set(score, wanting, false) ? Finding::incomplete : Finding::useless;
  }

  void expand(In inside, Out x) const override {
    fill(x, 0);
    scatter(inside, set_, x);
  }

  void expand(State& state) const override {
    Vec z(whole_.n);
    if (state.z.size() == set_.size()) expand(state.z, z);
    state = {.z = std::move(z), .steps = std::move(state.steps)};
  }

  void expand(Method& inner, Point& point) override {
    if (has_moved) catch_up(inner);
    point.x = block_.x, point.penalty = whole_scaling_.curvature / block_.metric.max();
    block_.smooth.report(point);
    block_.prox->report(block_.t, {block_.rho, block_.metric}, ahead_, point);
    point.is_interior = point.is_moved = !others_.empty() && inside_.is_moved;
    for (const Index i : others_) {
      if (whole_.terms[i].map) {
        point.p[i] = inside_.p[i], point.y[i] = inside_.y[i];
      } else {
        expand(inside_.p[i], point.p[i]), expand(inside_.y[i], point.y[i]);
      }
    }
  }

 private:
  void evaluate() {
    block_.smooth.evaluate(block_.x, block_.b);
    context_.work += block_.cost();
    for (const Index i : inside_.y.empty() ? Indices() : others_) {
      const MapPtr& G = whole_.terms[i].map;
      if (G) add_adjoint(G, inside_.y[i], block_.b), context_.work += G->cost();
      for (Index k = 0; !G && k < length(set_); ++k) block_.b[set_[k]] += inside_.y[i][k];
    }
    const auto forward = [t = Out(block_.t), x = In(block_.x), b = In(block_.b), rho = block_.rho](
                             Index j, double d) { t[j] = x[j] - rho * d * b[j]; };
    each(whole_.n, forward, block_.metric);
  }

  // Inside the set, the step is that of the smaller problem's subgradient, and so leads back to x.
  void catch_up(Method& inner) {
    Point& inside = inside_ = Point(problem);
    inner.report(inside);
    expand(inside.x, block_.x);
    evaluate();
    gather(block_.x, set_, inside.x);
    for_each_term(block_.spec.prox, [&](Index i) {
      for (Index k = 0; k < length(set_); ++k)
        inside.x[k] += block_.rho * block_.metric[set_[k]] * inside.y[i][k];
    });
    scatter(inside.x, set_, block_.t);
    step_ahead();
    if (count_outside(ahead_) == 0) ahead_ = block_.x;
  }

  void carry_duals(const Indices& last_set) {
    const Scratch wide(whole_.n);
    for (const Index i : others_) {
      if (whole_.terms[i].map) continue;
      fill(wide, 0), scatter(inside_.y[i], last_set, wide);
      gather(wide, set_, inside_.y[i] = Vec(set_.size()));
    }
    for_each_term(spec_.prox, [&](Index i) { inside_.y[i].assign(set_.size(), 0); });
    start.state.w = start_at(problem, start.x, inside_.y).state.w, start.state.z = start.x;
  }

  Index count_outside(In v) const {
    return count_nonzero(v) - std::ranges::count_if(set_, [=](Index j) { return v[j] != 0; });
  }

  void step_ahead() {
    block_.prox->apply(block_.t, {block_.rho, block_.metric}, ahead_);
    const auto terms = [t = In(block_.t), x = In(block_.x), b = In(block_.b), next = In(ahead_),
                        rho = block_.rho](Index j, double d) {
      return std::array{square(b[j] + (t[j] - next[j]) / (rho * d)) * d, square(x[j]) / d,
                        square(b[j]) * d};
    };
    const auto [left, xx, bb] = sum(whole_.n, terms, block_.metric);
    residual = std::sqrt(ratio(left, std::max({left, bb, square(whole_scaling_.curvature) * xx})));
  }

  // Scores are zero for coordinates that are in the set or stay at zero. Returns how many are not.
  Index score_newcomers(Out score) const {
    const auto rate = [=, x = In(block_.x), next = In(ahead_)](Index j, double d) {
      score[j] = x[j] == 0 ? std::abs(next[j]) / std::sqrt(d) : 0;
    };
    each(whole_.n, rate, block_.metric);
    for (const Index j : set_) score[j] = 0;
    const Index wanting = count_nonzero(score);
    for (const Term& term : whole_.terms) {
      const auto* own = term.op->as<Restrictable>();
      if (own && !term.map && wanting > 0) own->share_scores(score);
    }
    return wanting;
  }

  // False if the set would be too large.
  bool choose_set(In score, Index wanting, bool takes_all) {
    const Index most = takes_all ? wanting
                                 : std::max({count_nonzero(block_.x), kFewestNewcomers,
                                             whole_.n / kCoordinatesPerNewcomer,
                                             kMembersPerRow * count_backward_rows(whole_)});
    next_set_ = gather_set(block_.x, score, std::min(most, wanting));
    if (next_set_.empty()) next_set_ = {0};
    inner_target_ = (wanting > most ? kCrowdedTarget : kAmpleTarget) * residual;
    if (!others_.empty()) inner_target_ = lesser(inner_target_, kSplitTarget);
    return is_worth_copying(whole_, length(next_set_));
  }

  Indices gather_set(In x, In score, Index newcomers) const {
    double threshold = kInf;
    if (newcomers > 0) {
      const Scratch sorted(whole_.n);
      const auto end =
          std::ranges::copy_if(score, sorted.begin(), [](double s) { return s > 0; }).out;
      std::nth_element(sorted.begin(), sorted.begin() + newcomers - 1, end, std::greater<>());
      threshold = sorted[newcomers - 1];
    }
    // Old members stay while they are few, or after so many rounds that they may be cycling.
    const bool keep = (rounds_ > kRoundsBeforeCycling ||
                       length(set_) <= kMembersPerNonzero * count_nonzero(x) + kFewestNewcomers);
    Indices set;
    for (Index j = 0, old = 0; j < whole_.n; ++j) {
      const bool member = keep && old < length(set_) && set_[old] == j;
      old += member;
      if (x[j] != 0 || member || score[j] >= threshold || (!needed_.empty() && needed_[j] > 0))
        set.push_back(j);
    }
    return set;
  }

  const Problem& whole_;
  Context& context_;
  BlockSpec spec_;
  Block block_;
  Indices others_;  // the terms that are not in that block
  Point inside_;    // at the last check
  Scaling whole_scaling_;
  Vec ahead_, steps_, needed_;
  Indices set_, next_set_;
  double inner_target_ = 0;
  Index rounds_ = 0;
};

}  // namespace

double price_of_working_set(const Task& task) {
  const Problem& problem = task.problem;
  const auto can_be_narrowed = [](const Term& term) {
    return term.map ? term.map->as<Sliceable>() != nullptr : term.op->as<Restrictable>() != nullptr;
  };
  // Unless the products dominate, fewer coordinates save little.
  const auto is_narrowed_whole = [&](const BlockSpec& block) {
    return block.prox.kind != Recipe::Kind::slices &&
           (block.smooth.empty() || &block == &problem.layout->back());
  };
  const bool applies =
      problem.n >= kSmallestProblem && !problem.verbatim &&
      pass_cost(problem) > kLeastCostOverOverhead * overhead(problem.n) &&
      problem.any_is<Sparsifying>() && problem.all(&Traits::potential) &&
      std::ranges::all_of(*problem.layout, is_narrowed_whole) &&
      kLeastSplitSaving * kMembersPerRow * count_backward_rows(problem) <= problem.n &&
      std::ranges::all_of(problem.terms, can_be_narrowed) &&
      std::isnormal(task.scaling.curvature) && task.context.settings.uses("working_set");
  return applies ? kWorkingSetPasses * pass_cost(problem) : kInf;
}

std::unique_ptr<Reduction> make_working_set(const Task& task, const Start& start) {
  const Problem& problem = task.problem;
  if (!is_worth_copying(problem, count_nonzero(start.x) + 1)) return nullptr;
  // A block whose step moves all coordinates or none is not what makes the solution sparse.
  std::unique_ptr<WorkingSet> best;
  for (Index b = length(*problem.layout) - 1; b >= 0 && !(best && best->is_selective()); --b) {
    if (!can_price(problem, (*problem.layout)[b])) continue;
    auto set = std::make_unique<WorkingSet>(task, b);
    if (set->begin(start) && (b + 1 == length(*problem.layout) || set->is_selective()))
      best = std::move(set);
  }
  return best;
}

}  // namespace psplit
