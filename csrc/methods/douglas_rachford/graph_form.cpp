// The variable is lifted to (x, G_1 x, ...), and Algorithm 1 runs with two blocks on the identity:
// the graph of the maps, and all the terms side by side. No step goes through a map, so the speed
// does not depend on how the maps are conditioned.
//
// Each part of the second block has a weight omega of its own, which is part of the metric, and
// the effective step rho / alpha = 1 / omega. The blocks may also go in sequence, where the terms
// see the graph's new point in place of z and their points become the next z. With backward steps
// alone that is Douglas-Rachford. With forward steps on gradients it is faster but unproven, and
// guarded.
#include "methods/douglas_rachford/graph_form.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/douglas_rachford/graph.hpp"
#include "methods/douglas_rachford/lifting.hpp"
#include "methods/douglas_rachford/part.hpp"
#include "methods/plateau.hpp"

namespace psplit {
namespace {

constexpr double kDefaultRelaxation = 1.5;  // inside the proven (0, 2)
constexpr double kDrag = 1e-9;              // of omega: holds an x that no term acts on directly

// The next update of the weights comes at this many tenths of the iterations so far, plus a gap, so
// that the updates die out.
constexpr Index kMarkTenths = 13, kMarkGap = 8;
constexpr double kNewBest = 0.9;  // of the best residual: a smaller gain is not progress

// A part's weight stays within this factor of the common one. A change below the second factor
// is not worth a new factorisation.
constexpr double kWeightSpread = 30, kWorthwhileChange = 1.7;
constexpr double kFactorShare = 0.5;  // of the work so far, that may go into a first factor

constexpr double kFirstBudget = 8;  // passes over the terms, that a factor may cost at the start
// What finishing with a factor of everything is expected to take.
constexpr double kExpectedFactors = 4;
constexpr double kForwardStepDelay = 1.25;  // the passes beside those of a method with no system

class GraphForm final : public Method {
 public:
  GraphForm(const Problem& problem, const Scaling& given, const Start& start, double budget,
            Context& context)
      : problem_(problem),
        context_(context),
        lifting_(lift(problem, budget)),
        own_(length(*problem.layout) - 1),
        budget_(budget),
        began_(context.work),
        relaxation_(given_or(context.settings.relaxation, kDefaultRelaxation)) {
    Vec z = length(start.state.z) == problem.n ? start.state.z : start.x;
    z.resize(problem.n);
    parts_.reserve(lifting_.blocks.size());
    for (const BlockSpec& spec : lifting_.blocks) parts_.emplace_back(problem, spec, z, context);
    const bool diagonal = parts_[own_].block.prox->diagonal_steps;
    const Scaling scaling = diagonal ? given : given.flattened();
    metric_ = scaling.metric;
    curvature_ = scaling.curvature;
    gather_parts();
    graph_.emplace(problem, blocks_, lifting_.absorbed, z, context);
    set_metrics(scaling);
    set_duals(start);
    set_weights(scaling, start, z);
  }

  ~GraphForm() override { context_.workspace.keep(std::move(weights_)); }

  std::string_view name() const override {
    return sequential_ ? "Douglas-Rachford" : "projective splitting";
  }

  Progress step(double) override {
    if (alone_) return step_alone();
    for (Index i = 0; i < length(active_); ++i) centres_[i] = active_[i]->z();
    graph_->project(centres_);
    loop_.run([&](Index i) { active_[i]->advance(graph_->image(i), relaxation_); });
    Part::Sums total;
    for (const Part* part : active_) total += part->sums, context_.work += part->block.cost();
    if (!sequential_ && total.u + total.v > 0) {
      const double tau = relaxation_ * std::max(total.phi, 0.0) / (total.u + total.v);
      loop_.run([&](Index i) { active_[i]->move(graph_->image(i), tau); });
    }
    const double omega = common_->omega();
    const double x_size = std::max(total.x_size, omega * square(primal_norm(graph_->x(), metric_)));
    const double y_size =
        std::max(total.y_size, square(std::min(curvature_ / omega, 1.0)) * x_size);
    const Progress progress{.primal = std::sqrt(ratio(total.u, x_size + total.u)),
                            .dual = std::sqrt(ratio(total.v, y_size + total.v))};
    if (++iteration_ >= next_mark_) rebalance();
    guard(progress.worst());
    return progress;
  }

  void current(Out x) override { copy(has_own_ ? In(parts_[own_].block.x) : graph_->x(), x); }

