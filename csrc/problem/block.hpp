// One operator T = A + B behind a map G, with its current point (x, y) of the graph.
#pragma once

#include "problem/resolvent.hpp"
#include "problem/smooth_part.hpp"

namespace psplit {

struct Block {
  enum class Vectors { all, none };  // of t, x, y, b and w: which start out at their length

  Block(const Problem& problem, const BlockSpec& spec, Context& context,
        Vectors vectors = Vectors::all);

  const BlockSpec& spec;
  MapPtr G;
  Index size;
  std::unique_ptr<Resolvent> prox;  // of A
  SmoothPart smooth;                // B

  Param metric;   // multiplies the step; ones in the paper
  Param inverse;  // of the metric, since dividing would take most of the time of a pass
  double alpha = 1, rho = 1;
  double rho_used = 1;  // the step that gave x; rho may have changed since

  Vec t;  // x = J(t)
  Vec x;
  Vec y;  // in A x + B x
  Vec b;  // B x; empty if there is no B
  Vec w;

  bool has_prox() const { return spec.prox.kind != Recipe::Kind::none; }
  double cost() const { return prox->cost + smooth.cost() + overhead(size); }

  void set_metric(Param value) { inverse = (metric = std::move(value)).reciprocal(); }

  // x = J(t) with the current step.
  void resolve() { prox->apply(t, {rho_used = rho, metric}, x); }

  // Completes x = J(t) to a point of the graph, at the price of one forward evaluation.
  void complete();
  void complete_from_b();  // where b = B x already

  void report(Point& point) const;
};

std::vector<Block> make_blocks(const Problem& problem, Context& context,
                               Block::Vectors vectors = Block::Vectors::all);

// Sets each w_i (i < n) from a start, if its state has the same blocks.
void load_duals(std::span<Block> blocks, const Start& start);

// total = sum over i < n of G_i' (block i).*member.
void sum_adjoints(std::span<const Block> blocks, Vec Block::* member, Out total);

// Runs body(i) for each block, on several threads if they are many and none dominates; otherwise
// in turn, which leaves the threads to the kernels.
class BlockLoop {
 public:
  BlockLoop() = default;
  BlockLoop(Indices members, const Vec& costs, bool calls_python);

  bool parallel() const { return parallel_; }

  template <class Body>
  void run(const Body& body) const {
    if (parallel_)
      return run_tasks(length(members_), [&](Index k) { body(members_[k]); }, schedule_);
    for (const Index i : members_) body(i);
  }

 private:
  Indices members_;
  bool parallel_ = false;
  Schedule schedule_ = Schedule::even;
};

}  // namespace psplit
