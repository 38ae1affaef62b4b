// The first block of graph form: the subspace {(x, G_1 x, ...)}, with the quadratic terms on it.
// Its backward step is one linear solve, taken as a move from the last x.
#pragma once

#include "problem/block.hpp"
#include "systems/normal_system.hpp"

namespace psplit {

class Graph {
 public:
  Graph(const Problem& problem, std::span<Block* const> blocks, const Indices& absorbed, In x,
        Context& context);
  ~Graph() { context_.workspace.keep(std::move(system_)); }

  // Whether an earlier solve has left it a factor.
  bool has_factor() const { return system_->has_factor(); }

  // Block i counts with weights[i] in its own metric, and x is held by `drag` in `metric`.
  // It is factored if that costs at most `budget`, and otherwise left to conjugate gradients.
  void weigh(In weights, double drag, const Param& metric, double budget);
  bool may_now_factor(double budget) const;
  double price() const { return price_; }  // of weighing again

  // Moves to the least of the quadratics plus the weighted squared distances from z_i - w_i /
  // weight.
  void project(std::span<const In> z);

  In x() const { return x_; }
  In image(Index i) const { return images_[i].empty() ? x_ : images_[i]; }

  // The sum of the gradients of the quadratics.
  void gradient(Out total) const;
  void report(Point& point);

 private:
  void refresh();

  const Problem& problem_;
  Context& context_;
  std::span<Block* const> blocks_;
  const Indices& absorbed_;
  std::shared_ptr<NormalSystem> system_;  // the blocks, and then the absorbed terms
  std::vector<Vec> images_;
  Vec x_;
  double price_ = 0, planned_for_ = 0;
  Index moves_ = 0;
  bool curved_ = false;
};

}  // namespace psplit
