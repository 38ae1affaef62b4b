// The first axis takes real lines two at a time, and leaves a complex plane for each of half its
// frequencies. The last axis goes there and back in one visit, while its lines are in the cache.
#include "linalg/fourier/fourier_filter.hpp"

#include "kernels/parallel.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/fourier/fourier_lines.hpp"

namespace psplit {
namespace fourier {
namespace {

// For each point and axis, in units of 0.25 ns: to fetch and put back its lines, both ways.
constexpr double kMoveTime = 5;

// Beyond so many points, the lines come from memory and not from a cache, and are this much slower.
constexpr Index kCachedPoints = 1 << 19;
constexpr double kUncachedFactor = 1.8;

Indices long_axes(Indices shape) {
  require(volume(shape) > 0, "the shape is empty");
  std::erase(shape, 1);
  return shape.empty() ? Indices{1} : shape;
}

// A lone line would fill one lane, so it is cut into rows, as near to a square as it can be.
Indices transformed_shape(const Indices& shape, FourierFilter::Edges edges) {
  if (length(shape) > 1) return shape;
  const Index n = edges == FourierFilter::Edges::mirrored ? 2 * shape[0] : shape[0];
  Index rows = 1;
  for (Index divisor = 2; divisor * divisor <= n; ++divisor) {
    if (n % divisor == 0) rows = divisor;
  }
  return {rows, n / rows};
}

// Moves a response from the middle of one axis to its start, where the axis has `extent` points.
// Under mirrored edges it is made even, and meets the response to the impulse's image at -1.
Vec moved_to_start(In response, Index n, Index inner, Index extent, bool mirrored) {
  const Index outer = length(response) / (n * inner);
  Vec moved(outer * extent * inner);
  for (Index line = 0; line < outer; ++line) {
    for (Index j = 0; j < n; ++j) {
      const auto add = [&](Index to, double weight) {
        const double* from = &response[(line * n + j) * inner];
        double* onto = &moved[(line * extent + to) * inner];
        for (Index i = 0; i < inner; ++i) onto[i] += weight * from[i];
      };
      const Index offset = j - n / 2;
      if (!mirrored || offset == 0) {
        add(offset < 0 ? offset + extent : offset, 1);
      } else {
        add(std::abs(offset), 0.5);
        add(std::abs(offset) - 1, 0.5);
      }
    }
  }
  return moved;
}

}  // namespace
}  // namespace fourier

// The real parts of each plane, and then its imaginary parts.
struct FourierFilter::Planes {
  explicit Planes(const FourierFilter& filter)
      : imaginary(fourier::padded_pitch(filter.plane_)),
        pitch(2 * imaginary + fourier::kCacheLine),
        memory((filter.axes_[0].size() / 2 + 1) * pitch) {}

