// Projective splitting for blocks that all take backward steps.
//
// The last block goes first, and the others see 2 x_n - z in place of z. The normal (v, u) of the
// usual cut is then M (p - q), where q = (x_n, y_1, ...) and M is the metric with G off its
// diagonal. So the projection in that metric lands on q itself, and needs no further product.
// This is the Chambolle-Pock iteration, and it takes either of their accelerations: shrinking
// steps under strong convexity, and otherwise restarted Halpern averaging. Between two terms on x
// it is Douglas-Rachford, which takes Anderson's first if a prox is dear.
#include "methods/chambolle_pock/chambolle_pock.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/chambolle_pock/anderson.hpp"
#include "methods/primal_dual_weight.hpp"
#include "problem/block_metrics.hpp"

namespace psplit {
namespace {

// Shrinking steps give O(1 / k^2) at best, so in the end they make way for the restarts.
constexpr Index kLongestShrinking = 1000;

constexpr double kShrinkingRate = 1.5;        // times the convexity; the theory allows up to 2
constexpr double kShrinkingRelaxation = 1.9;  // just inside the limit of 2
constexpr double kResumedWeightCut = 4;       // a saved omega has grown as its steps shrank

// Lanczos estimates |G|^2 from below, so it gets a margin. If the residual still grows by
// kDivergence within a round, the norm is raised.
constexpr Index kNormSteps = 30;
constexpr double kNormMargin = 1.03, kDivergence = 1e3, kNormRaise = 1.1;

// Restarts. The gains are shares of a round's first residual.
constexpr double kLargeGain = 0.2, kFairGain = 0.8;
struct Pace {
  Index shortest_round;      // in iterations
  Index long_round_percent;  // of all iterations so far
  double weight_share;       // of the way to each new estimate
};
// With no map to ring through, a short round already shows the right weight.
constexpr Pace kBehindMaps{8, 36, 0.5}, kWithoutMaps{4, 15, 0.8};

// A prox is dear from this much work, in all and for each entry. Its point is then kept for the
// report, where a cheap one is found again, and saves the memory.
constexpr double kDearProx = 1e6, kDearProxPerEntry = 60;

// Anderson's steps have no proof, so they make way after so many iterations or setbacks. They start
// afresh with each weight, and so take only one that has changed by the factor.
constexpr Index kLongestAnderson = 500, kMostSetbacks = 12;
constexpr double kNewWeight = 1.8;

bool has_dear_prox(const Block& block) {
  return block.prox->cost >
         std::max(kDearProx, kDearProxPerEntry * static_cast<double>(block.size));
}

class ChambollePock final : public Method {
 public:
  ChambollePock(const Problem& problem, std::vector<Block> blocks, const Scaling& scaling,
                const Start& start, Context& context)
      : problem_(problem),
        context_(context),
        blocks_(std::move(blocks)),
        z_(start.x),
        slope_(problem.n) {
    const Settings& settings = context.settings;
    context.used.insert("coupling");
    Block& last = blocks_.back();
    z_.resize(problem.n);
    set_metrics(blocks_, scaling.metric, settings.uses("equilibration"));
    const bool pair = blocks_.size() == 2,
               even = blocks_[0].metric.uniform() && scaling.metric.uniform();
    const bool reflects =
        pair && !blocks_[0].G &&
        (even || (blocks_[0].prox->diagonal_steps && settings.uses("equilibration")));
    const double norm =
        reflects || (pair && even && norm_bound(*blocks_[0].G) < kInf)
            ? 1
            : kNormMargin * stacked_norm(leading(), scaling.metric, problem.n, kNormSteps);
    norm_ = norm > 0 ? std::sqrt(norm) : 1;
    pace_ = pair && !blocks_[0].G ? kWithoutMaps : kBehindMaps;
    fold_smooth_part(scaling);
    make_vectors();
    load_duals(blocks_, start);

    const bool constrained = std::ranges::any_of(leading(), [&](const Block& block) {
      return std::ranges::any_of(terms_of(block.spec.prox),
                                 [&](Index i) { return !has_full_domain(*problem.terms[i].op); });
    });
    const bool fixed = !std::isnan(settings.gamma) || !settings.uses("adaptation");
    accelerated_ = settings.uses("acceleration");
    shrinking_ = convexity_ > 0 && !constrained && !fixed && accelerated_;
    if (reflects && accelerated_ && !shrinking_ && std::ranges::any_of(blocks_, has_dear_prox))
      anderson_.emplace(problem.n);
    const double guess =
        convexity_ > 0 ? scaling.curvature : guess_balance(problem, last.metric, z_);
    const double omega =
        std::sqrt(given_or(settings.gamma, given_or(start.state.gamma, square(guess))));
    weight_.emplace(omega_ = omega, !fixed);
    shrunk_ = std::max(guess, omega / kResumedWeightCut);

    Indices members;
    Vec costs;
    for (const Block& block : blocks_) {
      if (&block != &last) members.push_back(length(costs));
      costs.push_back(block.cost() + 2 * cost(block.G));
      cost_ += costs.back();
    }
    loop_ = {std::move(members), costs, problem.calls_python()};
    shares_.resize(blocks_.size());
    if (!shrinking_) drop_anchor();
  }

