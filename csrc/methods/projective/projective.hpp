// Projective splitting: Algorithm 1 (the loop) and Algorithm 3 (the projection).
#pragma once

#include "methods/method.hpp"
#include "methods/projective/selection.hpp"
#include "methods/projective/step_rule.hpp"

namespace psplit {

class Projective : public Method {
 public:
  std::string_view name() const override { return "projective splitting"; }
  Progress step(double target) override;
  void current(Out x) override;
  void report(Point& point) override;
  void save(State& state) const override;
  double steps(Out rho) const override;

 protected:
  // Sets z and w. A subclass gives each block its parameters and its rule, then calls ready().
  Projective(const Problem& problem, const Start& start, Context& context);
  void ready(Indices followers);

  // A block's share of the sums of Algorithm 3. The sizes make the residuals relative.
  struct alignas(64) Share {
    double phi = 0, u = 0, x_size = 0, y_size = 0;
    bool rests = false;  // it keeps its point in this iteration
  };

  Share total() const;  // of the last iteration

  In image_of_z(Index i) { return image(blocks_[i].G, z_, buffers_[i]); }

  Context& context_;
  std::vector<Block> blocks_;
  std::vector<std::unique_ptr<StepRule>> rules_;
  Vec z_;
  double gamma_, relaxation_;
  BlockSelection selection_;

 private:
  void select_blocks();
  void measure_block(Index i);
  void advance_block(Index i);
  void follow_leaders();
  Progress project();
  void find_gaps();
  double gather_v();
  void move(double tau);
  void take_solution();
  void pull_back(Vec Block::* member, Out total);

  const Problem& problem_;
  std::vector<Vec> buffers_;    // G z, and then u; empty for the last block
  std::vector<Vec> pullbacks_;  // G' y or G' w, when blocks run in parallel
  std::vector<Share> shares_;
  Vec v_;
  Indices follower_list_;
  BlockLoop leaders_, followers_, mapped_;
  double cost_ = 0;
  bool has_points_ = false;  // every block has one on its graph
};

// The paper's method with the parameters as given, and one or two forward steps.
std::unique_ptr<Method> make_fixed_projective(int forward_steps, const Problem&, const Start&,
                                              Context&);

}  // namespace psplit
