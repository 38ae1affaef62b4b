// What the paper's four baseline methods share. They see the problem as one forward operator, the
// sum of every block's B, beside each block's resolvent.
#pragma once

#include "kernels/interrupt.hpp"
#include "methods/method.hpp"
#include "methods/projective/step_rule.hpp"

namespace psplit {

// Of a bound that the proofs need to hold strictly.
inline constexpr double kLineSearchMargin = 0.99;
inline constexpr double kStandstill = 8 * kEps;  // a relative move that is only rounding

class Baseline : public Method {
 public:
  void current(Out x) override;
  void report(Point& point) override;
  void save(State& state) const override;
  double steps(Out rho) const override;

 protected:
  // A point with its forward operator and, if the smooth terms have one, their value.
  struct Sample {
    Vec x, b;
    double value = 0;
  };

  Baseline(const Problem& problem, const Start& start, Context& context);

  // The point that is reported.
  virtual In answer() const = 0;

  // Throws, naming the method, unless it can take the problem.
  void need(bool condition, const char* what) const;
  void need_gradients() const;

  void forward(In x, Out b);
  void evaluate(Sample& sample);

  // h(to) - h(from) - <grad h(from), to - from>.
  double bregman(const Sample& from, const Sample& to) const;

  // w = the resolvent of step * A^-1 at a, by Moreau's identity.
  static void dual_step(Block& block, In a, double step, Out w);

  // Shortens rho until attempt() holds.
  template <class Attempt>
  void backtrack(const Attempt& attempt) {
    for (int trial = 0; trial < kMostTrials; rho_ *= shortening(trial++, context_.settings.delta)) {
      context_.work += cost_;
      if (attempt()) return;
      poll_interrupt();
    }
    fail_backtracking(*main_);
  }

  // Lengthens rho by the main block's growth, or by `bound` if that is less.
  void grow(double bound = kInf) {
    rho_ = std::min(rho_ * std::min(main_->spec.growth, bound), rho_max_);
  }

  static Progress progress(double moved, double size) {
    return {.dual = ratio(moved, moved + size)};
  }

  const Problem& problem_;
  Context& context_;
  std::vector<Block> blocks_;
  Block* main_;                 // the first with a smooth part and no G, or else the last
  std::vector<Block*> others_;  // that have a resolvent
  Vec start_;
  double rho_, gamma_;

 private:
  double rho_max_, cost_;
  bool valued_ = true;
};

std::unique_ptr<Method> make_ada3op(const Problem&, const Start&, Context&);
std::unique_ptr<Method> make_cp_bt(const Problem&, const Start&, Context&);
std::unique_ptr<Method> make_frb(const Problem&, const Start&, Context&);
std::unique_ptr<Method> make_tseng(const Problem&, const Start&, Context&);

}  // namespace psplit
