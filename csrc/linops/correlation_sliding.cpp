// A correlation by its sums, in bands that are padded and finished while they are in the cache.
#include "kernels/loops.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linops/correlation.hpp"

namespace psplit {
namespace {

// In units of 0.25 ns: one multiply-add, and writing one point of a pass.
constexpr double kTapTime = 0.28, kPassTime = 1;
constexpr Index kBandTime = 1 << 16;  // less does not repay waking a thread

// Of the largest entry: a kernel this near to an outer product is one but for rounding.
constexpr double kOuterProductError = 1e-15;

constexpr int kSumsInFlight = 8;                // registers that hide the latency of a multiply-add
constexpr Index kUsualRun = 4 * kSumsInFlight;  // the points in them: a row costs whole runs

struct KernelFactor {
  Indices extent;
  Vec weights;
};

// A kernel that is an outer product, as a Gaussian is, splits into one for each axis.
std::vector<KernelFactor> kernel_factors(const Indices& extent, const Vec& kernel) {
  const Index axes = length(extent);
  const auto size = [](double weight) { return std::abs(weight); };
  const Index peak = std::ranges::max_element(kernel, {}, size) - kernel.begin();
  Index taps = 0;
  for (const Index n : extent) taps += n;
  if (kernel[peak] == 0 || count_nonzero(kernel) <= 2 * taps) return {{extent, kernel}};

  std::vector<KernelFactor> lines;
  for (Index axis = 0, stride = length(kernel); axis < axes; ++axis) {
    stride /= extent[axis];
    KernelFactor& line = lines.emplace_back(KernelFactor{Indices(axes, 1)});
    line.extent[axis] = extent[axis];
    const Index first = peak - peak / stride % extent[axis] * stride;
    for (Index j = 0; j < extent[axis]; ++j) {
      line.weights.push_back(kernel[first + j * stride] / (axis == 0 ? 1 : kernel[peak]));
    }
  }
  Indices point(axes);
  for (const double weight : kernel) {
    double product = 1;
    for (Index axis = 0; axis < axes; ++axis) product *= lines[axis].weights[point[axis]];
    if (size(product - weight) > kOuterProductError * size(kernel[peak])) return {{extent, kernel}};
    next_point(point, extent);
  }
  std::erase_if(lines, [](const KernelFactor& line) { return line.weights == Vec{1}; });
  return lines;
}

// One factor, at each place where it fits in an array.
class Stencil {
 public:
  Stencil(const Indices& shape, const KernelFactor& factor) : shape_(shape), places_(shape) {
    for (Index axis = 0; axis < length(shape); ++axis) places_[axis] -= factor.extent[axis] - 1;
    slice_ = volume(places_) / places_[0];
    for (Index m = 0; m < length(factor.weights); ++m) {
      if (factor.weights[m] != 0) taps_.push_back({position(m, factor.extent), factor.weights[m]});
    }
  }

  const Indices& places() const { return places_; }
  Index slice() const { return slice_; }  // the results at one place on the first axis
  Index reach() const { return shape_[0] - places_[0]; }
  double cost() const {
    const Index width = places_.back(), run = width < kUsualRun ? 1 : kUsualRun;
    return static_cast<double>(volume(places_) / width * ((width + run - 1) / run * run)) *
           (kPassTime + kTapTime * static_cast<double>(taps_.size()));
  }

  // Writes `slices` slices, and reads reach() more.
  void slide(const double* in, double* out, Index slices) const {
    const Index count = slices * slice_, width = length(shape_) == 1 ? count : places_.back();
    vectorised([&](auto lanes) {
      for (Index i = 0; i < count; i += width) {
        slide_row<lanes(), kSumsInFlight>(in + position(i, places_), out + i, width);
      }
    });
  }

 private:
  struct Tap {
    Index offset;
    double weight;
  };

  // The position in the array of element k of its corner of shape `corner`.
  Index position(Index k, const Indices& corner) const {
    Index at = 0, stride = 1;
    for (Index axis = length(corner) - 1; axis > 0; k /= corner[axis], stride *= shape_[axis--]) {
      at += k % corner[axis] * stride;
    }
    return at + k * stride;
  }

