// A kernel slid over a C-ordered array, at each place where it fits whole:
// y[i] = sum_m kernel[m] x[i + m], with i and m running over several axes.
#include "kernels/loops.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linops/interfaces.hpp"

namespace psplit {
namespace {

constexpr Index kTapsPerElement = 4;  // that count as one element of kVectorGrain

Indices places(const Indices& shape, const Indices& kernel) {
  require(!shape.empty() && shape.size() == kernel.size(),
          "the kernel has the wrong number of axes");
  Indices result;
  for (Index axis = 0; axis < length(shape); ++axis) {
    require(kernel[axis] >= 1 && kernel[axis] <= shape[axis], "the kernel does not fit");
    result.push_back(shape[axis] - kernel[axis] + 1);
  }
  return result;
}

// The position in an array of shape `outer` of element k of its corner of shape `inner`.
Index position(Index k, const Indices& inner, const Indices& outer) {
  Index at = 0, stride = 1;
  for (Index axis = length(inner) - 1; axis >= 0; k /= inner[axis], stride *= outer[axis--]) {
    at += k % inner[axis] * stride;
  }
  return at;
}

class Stencil final : public MapWith<Entrywise> {
 public:
  Stencil(Indices shape, const Indices& extent, const Vec& kernel)
      : Implements(volume(places(shape, extent)), volume(shape)),
        shape_(std::move(shape)),
        places_(places(shape_, extent)) {
    require(length(kernel) == volume(extent), "the kernel does not match its shape");
    for (Index m = 0; m < length(kernel); ++m) {
      if (kernel[m] != 0) taps_.push_back({position(m, extent, shape_), kernel[m]});
    }
  }

  void apply(In x, Out y) const override { forward(Entries::plain, x, y); }
  void adjoint(In y, Out x) const override { backward(Entries::plain, y, x); }
  void apply_squared(In x, Out y) const override { forward(Entries::squared, x, y); }
  void adjoint_squared(In y, Out x) const override { backward(Entries::squared, y, x); }
  double cost() const override {
    return static_cast<double>(rows()) * static_cast<double>(taps_.size() + 2);
  }
  double cost_of_entries() const override { return 10 * cost(); }

  SparseRows entries() const override {
    SparseRows result;
    for (Index i = 0; i < rows(); ++i) {
      for (const Tap& tap : taps_)
        result.add(position(i, places_, shape_) + tap.offset, tap.weight);
      result.end_row();
    }
    return result;
  }

 private:
  struct Tap {
    Index offset;
    double weight;
  };

  // out[j] = sum over the taps of weight * in[j + sign * offset], 32 outputs at a time.
  void slide(Entries entries, Index sign, const double* in, double* out, Index count) const {
    constexpr Index kRun = 32;
    const auto run = [&](Index first, auto width) {
      double sums[kRun] = {};
      for (const Tap& tap : taps_) {
        const double weight = entries == Entries::squared ? square(tap.weight) : tap.weight;
        const double* from = in + first + sign * tap.offset;
        for (Index j = 0; j < width; ++j) sums[j] += weight * from[j];
      }
      std::copy_n(sums, Index{width}, out + first);
    };
    Index first = 0;
    for (; first + kRun <= count; first += kRun) run(first, Lanes<kRun>{});
    run(first, count - first);
  }

  void forward(Entries entries, In x, Out y) const {
    const Index width = places_.back();
    each_range(rows(), rows() * length(taps_) / kTapsPerElement, [=, this](Range range) {
      for (Index i = range.begin, count; i < range.end; i += count) {
        count = std::min(width - i % width, range.end - i);
        slide(entries, 1, &x[position(i, places_, shape_)], &y[i], count);
      }
    });
  }

  // With y spread over the shape of x, and zeros before it, the adjoint slides the other way.
  void backward(Entries entries, In y, Out x) const {
    const Index width = places_.back(), lead = taps_.empty() ? 0 : taps_.back().offset;
    const Scratch spread(lead + cols());
    fill(spread, 0);
    for (Index i = 0; i < rows(); i += width)
      std::copy_n(&y[i], width, &spread[lead + position(i, places_, shape_)]);
    each_range(cols(), cols() * length(taps_) / kTapsPerElement,
               [=, this, in = &spread[lead]](Range range) {
                 slide(entries, -1, in + range.begin, x.data() + range.begin, range.size());
               });
  }

  Indices shape_, places_;
  std::vector<Tap> taps_;
};

const bool stencil_registered = Maps::add("stencil", [](const Arguments& a) -> MapPtr {
  return std::make_shared<Stencil>(a.get<Indices>(0), a.get<Indices>(1), a.get<Vec>(2));
});

}  // namespace
}  // namespace psplit