  void report(Point& point) override {
    current(point.x);
    const Block& own = parts_[own_].block;
    point.penalty = (has_own_ ? 1 / own.rho_used : common_->omega()) / metric_.max();
    for (Part* part : active_) part->make_exact(), part->block.report(point);
    graph_->report(point);
  }

  void save(State& state) const override {
    const In z = alone_ ? parts_[own_].z() : graph_->x();
    state.z.assign(z.begin(), z.end());
    state.gamma = square(common_->omega());
    for (Index i = 0; i <= own_; ++i) {
      const Block& block = parts_[i].block;
      if (i < own_) state.w.push_back(block.w);
      state.x.push_back(i < own_ || has_own_ ? block.x : state.z);
      state.steps.push_back(block.rho);
    }
  }

  double steps(Out rho) const override {
    for (Index i = 0; i <= own_; ++i) rho[i] = parts_[i].block.rho_used;
    return square(common_->omega());
  }

 private:
  struct Weights {  // that the graph's system was last factored with
    double common;
    Vec parts;
  };

  // With nothing to agree with, the graph is the whole space and w stays zero.
  Progress step_alone() {
    Part& part = parts_[own_];
    part.advance_alone(relaxation_);
    context_.work += part.block.cost();
    const double y_size =
        std::max(part.sums.y_size,
                 square(part.block.alpha / (part.block.rho * part.omega())) * part.sums.x_size);
    const Progress progress{.dual = std::sqrt(ratio(part.sums.v, y_size + part.sums.v))};
    guard(progress.worst());
    return progress;
  }

  void gather_parts() {
    const Block& own = parts_[own_].block;
    has_own_ = own.has_prox() || !own.smooth.empty() || parts_.size() == 1;
    Indices members;
    Vec costs;
    for (Part& part : parts_) {
      if (&part.block == &own && !has_own_) continue;
      members.push_back(length(active_));
      active_.push_back(&part);
      blocks_.push_back(&part.block);
      costs.push_back(part.block.cost());
      backward_ &= part.block.smooth.empty();
      sequential_ &= part.block.smooth.all(&Traits::potential);
    }
    sequential_ &= backward_ || context_.settings.uses("acceleration");
    alone_ = parts_.size() == 1 && lifting_.absorbed.empty();
    sequential_ &= !alone_;
    centres_.resize(active_.size());
    loop_ = {std::move(members), costs, problem_.calls_python()};
  }

  void set_metrics(const Scaling& scaling) {
    const bool per_row = context_.settings.uses("equilibration");
    for (Part* part : active_) part->set_metric(scaling, per_row);
  }

  // The dual of x's own block is what balances all the others.
  void set_duals(const Start& start) {
    bool fits = length(start.state.w) == own_;
    for (Index i = 0; fits && i < own_; ++i)
      fits = length(start.state.w[i]) == parts_[i].block.size;
    for (Index i = 0; fits && i < own_; ++i) parts_[i].block.w = start.state.w[i];
    if (!fits || start.x.empty()) return;
    for (Index i = own_ + 1; i < length(parts_); ++i) parts_[i].block.w = parts_[i].block.b;
    const Out total = parts_[own_].block.w;
    graph_->gradient(total);
    for (Index i = 0; i < length(parts_); ++i) {
      if (i != own_) add_adjoint(parts_[i].block.G, parts_[i].block.w, total);
    }
    scale(-1, total);
  }

  void set_weights(const Scaling& scaling, const Start& start, In z) {
    const Settings& settings = context_.settings;
    double guess = scaling.curvature_known ? scaling.curvature : 0;
    for (Part* part : active_)
      guess = std::max(guess, part->measure_curvature(scaling.curvature_known &&
                                                      problem_.all(&Traits::potential)));
    if (!(guess > 0 && guess < kInf)) guess = guess_balance(problem_, metric_, z);
    const double omega =
        std::sqrt(given_or(settings.gamma, given_or(start.state.gamma, square(guess))));
    adapts_ = settings.uses("adaptation") && std::isnan(settings.gamma);
    common_.emplace(omega, adapts_);
    // With the weights of the solve before, its factor serves as it is.
    const auto kept = context_.workspace.take<Weights>();
    const bool resumes =
        adapts_ && kept && graph_->has_factor() && kept->parts.size() == active_.size();
    for (Index i = 0; i < length(active_); ++i)
      active_[i]->begin(resumes ? kept->parts[i] : omega, sequential_,
                        settings.uses("acceleration"));
    weigh(resumes ? kept->common : omega);
  }

