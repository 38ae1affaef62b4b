// A correlation as a periodic one, of a period so long that nothing wraps that should not.
#include "kernels/scratch.hpp"
#include "linalg/fourier/fourier_filter.hpp"
#include "linops/correlation.hpp"

namespace psplit {
namespace {

constexpr double kEmbeddingTime = 3;  // to copy a point in and out, in units of 0.25 ns

// How the array and the result lie in one period.
struct Embedding {
  explicit Embedding(const Correlation& c) {
    const Indices places = c.places();
    for (Index axis = 0; axis < c.axes(); ++axis) {
      const Index n = c.shape[axis], before = c.before[axis], after = c.after[axis];
      Padding::Axis in{n, before, after, fourier::fast_length(c.padded(axis))};
      if (c.boundary == Boundary::zero) {  // one run of zeros is both margins
        in = {n, 0, 0, fourier::fast_length(std::max({n + before, n + after, places[axis]}))};
      } else if (c.boundary == Boundary::wrap && places[axis] <= n &&
                 fourier::Fft::cost(n) <= fourier::Fft::cost(in.padded)) {
        in = {n, 0, 0, n};
      }
      period.push_back(in.padded);
      shift.push_back(before - in.before);
      input.push_back(in);
      output.push_back({places[axis], 0, 0, in.padded});
    }
  }

  double cost() const {
    return FourierFilter::cost(period, FourierFilter::Edges::periodic) +
           kEmbeddingTime * static_cast<double>(volume(period));
  }

  Indices period, shift;  // the kernel moves back by the margin that the period supplies
  std::vector<Padding::Axis> input, output;
};

class TransformedCorrelation final : public LinearMap {
 public:
  TransformedCorrelation(const Correlation& c, const Embedding& embedding)
      : LinearMap(volume(c.places()), volume(c.shape)),
        input_(embedding.input, c.boundary),
        output_(embedding.output, Boundary::zero),
        filter_(embedding.period, FourierFilter::Edges::periodic),
        cost_(embedding.cost()) {
    Vec kernel(input_.size());
    Indices point(c.axes());
    for (const double weight : c.kernel) {
      Index at = 0;
      for (Index axis = 0; axis < c.axes(); ++axis) {
        const Index n = embedding.period[axis];
        at = at * n + ((point[axis] - embedding.shift[axis]) % n + n) % n;
      }
      kernel[at] += weight;
      next_point(point, c.extent);
    }
    spectrum_ = filter_.spectrum(kernel);
  }

  void apply(In x, Out y) const override {
    run(input_, FourierFilter::Action::correlate, output_, x, y);
  }
  void adjoint(In y, Out x) const override {
    run(output_, FourierFilter::Action::convolve, input_, y, x);
  }
  double cost() const override { return cost_; }

 private:
  void run(const Padding& in, FourierFilter::Action action, const Padding& out, In x, Out y) const {
    const Scratch period(in.size());
    if (!in.adds_nothing()) in.apply(x, period);
    filter_.apply(spectrum_, action, in.adds_nothing() ? x : period.view(),
                  out.adds_nothing() ? y : period.view());
    if (!out.adds_nothing()) out.adjoint(period, y);
  }

  Padding input_, output_;
  FourierFilter filter_;
  Vec spectrum_;
  double cost_;
};

}  // namespace

double cost_by_transform(const Correlation& c) { return Embedding(c).cost(); }

MapPtr correlate_by_transform(const Correlation& c) {
  return std::make_shared<TransformedCorrelation>(c, Embedding(c));
}

}  // namespace psplit
