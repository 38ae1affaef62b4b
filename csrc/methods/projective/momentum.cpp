#include "methods/projective/momentum.hpp"

#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// With momentum, a direction of curvature c is stable while rho c < 4 / 3.
constexpr double kStable = 1.3;
constexpr double kAim = 0.9;  // the rho c that a new step aims at
constexpr double kGrowth = 1.1;

constexpr double kFlat = 1e-3, kFlatGrowth = 2;  // below this rho c, the step grows faster
// The cap on a step: in units of 1 / curvature or, with no curvature, of the first step.
constexpr double kLongestCurved = 1e12, kLongestFlat = 1e40;

// The share of its step that a rejected trial keeps. One measure of a varying curvature is not
// trusted with a deep cut, still less if the momentum may be at fault.
constexpr double kMostKept = 0.8, kLeastKept = 0.05, kLeastKeptIfSuspect = 0.5;

constexpr double kTrialRounding = 32 * kEps;  // relative to x and rho b
constexpr double kClearOfNoise = 1e3;    // times that rounding: a shorter move leaves rho alone
constexpr double kGradientShare = 1e-6;  // of |b / c|^2, which gives x a size near the origin

// The probe of curvature starts at a share of |x|, or at a fixed length from the origin, and goes
// further until the gradient has changed by kProbeChange of itself.
constexpr double kProbeShare = 1e-5, kProbeLength = 1e-8, kProbeGrowth = 1e3, kProbeChange = 1e-6;
constexpr int kMostProbes = 8;

}  // namespace

Momentum::Momentum(const Block& block, double curvature, bool enabled)
    : t_(block.size),
      x_(block.size),
      b_(block.size),
      x_before_(block.size),
      b_before_(block.size),
      enabled_(enabled),
      affine_(block.smooth.all(&Traits::affine)),
      greatest_curvature_(curvature),
      rho_max_(curvature > 0 ? kLongestCurved / curvature : kLongestFlat * block.rho) {}

double Momentum::beta(const Block& block) const {
  const double k = enabled_ ? static_cast<double>(streak_) : 0, root = std::sqrt(block.alpha);
  return std::min(k / (k + 3), (1 - root) / (1 + root));
}

Separation Momentum::advance(Block& block, In Gz) {
  for (propose(block, Gz); !conclude(block, Gz); propose(block, Gz)) poll_interrupt();
  return measure_separation(block, Gz);
}

In Momentum::propose(Block& block, In Gz) {
  const In x = block.x, b = block.b, w = block.w, x0 = x_before_, b0 = b_before_;
  const In z = block.alpha == 0 ? x : Gz;
  const auto aim = [=, t = Out(t_), alpha = block.alpha, rho = block.rho, beta = beta(block)](
                       Index j, double d) {
    t[j] = (1 - alpha) * (x[j] + beta * (x[j] - x0[j])) + alpha * z[j] -
           rho * d * (b[j] + beta * (b[j] - b0[j]) - w[j]);
  };
  each(block.size, aim, block.metric);
  block.prox->apply(t_, {block.rho, block.metric}, x_);
  return x_;
}

