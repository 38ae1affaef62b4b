#include "methods/chambolle_pock/anderson.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/lapack.hpp"

namespace psplit {
namespace {

constexpr double kPlainRelaxation = 1.6;
constexpr double kWorseResidual = 1.5;  // times the last

// Of each squared residual. It bounds the weights where residuals repeat, as along a ray.
constexpr double kAndersonRidge = 1e-7;

}  // namespace

Anderson::Anderson(Index n) : n_(n), residuals_(kDepth * n), steps_(kDepth * n) {}

bool Anderson::extrapolate(In point, const Param& inverse_metric, Out image) {
  const Index now = count_ % kDepth, held = std::min(count_ + 1, kDepth);
  const Out residual = slot(residuals_, now), step = slot(steps_, now);
  const auto record = [=](Index j, double inverse) {
    residual[j] = (image[j] - point[j]) * std::sqrt(inverse);
    step[j] = point[j] + kPlainRelaxation * (image[j] - point[j]);
  };
  each(n_, record, inverse_metric);
  for (Index k = 0; k < held; ++k)
    products_[now][k] = products_[k][now] = dot(residual, slot(residuals_, k));
  const Index last = (count_ + kDepth - 1) % kDepth;
  if (count_ > 1 && !(products_[now][now] <= square(kWorseResidual) * products_[last][last])) {
    copy(slot(steps_, last), image);
    clear();
    return false;
  }
  ++count_;
  const Scratch weights(held);
  if (!find_weights(weights)) return (copy(step, image), true);
  fill(image, 0);
  for (Index k = 0; k < held; ++k) add_scaled(weights[k], slot(steps_, k), image);
  return true;
}

// Those that sum to one, and make the combined residual least.
bool Anderson::find_weights(Out weights) const {
  const Index held = length(weights);
  const Scratch factor(held * held);
  for (Index k = 0; k < held; ++k) {
    for (Index l = 0; l <= k; ++l) factor[l * held + k] = products_[k][l];
    factor[k * (held + 1)] *= 1 + kAndersonRidge;
  }
  if (!lapack::cholesky(held, factor.data())) return false;
  fill(weights, 1);
  lapack::cholesky_solve(factor.data(), held, weights);
  scale(1 / sum(length(weights), [=](Index k) { return weights[k]; }), weights);
  return all_finite(weights);
}

}  // namespace psplit
