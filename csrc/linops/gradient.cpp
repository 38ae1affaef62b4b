// Forward differences of a C-ordered array along each axis in turn. Every axis yields an array of
// the same shape, with zeros on its last slice, so that the components at one point line up.
#include "kernels/loops.hpp"
#include "linops/interfaces.hpp"

namespace psplit {
namespace {

constexpr Index kMostAxes = 32;

class Gradient final : public MapWith<Entrywise, NormBounded, Gridded> {
 public:
  explicit Gradient(const Indices& shape)
      : Implements(length(shape) * volume(shape), volume(shape)), shape_(shape), strides_(shape) {
    require(!shape.empty() && length(shape) <= kMostAxes && cols() > 0,
            "the shape is empty or too long");
    Index stride = cols();
    for (Index& entry : strides_) entry = stride /= entry;
  }

  void apply(In x, Out y) const override { forward<-1>(x, y); }
  void adjoint(In y, Out x) const override { backward<-1>(y, x); }
  void apply_squared(In x, Out y) const override { forward<1>(x, y); }
  void adjoint_squared(In y, Out x) const override { backward<1>(y, x); }
  double cost() const override { return 3 * static_cast<double>(rows()); }
  double cost_of_entries() const override { return 20 * cost(); }
  double norm_bound() const override { return 2 * std::sqrt(static_cast<double>(shape_.size())); }
  const Indices& grid() const override { return shape_; }

  SparseRows entries() const override {
    SparseRows result;
    for (Index axis = 0; axis < length(shape_); ++axis) {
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

  // Calls body(first, axis, with_previous, with_next) for each line along the last axis, where
  // the ranges say which of its points have a neighbour along `axis`.
  template <class Body>
  void each_line(const Body& body) const {
    const Index width = shape_.back(), axes = length(shape_);
    each_range(cols() / width, rows(), [=, this](Range lines) {
      for (Index first = lines.begin * width; first < lines.end * width; first += width) {
        for (Index axis = 0; axis + 1 < axes; ++axis) {
          const Index at = position(axis, first);
          body(first, axis, Range{0, at > 0 ? width : 0},
               Range{0, at + 1 < shape_[axis] ? width : 0});
        }
        body(first, axes - 1, Range{1, width}, Range{0, width - 1});
      }
    });
  }

  template <int Sign>
  void forward(In x, Out y) const {
    each_line([=, this](Index first, Index axis, Range, Range with_next) {
      const double *here = &x[first], *next = here + (with_next.end > 0 ? strides_[axis] : 0);
      double* out = &y[axis * cols() + first];
      PSPLIT_INDEPENDENT
      for (Index j = 0; j < with_next.end; ++j) out[j] = next[j] + Sign * here[j];
      std::fill(out + with_next.end, out + shape_.back(), 0.0);
    });
  }

  template <int Sign>
  void backward(In y, Out x) const {
    each_line([=, this](Index first, Index axis, Range with_previous, Range with_next) {
      const double* in = &y[axis * cols() + first];
      const Index stride = strides_[axis];
      double* out = &x[first];
      if (axis == 0) std::fill_n(out, shape_.back(), 0.0);
      PSPLIT_INDEPENDENT
      for (Index j = 0; j < with_next.end; ++j) out[j] += Sign * in[j];
      PSPLIT_INDEPENDENT
      for (Index j = with_previous.begin; j < with_previous.end; ++j) out[j] += in[j - stride];
    });
  }

  Indices shape_, strides_;
};

const bool gradient_registered = Maps::add("gradient", [](const Arguments& a) -> MapPtr {
  return std::make_shared<Gradient>(a.get<Indices>(0));
});

}  // namespace
}  // namespace psplit
