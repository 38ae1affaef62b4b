#include "methods/projective/quantised_steps.hpp"

#include "kernels/loops.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

constexpr double kFirstErrorRate = 0.02;  // of the typical curvature
constexpr Index kMostPoorRounds = 4;

// A round is poor if it has too few steps to repay its exact product, or if its error is this many
// times the residual that it claimed.
constexpr Index kFewestQuantisedSteps = 3;
constexpr double kPoorError = 10;

constexpr Index kSparsestQuantised = 5;  // entries of x per nonzero

}  // namespace

QuantisedSteps::QuantisedSteps(Block& block, Context& context)
    : block_(block),
      context_(context),
      wanted_(block.smooth.dominant_matrix() && context.settings.uses("sketch")) {}

void QuantisedSteps::consider(double curvature) {
  // Exact products skip the zeros of x.
  if (!wanted_ || kSparsestQuantised * count_nonzero(block_.x) < block_.size) return;
  const auto* dense = block_.smooth.dominant_matrix()->as<DenseStorage>();
  copy_ = dense ? dense->quantised() : nullptr;
  if (!(wanted_ = active())) return;
  context_.used.insert("sketch");
  context_.workspace.keep(copy_);
  error_rate_ = kFirstErrorRate * curvature;
  anchor_ = block_.x;
  block_.smooth.use_quantised(*copy_);
}

double QuantisedSteps::moved() const {
  const auto term = [x = In(block_.x), anchor = In(anchor_)](Index j, double d) {
    return square(x[j] - anchor[j]) / d;
  };
  return std::sqrt(sum(block_.size, term, block_.metric));
}

bool QuantisedSteps::stale(double residual) {
  ++steps_;
  return error_rate_ * moved() > residual;
}

void QuantisedSteps::drop_anchor(Momentum& momentum) {
  block_.smooth.make_exact();
  context_.work += block_.cost();
  const double claimed = momentum.residual, error = momentum.reevaluate(block_), way = moved();
  if (way > 0) error_rate_ = error / way;
  const bool poor =
      std::exchange(steps_, 0) < kFewestQuantisedSteps || error > kPoorError * claimed;
  poor_rounds_ = std::max<Index>(poor_rounds_ + (poor ? 1 : -1), 0);
  if (poor_rounds_ >= kMostPoorRounds) return stop();
  anchor_ = block_.x;
  block_.smooth.use_quantised(*copy_);
}

void QuantisedSteps::stop() {
  block_.smooth.make_exact();
  copy_.reset();
  wanted_ = false;
}

}  // namespace psplit
