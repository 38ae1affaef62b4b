// Projective splitting where every block is elsewhere. The caller asks for each block's request,
// carries it there, and brings back the answers in any order.
//
// Each block but the last is a shard of rows. Its metric is its share of the curvature, in
// coordinates where the shares add up to one. So a step of one is Newton's, for every block.
#pragma once

#include "methods/projective/projective.hpp"

namespace psplit {

struct Shard {
  bool is_smooth;
  Vec share;  // of the curvature in each coordinate
  Vec y;      // its gradient, or nearly a subgradient, where all shards were last seen
  Vec w;
};

// What a Projective refers to, which must be made before it.
struct ShardedParts {
  ShardedParts(const Settings& given, Index n, Index shards);

  Settings own_settings;
  Problem own_problem;
  Workspace own_workspace;
  Context own_context;
};

class Sharded final : private ShardedParts, public Projective {
 public:
  // `seen` is where the shards have their y.
  Sharded(const Settings& settings, In seen, In z, std::span<const Shard> shards);

  Index count() const { return length(steps_); }
  Index size() const { return length(z_); }
  bool is_busy(Index i) const { return steps_[i].is_busy; }

  // The idle shards that are to begin a step.
  const Indices& select();
  // A smooth shard is to answer with its gradient at this point, and any other with its prox.
  In begin(Index i);
  // Empty once the shard has its new point; otherwise its next request.
  In resume(Index i, In answer);

  // The last block is to answer with its prox at this point.
  In aim_last();
  Progress project_with(In x);
  // Half the squared distance from the shards' points to that x, which estimates its error.
  double disagreement() const;

 private:
  // A step keeps the z and w that it began with, since projections go on meanwhile.
  struct Stepping {
    Block block;
    Vec z;
    std::unique_ptr<ForwardStep> forward;  // null for a backward step
    ForwardStep::Request request;
    bool is_busy = false;
  };

  std::vector<Stepping> steps_;
  BlockSelection turns_;
  bool was_shallow_ = false;  // the last cut
};

}  // namespace psplit
