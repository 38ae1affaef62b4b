// The convolution of a padded C-ordered array with a kernel, by whichever method is less work.
#include <mutex>
#include <numeric>

#include "kernels/interrupt.hpp"
#include "kernels/loops.hpp"
#include "kernels/vector.hpp"
#include "linops/correlation.hpp"
#include "linops/interfaces.hpp"

namespace psplit {
namespace {

// A transform's rounding is relative to the largest result, and blurs the small sums of squares
// that set a scale. They are seldom needed, so sliding is used until it is this many times slower.
constexpr double kPatienceForSquares = 16;
constexpr double kTransformNoise = 1e-14;  // of the largest result

constexpr double kListedTapTime = 24;  // to list and merge an entry, in units of 0.25 ns

constexpr Index kLinesPerPoll = 256;

// The place in C order of the point with coordinates at(axis), or -1 if it is outside.
Index flat_index(const Indices& shape, const auto& at) {
  Index flat = 0;
  for (Index axis = 0; axis < length(shape); ++axis) {
    const Index own = at(axis);
    if (own < 0 || own >= shape[axis]) return -1;
    flat = flat * shape[axis] + own;
  }
  return flat;
}

struct CorrelationMethod {
  CorrelationMethod() = default;
  CorrelationMethod(const Correlation& c, double patience) : map(correlate_by_sliding(c)) {
    transforms = patience * cost_by_transform(c) < map->cost();
    if (transforms) map = correlate_by_transform(c);
  }

  MapPtr map;
  bool transforms = false;
};

class Convolution final : public MapWith<Entrywise, Sliceable, Gridded> {
 public:
  explicit Convolution(Correlation c)
      : Implements(volume(c.places()), volume(c.shape)), c_(std::move(c)), plain_(c_, 1) {}

  void apply(In x, Out y) const override { plain_.map->apply(x, y); }
  void adjoint(In y, Out x) const override { plain_.map->adjoint(y, x); }
  double cost() const override { return plain_.map->cost(); }
  const Indices& grid() const override { return c_.shape; }
  Index reach() const override { return std::ranges::min(c_.extent) - 1; }

  // Exact, except where two taps meet the same point through the boundary.
  void apply_squared(In x, Out y) const override {
    squared().map->apply(x, y);
    if (squared().transforms) clear_noise(y);
  }
  void adjoint_squared(In y, Out x) const override {
    squared().map->adjoint(y, x);
    if (squared().transforms) clear_noise(x);
  }

  double cost_of_entries() const override {
    return kListedTapTime * static_cast<double>(rows()) *
           static_cast<double>(count_nonzero(c_.kernel) + 2);
  }

  SparseRows entries() const override {
    Indices all(cols());
    std::iota(all.begin(), all.end(), 0);
    return listed(all);
  }

  MapPtr columns(const Indices& keep) const override {
    return sparse_map(listed(keep), length(keep));
  }

  // A stencil becomes a sparse matrix, which takes some six products to list.
  double bulk_of_copy() const override { return cost_of_entries() / (6 * cost()); }

 private:
  // Each point of the padded array that repeats a kept one reaches a row through each tap.
  SparseRows listed(const Indices& keep) const {
    Indices slots(cols(), -1), owners, padded, point(c_.axes()), tap(c_.axes());
    for (Index k = 0; k < length(keep); ++k) slots[keep[k]] = k;
    for (Index axis = 0; axis < c_.axes(); ++axis) padded.push_back(c_.padded(axis));
    const Padding padding = c_.padding();
    const Indices places = c_.places();
    SparseRows lines;
    do {
      const Index column =
          flat_index(c_.shape, [&](Index axis) { return padding.source(axis, point[axis]); });
      if (column < 0 || slots[column] < 0) continue;
      for (const double weight : c_.kernel) {
        const Index row = flat_index(places, [&](Index axis) { return point[axis] - tap[axis]; });
        if (row >= 0 && weight != 0) lines.add(row, weight);
        next_point(tap, c_.extent);
      }
      lines.end_row();
      owners.push_back(slots[column]);
      if (lines.rows() % kLinesPerPoll == 0) poll_interrupt();
    } while (next_point(point, padded));
    SparseRows result = transposed(lines, rows());
    for (Index& column : result.column) column = owners[column];
    return c_.boundary == Boundary::zero ? std::move(result) : canonical(result, length(keep));
  }

  const CorrelationMethod& squared() const {
    const std::lock_guard lock(mutex_);
    if (!squared_.map) {
      Correlation c = c_;
      for (double& weight : c.kernel) weight *= weight;
      squared_ = {c, kPatienceForSquares};
    }
    return squared_;
  }

  static void clear_noise(Out y) {
    const double noise = kTransformNoise * max_abs(y);
    each(length(y), [=](Index i) { y[i] = std::abs(y[i]) < noise ? 0 : y[i]; });
  }

  Correlation c_;
  CorrelationMethod plain_;
  mutable CorrelationMethod squared_;  // made when first needed
  mutable std::mutex mutex_;
};

// Takes the shape, its two margins, the boundary, the kernel's shape and the kernel.
const bool convolution_registered = Maps::add("convolution", [](const Arguments& a) -> MapPtr {
  require(a.count(3) <= static_cast<Index>(Boundary::reflect), "there is no such boundary");
  Correlation c{a.get<Indices>(0), a.get<Indices>(1),
                a.get<Indices>(2), static_cast<Boundary>(a.count(3)),
                a.get<Indices>(4), a.vector(5)};
  require(c.axes() > 0 && length(c.extent) == c.axes() && length(c.before) == c.axes() &&
              length(c.after) == c.axes(),
          "the kernel has the wrong number of axes");
  require(volume(c.shape) > 0 && length(c.kernel) == volume(c.extent) && !c.kernel.empty(),
          "the kernel does not match its shape");
  for (Index axis = 0; axis < c.axes(); ++axis) {
    const auto [least, most] = std::minmax(c.before[axis], c.after[axis]);
    require(least >= 0 && most < c.extent[axis] && c.extent[axis] <= c.padded(axis),
            "the kernel does not fit");
  }
  std::ranges::reverse(c.kernel);
  return std::make_shared<Convolution>(std::move(c));
});

}  // namespace
}  // namespace psplit