  double budget() const {
    return context_.settings.uses("factorisation")
               ? std::max(budget_, kFactorShare * (context_.work - began_))
               : 0;
  }

  void weigh(double common) {
    weights_->common = common, weights_->parts.resize(active_.size());
    for (Index i = 0; i < length(active_); ++i) weights_->parts[i] = active_[i]->omega();
    graph_->weigh(weights_->parts, has_own_ ? 0 : kDrag * common, metric_, budget());
    weighed_at_ = context_.work;
  }

  void rebalance() {
    next_mark_ = iteration_ * kMarkTenths / 10 + kMarkGap;
    Part::Moved total;
    for (Part* part : active_) {
      const Part::Moved moved = part->measure_move();
      total = {std::hypot(total.z, moved.z), std::hypot(total.w, moved.w)};
    }
    common_->update(total.z, total.w);
    double change = 1;
    for (Part* part : active_)
      change =
          std::max(change, adapts_ ? part->propose_weight(common_->omega(), kWeightSpread) : 1);
    if ((change < kWorthwhileChange && !graph_->may_now_factor(budget())) ||
        graph_->price() > 2 * (context_.work - weighed_at_))
      return;
    for (Part* part : active_) part->adopt_weight();
    weigh(common_->omega());
  }

  // If progress stops, every parameter is fixed and Algorithm 2 takes over: from then on the
  // iteration is the one that the paper proves convergent, but for the error of an inexact graph
  // step.
  void guard(double residual) {
    plateau_.note(residual);
    if (!plateau_.outlasts(kGuardPatience) || std::exchange(is_proven_, true)) return;
    adapts_ = false;
    common_->freeze();
    sequential_ &= backward_;
    for (Part* part : active_) part->become_proven(sequential_);
  }

  const Problem& problem_;
  Context& context_;
  Lifting lifting_;
  Index own_;  // the block on x itself
  std::vector<Part> parts_;
  std::vector<Part*> active_;  // all but an empty block on x
  std::vector<Block*> blocks_;
  std::vector<In> centres_;
  std::optional<Graph> graph_;
  std::optional<PrimalDualWeight> common_;
  std::shared_ptr<Weights> weights_ = std::make_shared<Weights>();
  BlockLoop loop_;
  Param metric_;
  double budget_, began_, relaxation_, curvature_ = 0, weighed_at_ = 0;
  Plateau plateau_{kNewBest};
  Index iteration_ = 0, next_mark_ = kMarkGap;
  bool has_own_ = true, alone_ = false, backward_ = true, sequential_ = true, adapts_ = true;
  bool is_proven_ = false;
};

Offer offer_graph_form(const Task& task, const Start& start, double price, double budget) {
  return {price, [=, &task, &start] {
            return std::make_unique<GraphForm>(task.problem, task.scaling, start, budget,
                                               task.context);
          }};
}

}  // namespace

double price_of_projective(const Task& task) {
  return kForwardStepDelay * first_order_passes(task) * pass_cost(task.problem);
}

Offer offer_projective(const Task& task, const Handoff& handoff) {
  const bool factors = task.context.settings.uses("factorisation");
  return offer_graph_form(task, handoff.start, 0,
                          factors ? kFirstBudget * pass_cost(task.problem) : 0);
}

bool lifts_every_term(const Problem& problem) {
  return lift(problem, kFirstBudget * pass_cost(problem)).complete;
}

double price_of_douglas_rachford(const Task& task) {
  if (!task.context.settings.uses("factorisation")) return kInf;
  // The price comes just after that of every method with forward steps.
  constexpr double kLeastPasses = 500, kDelay = 1.01 * kForwardStepDelay;
  return std::max(kLeastPasses, kDelay * first_order_passes(task)) * pass_cost(task.problem);
}

Offer offer_douglas_rachford(const Task& task, const Handoff& handoff) {
  const Lifting lifting = lift(task.problem, kInf);
  const double factors = kExpectedFactors * lifting.least_cost + lifting.setup_cost;
  const double passes = price_of_douglas_rachford(task);
  if (lifting.on_grid)
    return offer_graph_form(task, handoff.start, passes,
                            2 * (handoff.worth - passes) / kExpectedFactors);
  return offer_graph_form(task, handoff.start, passes + factors,
                          2 * std::max(factors, handoff.worth - passes) / kExpectedFactors);
}

}  // namespace psplit
