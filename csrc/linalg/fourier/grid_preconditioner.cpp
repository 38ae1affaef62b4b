#include "linalg/fourier/grid_preconditioner.hpp"

#include <cmath>
#include <optional>

#include "kernels/interrupt.hpp"
#include "kernels/loops.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/fourier/fourier_filter.hpp"

namespace psplit {
namespace {

// Of the greatest eigenvalue. A smaller one may be rounding, which its inverse would magnify.
constexpr double kLeastGain = 1e-10;

// A misfit that is only rounding, so that the other transform need not be tried.
constexpr double kExactFit = 1e-9;

// H has no negative eigenvalue, so one in the estimate shows how far all may be off.
void invert_gains(Out gains) {
  const double greatest = max_abs(gains);
  if (!all_finite(gains) || !std::isnormal(kLeastGain * greatest)) return fill(gains, 1);
  const double error = largest(length(gains), [=](Index k) { return -gains[k]; });
  const double floor = greater(kLeastGain * greatest, error);
  each(length(gains), [=](Index k) { gains[k] = 1 / greater(gains[k], floor); });
}

}  // namespace

// The products with H that serve any transform.
struct GridPreconditioner::Probes {
  Probes(const Indices& shape, const Product& H)
      : response(volume(shape)), noise(volume(shape)), image(volume(shape)) {
    require(!noise.empty(), "the shape is empty");
    Index middle = 0;
    for (const Index extent : shape) middle = middle * extent + extent / 2;
    fill(noise, 0);
    noise[middle] = 1;
    H(noise, response);
    fill_noise(noise);
    H(noise, image);
  }

  const Scratch response, noise, image;
};

GridPreconditioner::GridPreconditioner(const Indices& shape, const Product& H) : shape_(shape) {
  using enum FourierFilter::Edges;
  const Probes probes(shape, H);
  std::optional<GridPreconditioner> other;
  for (const auto edges : {mirrored, periodic}) {
    if (filter_) other = std::move(*this);
    shape_ = shape;
    filter_ = std::make_shared<FourierFilter>(shape, edges);
    cost_ = FourierFilter::cost(shape, edges);
    fit(H, probes);
    if (misfit_ <= kExactFit) return;
  }
  if (other->misfit_ <= misfit_) *this = std::move(*other);
}

void GridPreconditioner::refit(const Product& H) { fit(H, Probes(shape_, H)); }

void GridPreconditioner::apply(In r, Out z) const {
  filter_->apply(inverse_, FourierFilter::Action::scale, r, z);
}

void GridPreconditioner::fit(const Product& H, const Probes& probes) {
  poll_interrupt();
  inverse_ = filter_->gains(probes.response);
  invert_gains(inverse_);
  const Scratch error(length(probes.noise)), image(length(probes.noise));
  apply(probes.image, error);
  add_scaled(-1, probes.noise, error);
  H(error, image);
  const double squared = ratio(std::abs(dot(error, image)), dot(probes.noise, probes.image));
  misfit_ = squared >= 0 ? std::sqrt(squared) : kInf;
}

}  // namespace psplit