  std::string_view name() const override { return "Chambolle-Pock"; }

  Progress step(double) override {
    const double omega = shrinking_ ? shrunk_ : omega_;
    const double rho = 1 / (omega * norm_);
    const double theta = shrinking_ ? 1 / std::sqrt(1 + kShrinkingRate * convexity_ * rho) : 1;
    if (anderson_) extrapolate(rho);
    const Blend blend = next_blend();
    const Scratch ahead(length(z_));
    step_last_block(rho, theta, blend, ahead);
    loop_.run([&](Index i) { step_block(i, norm_ * theta / omega, blend, ahead); });

    Share duals;
    for (Index i = 0; i + 1 < length(shares_); ++i) {
      duals = {duals.moved + shares_[i].moved, duals.size + shares_[i].size};
    }
    const Share& points = shares_.back();
    const double residual = std::sqrt(points.moved + duals.moved / square(omega));
    ++iteration_;
    shrunk_ /= theta;
    shrinking_ ? end_shrinking_if_due() : watch_for_restart(residual);
    context_.work += cost_;
    const double x_size = std::sqrt(points.size), y_size = std::sqrt(duals.size + slope_size_);
    return {.primal = ratio(residual, x_size + residual),
            .dual = ratio(omega * residual, y_size + convexity_ * x_size + omega * residual)};
  }

  void current(Out x) override { copy(blocks_.back().x, x); }

  void report(Point& point) override {
    Block& last = blocks_.back();
    current(point.x);
    point.penalty = omega_ / last.metric.max();
    for (Block& block : std::span(blocks_).first(blocks_.size() - 1)) {
      if (has_dear_prox(block)) {
        block.report(point);
        continue;
      }
      const Scratch t(block.size), x(block.size);
      resolve(block, last.x, t, x);
      block.prox->report(t, {block.rho_used, block.metric}, x, point);
    }
    last.prox->report(last.t, {last.rho_used, folded_metric_}, last.x, point);
    for (const Index i : last.spec.smooth) {
      apply_map(problem_.terms[i].map, last.x, point.p[i]);
      problem_.terms[i].op->gradient(point.p[i], point.y[i]);
    }
    context_.forward_evals += !last.spec.smooth.empty();
  }

  void save(State& state) const override {
    state.z = z_;
    state.gamma = square(shrinking_ ? shrunk_ : omega_);
    for (const Block& block : leading()) state.w.push_back(block.w);
    for (const Block& block : blocks_) state.steps.push_back(block.rho_used);
  }

  double steps(Out rho) const override {
    for (Index i = 0; i < length(blocks_); ++i) rho[i] = blocks_[i].rho_used;
    return 1 / square(blocks_.back().rho_used * norm_);
  }

 private:
  struct alignas(64) Share {
    double moved = 0, size = 0;  // squared
  };

  // The next p is p + relaxation (q - p), drawn towards the anchor by `anchoring`.
  struct Blend {
    double relaxation, anchoring;
  };

  std::span<const Block> leading() const { return {blocks_.data(), blocks_.size() - 1}; }