  // The last run overlaps the one before it, so that no point is left over.
  template <int W, int Sums>
  void slide_row(const double* in, double* out, Index count) const {
    if constexpr (W * Sums > 1) {
      if (count < W * Sums) return slide_row<(Sums > 1 ? W : 1), (Sums + 3) / 4>(in, out, count);
    }
    for (Index next = 0; next < count; next += W * Sums) {
      const Index first = std::min(next, count - W * Sums);
      Pack<double, W> sums[Sums];
#pragma GCC unroll 8
      for (auto& sum : sums) sum = Pack<double, W>{};
      for (const Tap& tap : taps_) {
        const double* from = in + first + tap.offset;
#pragma GCC unroll 8
        for (int k = 0; k < Sums; ++k) sums[k] += tap.weight * load<W>(from + k * W);
      }
#pragma GCC unroll 8
      for (int k = 0; k < Sums; ++k) store(out + first + k * W, Pack<double, W>{sums[k]});
    }
  }

  Indices shape_, places_;
  Index slice_;
  std::vector<Tap> taps_;
};

// A padding, and then each factor in turn.
class Sweep {
 public:
  explicit Sweep(const Correlation& c) : padding_(c.padding()), reach_(c.extent[0] - 1) {
    Indices shape;
    for (Index axis = 0; axis < c.axes(); ++axis) shape.push_back(c.padded(axis));
    slice_ = volume(shape) / shape[0];
    cost_ = kPassTime * static_cast<double>(volume(shape));
    for (const KernelFactor& factor : kernel_factors(c.extent, c.kernel)) {
      shape = stencils_.emplace_back(shape, factor).places();
      cost_ += stencils_.back().cost();
    }
  }

  double cost() const { return cost_; }

  void run(In x, Out y) const {
    // Each band pads the kernel's reach again, so none is thinner than that.
    const Index slices = stencils_.back().places()[0];
    const Index most = shard_count(slices, reach_ + 1);
    const Index bands = std::min(most, shard_count(Index(lesser(cost_, 0x1p62)), kBandTime));
    run_tasks(bands, [&](Index band) { run_band(x, y, shard(slices, bands, band)); });
  }

 private:
  void run_band(In x, Out y, Range band) const {
    Index slices = band.size() + reach_;
    const Scratch padded(slices * slice_), spare(length(stencils_) > 1 ? slices * slice_ : 0);
    const double* in = padded.data();
    if (padding_.adds_nothing()) {
      in = &x[band.begin * slice_];
    } else {
      padding_.pad_band(x, {band.begin, band.end + reach_}, padded);
    }
    for (const Stencil& stencil : stencils_) {
      double* out = &stencil == &stencils_.back() ? &y[band.begin * stencil.slice()]
                    : in == spare.data()          ? padded.data()
                                                  : spare.data();
      stencil.slide(in, out, slices -= stencil.reach());
      in = out;
    }
  }

  Padding padding_;
  Index reach_, slice_;
  std::vector<Stencil> stencils_;
  double cost_;
};

// The reversed kernel slides over the result, with zeros around it. That gives the padded array,
// but margins of zeros would only be dropped, and are left out.
Correlation reversed_correlation(const Correlation& c) {
  Correlation back{c.places(), {}, {}, Boundary::zero, c.extent, c.kernel};
  std::ranges::reverse(back.kernel);
  const bool dropped = c.boundary == Boundary::zero;
  for (Index axis = 0; axis < c.axes(); ++axis) {
    back.before.push_back(c.extent[axis] - 1 - (dropped ? c.before[axis] : 0));
    back.after.push_back(c.extent[axis] - 1 - (dropped ? c.after[axis] : 0));
  }
  return back;
}

class SlidingCorrelation final : public LinearMap {
 public:
  explicit SlidingCorrelation(const Correlation& c)
      : LinearMap(volume(c.places()), volume(c.shape)),
        forward_(c),
        backward_(reversed_correlation(c)),
        padding_(c.padding()),
        folds_(c.boundary != Boundary::zero && !padding_.adds_nothing()) {}

  void apply(In x, Out y) const override { forward_.run(x, y); }

  void adjoint(In y, Out x) const override {
    if (!folds_) return backward_.run(y, x);
    const Scratch padded(padding_.size());
    backward_.run(y, padded);
    padding_.adjoint(padded, x);
  }

  double cost() const override { return (forward_.cost() + backward_.cost()) / 2; }

 private:
  Sweep forward_, backward_;
  Padding padding_;
  bool folds_;
};

}  // namespace

MapPtr correlate_by_sliding(const Correlation& c) {
  return std::make_shared<SlidingCorrelation>(c);
}

}  // namespace psplit
