// The single-forward-step update and its backtracking (Algorithm 2).
#include "kernels/interrupt.hpp"
#include "methods/projective/step_rule.hpp"

namespace psplit {
namespace {

// Negative curvature within this share of the greatest curvature is put down to rounding.
constexpr double kConcavitySlack = 1e-4;

// The factors by which a damped step may change from one trial to the next.
constexpr double kMostLengthening = 3, kMostShortening = 0.1;

// t = (1 - alpha) x + alpha G z - rho (b - w).
void aim(Block& block, In x, In b, In Gz) {
  const Out t = block.t;
  const In w = block.w;
  const double alpha = block.alpha, rho = block.rho;
  if (b.empty()) {
    const auto body = [=](Index j, double d) {
      t[j] = (1 - alpha) * x[j] + alpha * Gz[j] + rho * d * w[j];
    };
    return each(block.size, body, block.metric);
  }
  const auto body = [=](Index j, double d) {
    t[j] = (1 - alpha) * x[j] + alpha * Gz[j] - rho * d * (b[j] - w[j]);
  };
  each(block.size, body, block.metric);
}

class FixedStep final : public StepRule {
 public:
  Separation advance(Block& block, In Gz) override {
    aim(block, block.x, block.b, Gz);
    block.resolve();
    if (!block.smooth.empty()) {
      block.complete();
      return measure_separation(block, Gz);
    }
    const In t = block.t, x = block.x, w = block.w;
    const auto terms = [=, y = Out(block.y), penalty = 1 / block.rho](Index j, double d,
                                                                      double inverse) {
      y[j] = (t[j] - x[j]) * penalty * inverse;
      return separation_terms(Gz[j], x[j], y[j], w[j], d, inverse);
    };
    return std::bit_cast<Separation>(sum(block.size, terms, block.metric, block.inverse));
  }
};

class BacktrackedStep : public ForwardStep {
 public:
  BacktrackedStep(const Block& block, double growth, double delta, double rho_max)
      : growth_(growth),
        delta_(delta),
        rho_max_(rho_max),
        x_(block.x),
        b_(block.b),
        theta_hat_(block.x),
        w_hat_(block.y) {}

  Request begin(Block& block, In Gz) override {
    before_ = measure_before(block, Gz);
    lengthen(block);
    block.x.swap(x_);
    block.b.swap(b_);
    trial_ = 0;
    return attempt(block, Gz);
  }

  std::optional<Request> resume(Block& block, In Gz) override {
    if (const auto accepted = test(block, Gz, before_))
      return separation_ = *accepted, std::nullopt;
    shorten(block, shortening(trial_++, delta_));
    if (trial_ == kMostTrials) fail_backtracking(block);
    return attempt(block, Gz);
  }

 protected:
  // Before the first trial, and after one that has failed.
  virtual void lengthen(Block& block) const {
    block.rho = std::min(std::min(growth_, 1 + block.alpha * eta_) * block.rho, rho_max_);
  }
  virtual void shorten(Block& block, double factor) const { block.rho *= factor; }

  double growth_, delta_, rho_max_;
  Vec x_, b_;  // of the last iteration

 private:
  Request attempt(Block& block, In Gz) const {
    aim(block, x_, b_, Gz);
    block.resolve();
    return {block.x, block.b};
  }

  // Squared norms, but for phi = <G z - x, y - w>.
  struct Before {
    double phi, y_w, x_theta, z_theta, w_w, points, duals;
  };

  Before measure_before(const Block& block, In Gz) const {
    const In x = block.x, y = block.y, w = block.w, b = block.b, theta = theta_hat_, w_hat = w_hat_;
    const auto terms = [=](Index j, double d, double inverse) {
      return std::array{(Gz[j] - x[j]) * (y[j] - w[j]),    square(y[j] - w[j]) * d,
                        square(x[j] - theta[j]) * inverse, square(Gz[j] - theta[j]) * inverse,
                        square(w[j] - w_hat[j]) * d,       (square(x[j]) + square(Gz[j])) * inverse,
                        (square(w[j]) + square(b[j])) * d};
    };
    return std::bit_cast<Before>(sum(block.size, terms, block.metric, block.inverse));
  }