  // The smooth terms amount to sum h x^2 / 2 + slope'x.
  void fold_smooth_part(const Scaling& scaling) {
    Block& last = blocks_.back();
    last.x.resize(last.size);
    last.smooth.evaluate(last.x, slope_);
    slope_size_ = square(dual_norm(slope_, last.metric));
    last.smooth.free_buffers();
    diagonal_ = scaling.diagonal;
    folded_metric_ = diagonal_.uniform() && last.metric.uniform() ? kOnes : Param(Vec(last.size));
    const auto inverse_curvature = [](Index, double d, double h) { return 1 / (d * h); };
    convexity_ =
        diagonal_.min() > 0 ? 1 / largest(last.size, inverse_curvature, last.metric, diagonal_) : 0;
  }

  // Only those that are used: on an image, they are most of the memory.
  void make_vectors() {
    for (Block& block : blocks_) {
      const bool last = &block == &blocks_.back(), kept = last || has_dear_prox(block);
      if (!last) block.w.resize(block.size);
      if (kept) block.x.resize(block.size);
      if (kept && block.has_prox()) block.t.resize(block.size);
    }
  }

  // All that the next step sees of z and w is z - rho w.
  void extrapolate(double rho) {
    const Block& last = blocks_.back();
    const Scratch seen(last.size);
    const auto shift = [&, w = In(blocks_[0].w)](In from, double step, Out to) {
      each(last.size, [=](Index j, double d) { to[j] = from[j] + step * d * w[j]; }, last.metric);
    };
    shift(z_, -rho, seen);
    if (seen_.empty() || rho != last.rho_used) {
      anderson_->clear();
    } else {
      setbacks_ += !anderson_->extrapolate(seen_, last.inverse, seen);
      shift(seen, rho, z_);
    }
    seen_.assign(seen.begin(), seen.end());
    if (iteration_ < kLongestAnderson && setbacks_ < kMostSetbacks) return;
    anderson_.reset();
    drop_anchor();
  }

  Blend next_blend() const {
    if (shrinking_) return {kShrinkingRelaxation, 0};
    if (restarting_ || !accelerated_ || anderson_) return {1, 0};
    return {2, 1 / static_cast<double>(since_restart_ + 2)};
  }

  void step_last_block(double rho, double theta, Blend blend, Out ahead) {
    Block& last = blocks_.back();
    if (std::exchange(last.rho_used, rho) != rho || iteration_ == 0) {
      const Out folded = folded_metric_.storage();
      const auto fold = [=](Index j, double d, double h) { folded[j] = d / (1 + rho * d * h); };
      each(length(folded), fold, last.metric, diagonal_);
    }
    const bool free = !last.has_prox();
    const Out z = z_, t = free ? last.x : last.t;
    sum_adjoints(blocks_, &Block::w, ahead);
    const auto aim = [=, c = In(slope_)](Index j, double folded, double h) {
      t[j] = z[j] - rho * folded * (ahead[j] + c[j] + h * z[j]);
    };
    each(last.size, aim, folded_metric_, diagonal_);
    if (!free) last.prox->apply(t, {rho, folded_metric_}, last.x);

    const In x = last.x, anchor = blend.anchoring > 0 ? In(z_anchor_) : x;
    const auto update = [=](Index j, double inverse) {
      const double move = x[j] - z[j];
      ahead[j] = x[j] + theta * move;
      z[j] = (1 - blend.anchoring) * (z[j] + blend.relaxation * move) + blend.anchoring * anchor[j];
      return std::array{square(move) * inverse, square(x[j]) * inverse};
    };
    const auto [moved, size] = sum(last.size, update, last.inverse);
    shares_.back() = {moved, size};
  }

  static void resolve(Block& block, In point, Out t, Out x) {
    const In Gx = image(block.G, point, t), w = block.w;
    each(
        block.size, [=, rho = block.rho_used](Index j, double d) { t[j] = Gx[j] + rho * d * w[j]; },
        block.metric);
    block.prox->apply(t, {block.rho_used, block.metric}, x);
  }

  void step_block(Index i, double rho, Blend blend, In ahead) {
    Block& block = blocks_[i];
    const bool kept = has_dear_prox(block);
    const Scratch own_t(kept ? 0 : block.size), own_x(length(own_t));
    const Out t = kept ? Out(block.t) : own_t.view(), x = kept ? Out(block.x) : own_x.view(),
              w = block.w;
    block.rho_used = rho;
    resolve(block, ahead, t, x);
    const In anchor = blend.anchoring > 0 ? In(block.y) : x;
    const auto update = [=, penalty = 1 / rho](Index j, double d, double inverse) {
      const double y = (t[j] - x[j]) * penalty * inverse, move = y - w[j];
      w[j] = (1 - blend.anchoring) * (w[j] + blend.relaxation * move) + blend.anchoring * anchor[j];
      return std::array{square(move) * d, square(y) * d};
    };
    const auto [moved, size] = sum(block.size, update, block.metric, block.inverse);
    shares_[i] = {moved, size};
  }

