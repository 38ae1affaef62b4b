#include "methods/projective/sharded.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "problem/equilibration.hpp"

namespace psplit {
namespace {

constexpr double kShardRelaxation = 1.5;
constexpr double kTwoStepGrowth = 1.2;
// Of the depth that exact backward steps from the present z and w would give a cut.
constexpr double kShallowCut = 1e-2;

// The block has been given its point from outside.
class GivenPoint final : public StepRule {
 public:
  Separation advance(Block& block, In Gz) override { return measure_separation(block, Gz); }
};

Start start_of(In z, std::span<const Shard> shards) {
  Start start{Vec(z.begin(), z.end())};
  for (const Shard& shard : shards) start.state.w.push_back(shard.w);
  return start;
}

}  // namespace

ShardedParts::ShardedParts(const Settings& given, Index n, Index shards)
    : own_settings(given),
      own_problem{n, {}, std::make_shared<Layout>(shards + 1, BlockSpec{.backtrack = true})},
      own_context{own_settings, own_workspace, std::make_shared<Scaling>()} {
  own_settings.relaxation = given_or(given.relaxation, kShardRelaxation);
  // Shards are selected before they are asked, and not when their points are projected on.
  own_settings.select.clear(), own_settings.blocks_per_iteration = 0;
}

Sharded::Sharded(const Settings& settings, In seen, In z, std::span<const Shard> shards)
    : ShardedParts(settings, length(z), length(shards)),
      Projective(own_problem, start_of(z, shards), own_context),
      turns_(settings, length(shards)) {
  steps_.reserve(shards.size());
  for (Index i = 0; i < length(shards); ++i) {
    Block& kept = blocks_[i];
    kept.set_metric(Param::compact(shards[i].share).reciprocal());
    copy(seen, kept.x), copy(shards[i].y, kept.y);
    Stepping& step = steps_.emplace_back(Stepping{Block(own_problem, kept.spec, own_context)});
    Block& block = step.block;
    block.set_metric(kept.metric);
    if (!shards[i].is_smooth) continue;
    block.x = kept.x, block.b = block.y = kept.y;
    block.alpha = block.rho = kLongestDampedStep;
    step.forward = settings.method == "ps2f"
                       ? two_forward_steps(block, kTwoStepGrowth, settings.delta,
                                           given_or(settings.rho_max, 1))
                       : damped_step(block, settings.delta, given_or(settings.rho_max, 1));
  }
  for (Index i = 0; i < length(blocks_); ++i) rules_.push_back(std::make_unique<GivenPoint>());
  ready({});
}

const Indices& Sharded::select() {
  const Scratch phi(count());
  // NaN means busy. An idle block that has overflowed must still step, or nothing would move.
  for (Index i = 0; i < count(); ++i)
    phi[i] = is_busy(i) ? std::nan("") : given_or(measure_separation(blocks_[i], z_).phi, 0);
  return turns_.choose(phi);
}

In Sharded::begin(Index i) {
  Stepping& step = steps_[i];
  Block& block = step.block;
  step.z = z_, block.w = blocks_[i].w, step.is_busy = true;
  if (step.forward) return (step.request = step.forward->begin(block, step.z)).at;
  const auto aim = [t = Out(block.t), z = In(z_), w = In(block.w)](Index j, double d) {
    t[j] = z[j] + d * w[j];
  };
  each(block.size, aim, block.metric);
  return block.t;
}

In Sharded::resume(Index i, In answer) {
  Stepping& step = steps_[i];
  Block& block = step.block;
  if (step.forward) {
    copy(answer, step.request.b);
    if (const auto next = step.forward->resume(block, step.z)) return (step.request = *next).at;
  } else {
    copy(answer, block.x), block.complete_from_b();
  }
  blocks_[i].x = block.x, blocks_[i].y = block.y, blocks_[i].rho_used = block.rho_used;
  step.is_busy = false;
  return {};
}

// The last block steps after the shards, from their linear models, which makes its x a proximal
// Newton point. That cut is deep only if their points are fresh and near those of backward steps.
// After a shallow one, it takes the paper's own step.
In Sharded::aim_last() {
  Block& last = blocks_.back();
  if (was_shallow_) return copy(z_, last.t), add_scaled(1, last.w, last.t), last.t;
  fill(last.t, 0);
  for (Index i = 0; i < count(); ++i) {
    const Block& block = blocks_[i];
    const auto add = [t = Out(last.t), x = In(block.x), y = In(block.y)](Index j, double share) {
      t[j] += share * x[j] - y[j];
    };
    each(block.size, add, block.inverse);
  }
  return last.t;
}

Progress Sharded::project_with(In x) {
  Block& last = blocks_.back();
  copy(x, last.x), last.complete_from_b();
  const Progress progress = step(0);
  was_shallow_ = !was_shallow_ && turns_.takes_all() && total().phi < kShallowCut * total().u;
  return progress;
}

double Sharded::disagreement() const { return total().u / 2; }

}  // namespace psplit