  const Index imaginary, pitch;
  const Scratch memory;
};

FourierFilter::FourierFilter(const Indices& shape, Edges edges)
    : shape_(fourier::long_axes(shape)),
      cosine_(edges == Edges::mirrored && length(shape_) > 1),
      doubled_(edges == Edges::mirrored && !cosine_) {
  const Indices extents = fourier::transformed_shape(shape_, edges);
  for (const Index n : extents) axes_.emplace_back(n, cosine_);
  size_ = volume(extents);
  plane_ = size_ / extents[0];
  if (length(shape_) > 1) return;
  const Index lanes = fourier::lane_count();
  twist_.resize(symbol_size());
  for (Index row = 0; row * 2 * plane_ < symbol_size(); ++row) {
    for (Index j = 0; j < plane_; ++j) {
      const auto twiddle = fourier::root_of_unity(std::min(row, rows() - 1) * j, size_);
      const Index at = (row / lanes * plane_ + j) * 2 * lanes + row % lanes;
      twist_[at] = twiddle.re;
      twist_[at + lanes] = twiddle.im;
    }
  }
}

double FourierFilter::cost(const Indices& shape, Edges edges) {
  const Indices extents = fourier::transformed_shape(fourier::long_axes(shape), edges);
  // Counted for four lanes on any processor, so that all choose the same method.
  constexpr Index kLines = 4;
  const Index plane = volume(extents) / extents[0], kept = (extents[0] / 2 + 1) * plane;
  double time = 0;
  for (Index axis = 0; axis < length(extents); ++axis) {
    const Index n = extents[axis], lines = axis == 0 ? (plane + 1) / 2 : kept / n;
    time += static_cast<double>(fourier::groups_of(lines, kLines)) * 2 *
            (fourier::Fft::cost(n) + fourier::kMoveTime * static_cast<double>(kLines * n));
  }
  return volume(extents) > fourier::kCachedPoints ? fourier::kUncachedFactor * time : time;
}

// The lines along the last axis, in all the planes.
Index FourierFilter::rows() const {
  return (axes_[0].size() / 2 + 1) * (plane_ / axes_.back().size());
}

Index FourierFilter::symbol_size() const {
  const Index lanes = fourier::lane_count();
  return fourier::groups_of(rows(), lanes) * 2 * lanes * axes_.back().size();
}

Vec FourierFilter::spectrum(In kernel) const {
  require(length(kernel) == size_, "the kernel does not match the filter");
  Vec symbol(symbol_size());
  const Planes planes(*this);
  analyse(kernel, planes);
  along_last(planes, nullptr, Action::scale, symbol.data());
  return symbol;
}

Vec FourierFilter::gains(In response) const {
  require(length(response) == volume(shape_), "the response does not match the filter");
  Vec moved;
  Index inner = length(response);
  for (const Index n : shape_) {
    moved = fourier::moved_to_start(response, n, inner /= n, doubled_ ? 2 * n : n, cosine_);
    response = moved;
  }
  Vec symbol = spectrum(moved);
  if (cosine_) {
    fill(moved, 0);
    moved[0] = 1;
    const Vec impulse = spectrum(moved);
    // No coefficient of the impulse is below 1 / size. What is less is the imaginary part of the
    // first plane, which holds only rounding, and any gain will do for it.
    const double least = 0.5 / static_cast<double>(size_);
    for (Index k = 0; k < length(symbol); ++k) {
      symbol[k] = std::abs(impulse[k]) < least ? symbol[0] : symbol[k] / impulse[k];
    }
  } else {
    const Index lanes = fourier::lane_count();
    for (Index k = 0; k < length(symbol); k += 2 * lanes) {
      std::copy_n(&symbol[k], lanes, &symbol[k + lanes]);
    }
  }
  return symbol;
}

void FourierFilter::apply(In symbol, Action action, In x, Out y) const {
  const Planes planes(*this);
  const Scratch line(doubled_ ? size_ : 0);
  if (doubled_) std::ranges::reverse_copy(x, std::ranges::copy(x, line.begin()).out);
  analyse(doubled_ ? line.view() : x, planes);
  along_last(planes, symbol.data(), action, nullptr);
  synthesise(planes, doubled_ ? line.view() : y);
  if (doubled_) copy(line.first(y.size()), y);
}

// Along all the axes but the last.
void FourierFilter::analyse(In x, const Planes& planes) const {
  const fourier::Axis& axis = axes_[0];
  const Index width = plane_, pitch = planes.pitch, imaginary = planes.imaginary;
  const Index groups = fourier::groups_of(width, 2 * fourier::lane_count());
  fourier::each_group(groups, size_, axis.room(), [&](auto lanes, Index group, auto* work) {
    constexpr int W = lanes();
    using P = fourier::Points<W>;
    const Index first = 2 * W * group, left = width - first;
    axis.analyse(work, [=, from = &x[first]](Index j) {
      return fourier::load_pair<W>(from + j * width, left);
    });
    axis.each_real_pair(work, [=, to = &planes.memory[first]](Index k, const P& a, const P& b) {
      fourier::store_pair<W>(to + k * pitch, 2 * W, {a.re, b.re});
      fourier::store_pair<W>(to + k * pitch + imaginary, 2 * W, {a.im, b.im});
    });
  });
  for (Index middle = 1; middle + 1 < length(axes_); ++middle) along_middle(middle, false, planes);
}

void FourierFilter::synthesise(const Planes& planes, Out y) const {
  for (Index middle = 1; middle + 1 < length(axes_); ++middle) along_middle(middle, true, planes);
  const fourier::Axis& axis = axes_[0];
  const Index width = plane_, pitch = planes.pitch, imaginary = planes.imaginary;
  const Index groups = fourier::groups_of(width, 2 * fourier::lane_count());
  fourier::each_group(groups, size_, axis.room(), [&](auto lanes, Index group, auto* work) {
    constexpr int W = lanes();
    using P = fourier::Points<W>;
    const Index first = 2 * W * group, left = width - first;
    axis.set_real_pairs(work, [=, from = &planes.memory[first]](Index k, P& a, P& b) {
      const double* at = from + k * pitch;
      a = {load<W>(at), load<W>(at + imaginary)};
      b = {load<W>(at + W), load<W>(at + imaginary + W)};
    });
    axis.synthesise(work, [=, to = &y[first]](Index j, const P& point) {
      fourier::store_pair<W>(to + j * width, left, point);
    });
  });
}

void FourierFilter::along_middle(Index which, bool inverse, const Planes& planes) const {
  const fourier::Axis& axis = axes_[which];
  Index inner = 1;
  for (Index later = which + 1; later < length(axes_); ++later) inner *= axes_[later].size();
  const Index n = axis.size(), outer = plane_ / (n * inner), imaginary = planes.imaginary;
  const Index across = fourier::groups_of(inner, fourier::lane_count());
  const Index groups = (axes_[0].size() / 2 + 1) * outer * across;
  fourier::each_group(groups, size_, axis.room(), [&](auto lanes, Index group, auto* work) {
    constexpr int W = lanes();
    using P = fourier::Points<W>;
    const Index slab = group / across, first = group % across * W, left = inner - first;
    double* line = &planes.memory[slab / outer * planes.pitch + slab % outer * n * inner + first];
    const auto read = [=](Index j) {
      return P{fourier::load_some<W>(line + j * inner, left),
               fourier::load_some<W>(line + j * inner + imaginary, left)};
    };
    const auto write = [=](Index j, const P& point) {
      fourier::store_some<W>(line + j * inner, left, point.re);
      fourier::store_some<W>(line + j * inner + imaginary, left, point.im);
    };
    if (inverse) {
      axis.set_coefficients(work, read);
      axis.synthesise(work, write);
    } else {
      axis.analyse(work, read);
      for (Index k = 0; k < n; ++k) write(k, axis.coefficient(work, k));
    }
  });
}

// Either writes the spectrum to `record`, or multiplies it by `symbol` and transforms it back.
void FourierFilter::along_last(const Planes& planes, const double* symbol, Action action,
                               double* record) const {
  const fourier::Axis& axis = axes_.back();
  const Index n = axis.size(), count = rows(), in_plane = plane_ / n, imaginary = planes.imaginary;
  const Index groups = fourier::groups_of(count, fourier::lane_count());
  const double unit = 1 / static_cast<double>(size_);
  fourier::each_group(groups, size_, 2 * axis.room(), [&](auto lanes, Index group, auto* work) {
    constexpr int W = lanes();
    using P = fourier::Points<W>;
    fourier::Rows<W> lines;
    for (int lane = 0; lane < W; ++lane) {
      const Index row = std::min(group * W + lane, count - 1);  // spare lanes repeat the last
      lines.start[lane] = &planes.memory[row / in_plane * planes.pitch + row % in_plane * n];
    }
    const Index first = group * 2 * W * n;
    const double* twist = twist_.empty() ? nullptr : &twist_[first];
    const auto entry = [](const double* table, Index k) {
      return fourier::load_pair<W>(table + 2 * W * k, 2 * W);
    };
    axis.analyse(work, [=](Index j) {
      const P point{lines.read(j), lines.read(j + imaginary)};
      return twist ? point * entry(twist, j) : point;
    });
    if (record) {
      for (Index k = 0; k < n; ++k) {
        fourier::store_pair<W>(record + first + 2 * W * k, 2 * W, axis.coefficient(work, k));
      }
      return;
    }
    P* product = work + axis.room();
    axis.set_coefficients(product, [=, &axis](Index k) {
      const P a = axis.coefficient(work, k), b = entry(symbol + first, k) * unit;
      if (action == Action::scale) return P{a.re * b.re, a.im * b.im};
      return action == Action::convolve ? a * b : a * b.conjugate();
    });
    axis.synthesise(product, [=](Index j, P point) {
      if (twist) point = point * entry(twist, j).conjugate();
      lines.write(j, point.re);
      lines.write(j + imaginary, point.im);
    });
  });
}

}  // namespace psplit