  // Forms the trial's y, and applies both tests. Each has a slack for the rounding in its
  // terms; without it, they fail near the solution and drive the step to zero.
  std::optional<Separation> test(Block& block, In Gz, const Before& before) {
    const In t = block.t, x = block.x, b = block.b, w = block.w;
    const In x_old = x_, b_old = b_, theta = theta_hat_;
    const Out y = block.y;
    const double alpha = block.alpha, rho = block.rho;
    const auto terms = [=, penalty = 1 / rho](Index j, double d, double inverse) {
      const double a = (t[j] - x[j]) * inverse * penalty;
      y[j] = a + b[j];
      return std::array{(Gz[j] - x[j]) * (y[j] - w[j]),
                        square(y[j] - w[j]) * d,
                        square(a + b_old[j] - w[j]) * d,  // y hat - w
                        square(x[j] - theta[j]) * inverse,
                        square(x[j] - x_old[j]) * inverse,
                        (x[j] - x_old[j]) * (b[j] - b_old[j]),
                        square(Gz[j] - x[j]) * inverse,
                        square(x[j]) * inverse,
                        square(y[j]) * d};
    };
    const auto [phi, y_w, yhat_w, x_theta, moved, curving, z_x, xx, yy] =
        sum(block.size, terms, block.metric, block.inverse);
    if (!std::isfinite(phi + y_w + x_theta)) return std::nullopt;

    const double noise = kStepRounding * (std::sqrt(before.points) + rho * std::sqrt(before.duals));
    const double reach = (1 - alpha) * std::sqrt(before.x_theta) +
                         alpha * std::sqrt(before.z_theta) + rho * std::sqrt(before.w_w);
    const bool bounded = std::sqrt(x_theta) <= reach * (1 + kStepRounding) + noise;

    const double c = rho / (2 * alpha);
    const double needed = c * (y_w + alpha * yhat_w) + (1 - alpha) * (before.phi - c * before.y_w);
    const double spread = std::sqrt(y_w) + std::sqrt(before.y_w) + (std::sqrt(z_x) + noise) / rho;
    if (!bounded || phi < needed - noise * spread / alpha) return std::nullopt;

    check_monotone(block, curving, moved, before.points + square(rho) * before.duals, 1 / rho);
    // Where x has stopped, every trial passes and says nothing about the step.
    eta_ = y_w > 0 && moved > square(noise) ? yhat_w / y_w : 0;
    return Separation{phi, xx, yy};
  }

  double eta_ = 0;
  Vec theta_hat_, w_hat_;
  Before before_{};
  int trial_ = 0;
};

class DampedStep final : public BacktrackedStep {
 public:
  using BacktrackedStep::BacktrackedStep;

 private:
  void lengthen(Block& block) const override {
    set(block, std::min({growth_ * block.rho, rho_max_, fitting_step(block)}));
  }

  // A trial is a pass over the data, so a failure must not take many.
  void shorten(Block& block, double factor) const override {
    set(block, clip(fitting_step(block), kMostShortening * block.rho, factor * block.rho));
  }

  static void set(Block& block, double step) { block.alpha = block.rho = step; }

  // 1 / (1 + L), for the L of the last trial. Zero after an overflow.
  double fitting_step(const Block& block) const {
    const In x = block.x, b = block.b, x_old = x_, b_old = b_;
    const auto terms = [=](Index j, double d) {
      return std::array{(x[j] - x_old[j]) * (b[j] - b_old[j]), square(b[j] - b_old[j]) * d};
    };
    const auto [curving, turned] = sum(block.size, terms, block.metric);
    return !std::isfinite(turned) ? 0 : curving > 0 ? curving / (curving + turned) : 1;
  }
};

}  // namespace

Separation ForwardStep::advance(Block& block, In Gz) {
  for (std::optional<Request> next = begin(block, Gz); next;) {
    block.smooth.evaluate(next->at, next->b);
    if ((next = resume(block, Gz))) poll_interrupt();
  }
  return separation_;
}

Separation measure_separation(const Block& block, In Gz) {
  const In x = block.x, y = block.y, w = block.w;
  const auto terms = [=](Index j, double d, double inverse) {
    return separation_terms(Gz[j], x[j], y[j], w[j], d, inverse);
  };
  return std::bit_cast<Separation>(sum(block.size, terms, block.metric, block.inverse));
}

std::unique_ptr<StepRule> fixed_step() { return std::make_unique<FixedStep>(); }

std::unique_ptr<ForwardStep> backtracked_step(const Block& block, double growth, double delta,
                                              double rho_max) {
  return std::make_unique<BacktrackedStep>(block, growth, delta, rho_max);
}

std::unique_ptr<ForwardStep> damped_step(const Block& block, double delta, double rho_max) {
  return std::make_unique<DampedStep>(block, kMostLengthening, delta,
                                      std::min(rho_max, kLongestDampedStep));
}

void fail_backtracking(const Block& block) {
  throw Breakdown{Status::numerical_error,
                  "no step was short enough for {}: the gradient is not finite or not Lipschitz",
                  block.smooth.terms(), true};
}

void check_monotone(const Block& block, double curving, double moved, double size,
                    double greatest_curvature) {
  if (curving < -kConcavitySlack * greatest_curvature * moved && moved > kTellingMove * size) {
    throw Breakdown{Status::numerical_error,
                    "the problem is not convex: negative curvature was met in {}",
                    block.smooth.terms()};
  }
}

}  // namespace psplit
