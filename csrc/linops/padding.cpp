#include "linops/padding.hpp"

#include "kernels/loops.hpp"

namespace psplit {

Padding::Padding(std::vector<Axis> axes, Boundary boundary)
    : axes_(std::move(axes)),
      boundary_(boundary),
      stride_(axes_.size(), 1),
      padded_stride_(axes_.size(), 1),
      repeats_(axes_.size()) {
  for (Index axis = length(axes_) - 1; axis > 0; --axis) {
    stride_[axis - 1] = stride_[axis] * axes_[axis].extent;
    padded_stride_[axis - 1] = padded_stride_[axis] * axes_[axis].padded;
  }
  if (boundary == Boundary::zero) return;
  for (Index axis = 0; axis < length(axes_); ++axis) {
    const Axis& a = axes_[axis];
    for (Index j = 0; j < a.before + a.after; ++j) {
      const Index at = j < a.before ? j : j + a.extent;
      repeats_[axis].push_back({at, source(axis, at)});
    }
  }
}

Index Padding::source(Index axis, Index j) const {
  const Index n = axes_[axis].extent, at = j - axes_[axis].before;
  if (at >= 0 && at < n) return at;
  if (boundary_ == Boundary::zero || at >= n + axes_[axis].after) return -1;
  const Index period = boundary_ == Boundary::wrap ? n : 2 * n;
  const Index phase = (at % period + period) % period;
  return phase < n ? phase : period - 1 - phase;
}

void Padding::apply(In x, Out padded) const {
  const Index n = axes_[0].padded, shards = std::min(n, shard_count(size(), kVectorGrain));
  run_tasks(shards, [&](Index s) {
    const Range band = shard(n, shards, s);
    pad(0, band, x.data(), padded.data() + band.begin * padded_stride_[0]);
  });
}

void Padding::adjoint(In padded, Out x) const {
  const Index n = axes_[0].extent, shards = std::min(n, shard_count(size(), kVectorGrain));
  run_tasks(shards, [&](Index s) { fold(0, shard(n, shards, s), padded.data(), x.data(), false); });
}

// `padded` points to the start of the range.
void Padding::pad(Index axis, Range range, const double* x, double* padded) const {
  if (axis + 1 < length(axes_)) {
    for (Index j = range.begin; j < range.end; ++j, padded += padded_stride_[axis]) {
      if (const Index from = source(axis, j); from >= 0) {
        pad(axis + 1, {0, axes_[axis + 1].padded}, x + from * stride_[axis], padded);
      } else {
        std::fill_n(padded, padded_stride_[axis], 0.0);
      }
    }
    return;
  }
  const Axis& a = axes_[axis];
  const Index begin = std::clamp(a.before, range.begin, range.end);
  const Index end = std::clamp(a.before + a.extent, range.begin, range.end);
  std::fill_n(padded, begin - range.begin, 0.0);
  if (begin < end) std::copy_n(x + (begin - a.before), end - begin, padded + (begin - range.begin));
  std::fill_n(padded + (end - range.begin), range.end - end, 0.0);
  for (const auto [at, from] : repeats_[axis]) {
    if (at >= range.begin && at < range.end) padded[at - range.begin] = x[from];
  }
}

// Each point of x gathers its own terms, so ranges of it can go to different threads.
void Padding::fold(Index axis, Range range, const double* padded, double* x, bool add) const {
  const Index before = axes_[axis].before;
  const bool last = axis + 1 == length(axes_);
  const auto fold_slice = [&](Index at, Index to, bool adding) {
    fold(axis + 1, {0, axes_[axis + 1].extent}, padded + at * padded_stride_[axis],
         x + to * stride_[axis], adding);
  };
  if (!last) {
    for (Index j = range.begin; j < range.end; ++j) fold_slice(j + before, j, add);
  } else if (add) {
    for (Index j = range.begin; j < range.end; ++j) x[j] += padded[j + before];
  } else {
    std::copy_n(padded + before + range.begin, range.size(), x + range.begin);
  }
  for (const auto [at, to] : repeats_[axis]) {
    if (to < range.begin || to >= range.end) continue;
    last ? void(x[to] += padded[at]) : fold_slice(at, to, true);
  }
}

}  // namespace psplit