bool Momentum::conclude(Block& block, In Gz) {
  block.smooth.evaluate(x_, b_);
  const In x = block.x, b = block.b, w = block.w, x0 = x_before_, b0 = b_before_;
  const In t = t_, x1 = x_, b1 = b_, z = block.alpha == 0 ? x1 : Gz;
  const double alpha = block.alpha, rho = block.rho;
  const auto terms = [=, y = Out(block.y), beta = beta(block), penalty = 1 / rho](Index j, double d,
                                                                                  double inverse) {
    const double dx = x1[j] - x[j], db = b1[j] - b[j];
    const double step = dx - beta * (x[j] - x0[j]), turn = db - beta * (b[j] - b0[j]);
    y[j] = (t[j] - x1[j]) * inverse * penalty + b1[j];
    const double slope = y[j] - w[j] + alpha * penalty * inverse * (x1[j] - z[j]);
    return std::array{square(step) * inverse,
                      step * turn,
                      square(dx) * inverse,
                      dx * db,
                      slope * dx,
                      square(y[j] - w[j]) * d,
                      square(x1[j]) * inverse,
                      square(b1[j]) * d};
  };
  const auto [stepped, curving, moved, true_curving, uphill, y_w, xx, bb] =
      sum(block.size, terms, block.metric, block.inverse);

  const double noise = kTrialRounding * (std::sqrt(xx) + rho * std::sqrt(bb));
  const double curvature = stepped > square(noise) ? curving / stepped : 0;
  if (!std::isfinite(y_w + xx + curving) ||
      rho * curving > kStable * (1 - alpha) * stepped + noise * (std::sqrt(stepped) + noise)) {
    reject(block, std::isfinite(y_w + xx + curving) ? curvature : kInf);
    return false;
  }
  const double size =
      xx + kGradientShare * ratio(bb, square(std::max(greatest_curvature_, 1 / rho)));
  if (moved > kTellingMove * size)
    greatest_curvature_ = std::max(greatest_curvature_, true_curving / moved);
  check_monotone(block, true_curving, moved, size, greatest_curvature_);

  block.t.swap(t_);
  x_before_.swap(block.x);
  b_before_.swap(block.b);
  block.x.swap(x_);
  block.b.swap(b_);
  block.rho_used = rho;
  residual = std::sqrt(y_w);
  x_size = std::sqrt(xx);
  b_size = std::sqrt(bb);
  streak_ = uphill > 0 ? 0 : streak_ + 1;
  rejections_ = 0;

  // A quadratic's flat directions say nothing of its steep ones; elsewhere flatness may last.
  if (stepped > square(kClearOfNoise * noise)) {
    const bool flat = greatest_curvature_ == 0 || (!affine_ && rho * curvature < kFlat);
    const double fitting = curvature > 0 ? kAim * (1 - alpha) / curvature : kInf;
    // A step that is barely stable rings, and would restart the momentum every few iterations.
    const double wanted = uphill > 0 ? std::max(kMostKept * rho, fitting) : std::max(rho, fitting);
    block.rho = std::min({rho * (flat ? kFlatGrowth : kGrowth), wanted, rho_max_});
  }
  return true;
}

double Momentum::reevaluate(Block& block) {
  block.smooth.evaluate(block.x, b_);
  block.b.swap(b_);
  const In t = block.t, x = block.x, b = block.b, old = b_, w = block.w;
  const auto terms = [=, y = Out(block.y), before = Out(b_before_), rho = block.rho_used](
                         Index j, double d) {
    before[j] += b[j] - old[j];
    y[j] = (t[j] - x[j]) / (rho * d) + b[j];
    return std::array{square(b[j] - old[j]) * d, square(y[j] - w[j]) * d};
  };
  const auto [change, y_w] = sum(block.size, terms, block.metric);
  residual = std::sqrt(y_w);
  return std::sqrt(change);
}

void Momentum::reject(Block& block, double curvature) {
  if (++rejections_ > kMostTrials) fail_backtracking(block);
  // An extrapolated gradient is exact only if B is affine, and its error can fail any step.
  const bool suspect = beta(block) > 0 && (!affine_ || curvature == kInf);
  if (suspect && rejections_ > 1) return restart();
  const double fitting = curvature > 0 ? kAim * (1 - block.alpha) / curvature : kInf;
  const double least = affine_ && curvature < kInf ? 0 : suspect ? kLeastKeptIfSuspect : kLeastKept;
  block.rho = clip(fitting, least * block.rho, kMostKept * block.rho);
}

double probe_curvature(Block& block) {
  const Scratch way(block.size), x(block.size), b(block.size);
  const double slope = dual_norm(block.b, block.metric), size = primal_norm(block.x, block.metric);
  slope > 0 ? copy(block.b, way) : fill_noise(way);
  for (Index j = 0; j < block.size; ++j)
    way[j] *= slope > 0 ? block.metric[j] : std::sqrt(block.metric[j]);
  scale(1 / primal_norm(way, block.metric), way);
  // Go further until the change stands clear of rounding.
  double reach = size > 0 ? kProbeShare * size : kProbeLength;
  for (int attempt = 0; attempt < kMostProbes; ++attempt, reach *= kProbeGrowth) {
    copy(block.x, x);
    add_scaled(-reach, way, x);
    block.smooth.evaluate(x, b);
    add_scaled(-1, block.b, b);
    const double change = dual_norm(b, block.metric);
    if (!std::isfinite(change)) return slope / reach;
    if (change > kProbeChange * slope) return change / reach;
  }
  return 0;
}

}  // namespace psplit