  // The anchor of w_i lives in the block's y, which is not otherwise stored.
  void drop_anchor() {
    z_anchor_ = z_;
    for (Block& block : blocks_) block.y = block.w;
    since_restart_ = 0;
  }

  void end_shrinking_if_due() {
    if (iteration_ < kLongestShrinking) return;
    shrinking_ = false;
    weight_.emplace(omega_ = shrunk_, true);
    drop_anchor();
  }

  // The rules of PDLP: restart on a large gain, on a fair gain that has stopped, or when the
  // round has grown long beside the whole run.
  void watch_for_restart(double residual) {
    if (std::exchange(restarting_, false)) return restart();
    if (since_restart_++ == 0) first_residual_ = residual;
    const bool diverging = residual > kDivergence * first_residual_ && first_residual_ > 0;
    if (diverging) norm_ *= kNormRaise;  // it was an estimate from below
    const bool stopped = residual <= kFairGain * first_residual_ && residual > last_residual_;
    restarting_ = since_restart_ >= pace_.shortest_round &&
                  (residual <= kLargeGain * first_residual_ || stopped || diverging ||
                   100 * since_restart_ >= pace_.long_round_percent * iteration_);
    last_residual_ = residual;
  }

  void restart() {
    add_scaled(-1, z_, z_anchor_);
    double w_moved = 0;
    for (Block& block : std::span(blocks_).first(blocks_.size() - 1)) {
      add_scaled(-1, block.w, block.y);
      w_moved = std::hypot(w_moved, dual_norm(block.y, block.metric));
    }
    weight_->update(primal_norm(z_anchor_, blocks_.back().metric), w_moved, pace_.weight_share);
    const double change = weight_->omega() / omega_;
    if (!anderson_ || std::max(change, 1 / change) > kNewWeight) omega_ = weight_->omega();
    drop_anchor();
  }

  const Problem& problem_;
  Context& context_;
  std::vector<Block> blocks_;
  Vec z_, z_anchor_, slope_, seen_;
  std::optional<Anderson> anderson_;
  Param diagonal_, folded_metric_;
  std::optional<PrimalDualWeight> weight_;
  Pace pace_;
  BlockLoop loop_;
  std::vector<Share> shares_;
  double norm_ = 1, convexity_ = 0, slope_size_ = 0, cost_ = 0;
  double omega_ = 1;
  double shrunk_ = 1;  // omega, while the steps shrink
  double first_residual_ = 0, last_residual_ = 0;
  Index iteration_ = 0, since_restart_ = 0, setbacks_ = 0;
  bool accelerated_ = true, shrinking_ = false, restarting_ = false;
};

bool folds_into_a_prox(const Term& term) {
  const Traits& traits = term.op->traits();
  return traits.linear || (traits.affine && traits.separable && is_direct(term));
}

}  // namespace

double price_of_chambolle_pock(const Task& task) {
  const Problem& problem = task.problem;
  const Layout& layout = *problem.layout;
  if (layout.size() == 1 || !task.context.settings.uses("coupling")) return kInf;
  for (const BlockSpec& spec : layout) {
    for (const Index i : spec.smooth) {
      if (&spec != &layout.back() || !folds_into_a_prox(problem.terms[i])) return kInf;
    }
  }
  return first_order_passes(task) * pass_cost(problem);
}

Offer offer_chambolle_pock(const Task& task, const Handoff& handoff) {
  const auto blocks = std::make_shared<std::vector<Block>>(
      make_blocks(task.problem, task.context, Block::Vectors::none));
  const bool is_uneven = blocks->back().prox->diagonal_steps;
  if (!is_uneven && task.scaling.diagonal.min() != task.scaling.diagonal.max()) return {kInf};
  return {.accept = [=, &task, &start = handoff.start] {
    return std::make_unique<ChambollePock>(task.problem, std::move(*blocks),
                                           is_uneven ? task.scaling : task.scaling.flattened(),
                                           start, task.context);
  }};
}

}  // namespace psplit
