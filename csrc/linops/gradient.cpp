// Forward differences of a C-ordered array along each axis in turn. Every axis yields an array of
// the same shape, with zeros on its last slice, so that the components at one point line up.
// One axis may be of channels, along which there are none.
#include "kernels/loops.hpp"
#include "linops/interfaces.hpp"

namespace psplit {
namespace {

constexpr Index kMostAxes = 32;

class Gradient final : public MapWith<Entrywise, NormBounded, Gridded> {
 public:
  Gradient(const Indices& shape, Index channels)
      : Implements((length(shape) - (channels < length(shape))) * volume(shape), volume(shape)),
        shape_(shape),
        strides_(shape) {
    require(length(shape) <= kMostAxes && rows() > 0, "the shape is empty or too long");
    Index stride = cols();
    for (Index& entry : strides_) entry = stride /= entry;
    for (Index axis = 0; axis < length(shape); ++axis) {
      if (axis != channels) axes_.push_back(axis);
    }
  }

  void apply(In x, Out y) const override { forward<-1>(x, y); }
  void adjoint(In y, Out x) const override { backward<-1>(y, x); }
  void apply_squared(In x, Out y) const override { forward<1>(x, y); }
  void adjoint_squared(In y, Out x) const override { backward<1>(y, x); }
  double cost() const override { return 3 * static_cast<double>(rows()); }
  double cost_of_entries() const override { return 20 * cost(); }
  double norm_bound() const override { return 2 * std::sqrt(static_cast<double>(axes_.size())); }
  const Indices& grid() const override { return shape_; }
  Index reach() const override { return 1; }

  SparseRows entries() const override {
    SparseRows result;
    for (const Index axis : axes_) {
      for (Index j = 0; j < cols(); ++j) {
        if (position(axis, j) + 1 < shape_[axis]) {
          result.add(j, -1);
          result.add(j + strides_[axis], 1);
        }
        result.end_row();
      }
    }
    return result;
  }

 private:
  Index position(Index axis, Index j) const { return j / strides_[axis] % shape_[axis]; }

  Index width() const { return shape_[axes_.back()] * strides_[axes_.back()]; }

  // Calls body(first, component, stride, with_previous, with_next) for each line along the last
  // axis, where the ranges say which of its points have a neighbour at that stride.
  template <class Body>
  void each_line(const Body& body) const {
    const Index size = width(), last = length(axes_) - 1, step = strides_[axes_.back()];
    each_range(cols() / size, rows(), [=, this](Range lines) {
      for (Index first = lines.begin * size; first < lines.end * size; first += size) {
        for (Index component = 0; component < last; ++component) {
          const Index axis = axes_[component], at = position(axis, first);
          body(first, component, strides_[axis], Range{0, at > 0 ? size : 0},
               Range{0, at + 1 < shape_[axis] ? size : 0});
        }
        body(first, last, step, Range{step, size}, Range{0, size - step});
      }
    });
  }

  template <int Sign>
  void forward(In x, Out y) const {
    each_line([=, this](Index first, Index component, Index stride, Range, Range with_next) {
      const double *here = &x[first], *next = here + (with_next.end > 0 ? stride : 0);
      double* out = &y[component * cols() + first];
      PSPLIT_INDEPENDENT
      for (Index j = 0; j < with_next.end; ++j) out[j] = next[j] + Sign * here[j];
      std::fill(out + with_next.end, out + width(), 0.0);
    });
  }

  template <int Sign>
  void backward(In y, Out x) const {
    each_line([=, this](Index first, Index component, Index stride, Range with_previous,
                        Range with_next) {
      const double* in = &y[component * cols() + first];
      double* out = &x[first];
      if (component == 0) std::fill_n(out, width(), 0.0);
      PSPLIT_INDEPENDENT
      for (Index j = 0; j < with_next.end; ++j) out[j] += Sign * in[j];
      PSPLIT_INDEPENDENT
      for (Index j = with_previous.begin; j < with_previous.end; ++j) out[j] += in[j - stride];
    });
  }

  Indices shape_, strides_, axes_;
};

const bool gradient_registered = Maps::add("gradient", [](const Arguments& a) -> MapPtr {
  return std::make_shared<Gradient>(a.get<Indices>(0), a.count(1));
});

}  // namespace
}  // namespace psplit
