#include "kernels/dense.hpp"

#include "kernels/blas.hpp"
#include "kernels/loops.hpp"
#include "kernels/pack.hpp"
#include "kernels/scratch.hpp"
#include "kernels/shard_sums.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

constexpr int kRows = 4;  // rows in flight, which share each load of the vectors

// Per shard, so that its partial vector stays small beside its part of the matrix.
constexpr Index kShardRows = 64, kShardColumns = 512;

// Skipping the zeros of x pays once most cache lines of a long row are missed out.
constexpr Index kShortestSkipped = 256, kColumnsPerNonzero = 16;
constexpr Index kMissCost = 32;  // of a scattered read, in entries read in order

// On short rows the ragged edge of a triangle costs more than the other half.
constexpr Index kSmallestTriangle = 128;

enum Work { kDots = 1, kCombine = 2, kSquared = 4 };

// One sweep along R rows. With kDots, dots[r] = <row r, x>. With kCombine, y += sum_r c[r] row r.
template <int W, int R, int What, class T>
void sweep(const T* const* row, Index count, const double* x, double* dots, const double* c,
           double* y) {
  if constexpr (W > 1) {
    if (count < W) return sweep<1, R, What>(row, count, x, dots, c, y);
  }
  Pack<double, W> partial[R] = {};
  double factor[R] = {};
  if constexpr (What & kCombine) std::copy_n(c, R, factor);
  const auto step = [&](Index j, const auto& mask) {
    Pack<double, W> xs{}, ys{};
    if constexpr (What & kDots) xs = load<W>(x + j);
    if constexpr (What & kCombine) ys = load<W>(y + j);
#pragma GCC unroll 8
    for (int r = 0; r < R; ++r) {
      auto entries = mask(load<W>(row[r] + j));
      if constexpr (What & kSquared) entries *= entries;
      if constexpr (What & kDots) partial[r] += entries * xs;
      if constexpr (What & kCombine) ys += entries * factor[r];
    }
    if constexpr (What & kCombine) store(y + j, ys);
  };
  Index j = 0;
  // Long rows come from memory, and the processor alone does not ask far enough ahead.
  constexpr Index kLine = 64 / sizeof(T), kAhead = 8 * kLine;
  for (; W > 1 && count >= 8 * kAhead && j + kAhead < count; j += kLine) {
#pragma GCC unroll 8
    for (int r = 0; r < R; ++r) __builtin_prefetch(row[r] + j + kAhead);
    for (Index k = 0; k < kLine; k += W) step(j + k, std::identity{});
  }
  for (; j + W <= count; j += W) step(j, std::identity{});
  if (j < count) {  // the last W entries, without those that are done
    static constexpr double kKept[] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};
    const auto kept = load<W>(kKept + 8 - W + count - j);
    step(count - W, [&](const auto& entries) { return entries * kept; });
  }
  for (int r = 0; (What & kDots) && r < R; ++r) dots[r] = total(partial[r]);
}

// Calls body(k, rows) over the range, with rows = kRows while so many are left and then 1.
template <class Body>
void in_bundles(Range range, const Body& body) {
  Index k = range.begin;
  for (; k + kRows <= range.end; k += kRows) body(k, Lanes<kRows>{});
  for (; k < range.end; ++k) body(k, Lanes<1>{});
}

bool is_zero_run(const double* x) {
  std::uint64_t bits = 0;
  for (int j = 0; j < 8; ++j) bits |= std::bit_cast<std::uint64_t>(x[j]);
  return bits << 1 == 0;
}

Index list_nonzeros(In x, std::span<Index> at) {
  Index count = 0;
  for (Index first = 0; first < length(x); first += 8) {
    const Index end = std::min(first + 8, length(x));
    if (end - first == 8 && is_zero_run(&x[first])) continue;
    for (Index j = first; j < end; ++j) {
      at[count] = j;
      count += x[j] != 0;
    }
  }
  return count;
}

// Both products cut a matrix in the same way, so that each thread keeps to one part of it.
struct Cut {
  bool by_rows;
  Index shards;

  Cut(Index rows, Index cols) : shards(shard_count(rows * cols, kMatrixGrain)) {
    const Index down = std::min(shards, shard_count(rows, kShardRows)),
                across = std::min(shards, shard_count(cols, kShardColumns));
    by_rows = down >= across;
    shards = std::max(down, across);
  }
};

template <int Flags, class T>
void dot_rows(const T* data, const Dense& M, In x, Out y) {
  const auto dots = [&](Range rows, Range columns, double* out) {
    vectorised([&](auto lanes) {
      in_bundles(rows, [&](Index i, auto count) {
        const T* row[count()];
        for (int r = 0; r < count(); ++r) row[r] = data + (i + r) * M.stride + columns.begin;
        sweep<lanes(), count(), kDots | Flags>(row, columns.size(), x.data() + columns.begin,
                                               out + i, nullptr, nullptr);
      });
    });
  };
  const Cut cut(M.rows, M.cols);
  if (cut.by_rows) {
    const auto task = [&](Index s) {
      dots(shard(M.rows, cut.shards, s, kRows), {0, M.cols}, y.data());
    };
    return run_tasks(cut.shards, task, schedule_for(M.rows * M.cols));
  }
  sum_shards(cut.shards, M.rows * M.cols, y, [&](Index s, Out partial) {
    dots({0, M.rows}, shard(M.cols, cut.shards, s, 8), partial.data());
  });
}

template <class T>
void dot_rows_sparsely(const T* data, const Dense& M, In x, Out y) {
  const ScratchOf<Index> at(M.cols);
  const Index count = list_nonzeros(x, at);
  const Index shards = shard_count(M.rows * count * kMissCost, kMatrixGrain);
  run_tasks(shards, [&](Index s) {
    const Range range = shard(M.rows, shards, s);
    for (Index i = range.begin; i < range.end; ++i) {
      double sum = 0;
      for (Index k = 0; k < count; ++k) sum += data[i * M.stride + at[k]] * x[at[k]];
      y[i] = sum;
    }
  });
}

template <int Flags, class T>
void combine_rows(const T* data, const Dense& M, In x, Out y) {
  const ScratchOf<Index> at(M.rows);
  const Index count = list_nonzeros(x, at);
  const auto add = [&](Range picked, Range columns, double* out) {
    vectorised([&](auto lanes) {
      in_bundles(picked, [&](Index k, auto rows) {
        const T* row[rows()];
        double c[rows()];
        for (int r = 0; r < rows(); ++r) {
          row[r] = data + at[k + r] * M.stride + columns.begin;
          c[r] = x[at[k + r]];
        }
        sweep<lanes(), rows(), kCombine | Flags>(row, columns.size(), nullptr, nullptr, c, out);
      });
    });
  };
  const Cut cut(count, M.cols);
  if (cut.by_rows) {
    return sum_shards(cut.shards, count * M.cols, y, [&](Index s, Out partial) {
      add(shard(count, cut.shards, s, kRows), {0, M.cols}, partial.data());
    });
  }
  run_tasks(
      cut.shards,
      [&](Index s) {
        const Range columns = shard(M.cols, cut.shards, s, 8);
        std::fill_n(y.data() + columns.begin, columns.size(), 0.0);
        add({0, count}, columns, y.data() + columns.begin);
      },
      schedule_for(count * M.cols));
}

// Left of the diagonal, each entry counts once for its row and once for its column.
template <int W, class T>
void sweep_triangle(const T* data, Index stride, Range range, In x, Out y) {
  in_bundles(range, [&](Index i, auto rows) {
    const T* row[rows()];
    double dots[rows()];
    for (int r = 0; r < rows(); ++r) row[r] = data + (i + r) * stride;
    sweep<W, rows(), kDots | kCombine>(row, i, x.data(), dots, &x[i], y.data());
    for (int r = 0; r < rows(); ++r) {
      for (int c = 0; c < rows(); ++c) dots[r] += row[r][i + c] * x[i + c];
      y[i + r] += dots[r];
    }
  });
}

}  // namespace

void multiply(const Dense& M, In x, Out y, Entries entries) {
  M.visit([&](const auto* data) {
    if (entries == Entries::squared) return dot_rows<kSquared>(data, M, x, y);
    if (M.cols < kShortestSkipped && M.rows > M.cols && count_nonzero(x) == 0) return fill(y, 0);
    if (M.cols >= kShortestSkipped && count_nonzero(x) * kColumnsPerNonzero < M.cols)
      return dot_rows_sparsely(data, M, x, y);
    dot_rows<0>(data, M, x, y);
  });
}

void multiply_transposed(const Dense& M, In x, Out y, Entries entries) {
  M.visit([&](const auto* data) {
    if (entries == Entries::squared) return combine_rows<kSquared>(data, M, x, y);
    combine_rows<0>(data, M, x, y);
  });
}

void multiply_symmetric(const Dense& M, In x, Out y) {
  const Index n = M.rows;
  if (n < kSmallestTriangle || 2 * count_nonzero(x) < n) return multiply_transposed(M, x, y);
  const Index shards = triangle_shard_count(n);
  sum_shards(shards, n * n / 2, y, [&](Index s, Out partial) {
    M.visit([&](const auto* data) {
      vectorised([&](auto lanes) {
        sweep_triangle<lanes()>(data, M.stride, triangle_shard(n, shards, s), x, partial);
      });
    });
  });
}

void multiply_many(const Dense& M, bool transpose, Index count, In X, Out Y) {
  constexpr Index kPanel = 256;
  const Index outputs = transpose ? M.cols : M.rows, inputs = transpose ? M.rows : M.cols;
  const Index panels = (outputs + kPanel - 1) / kPanel;
  const auto multiply_panel = [&](Index panel) {
    const Range out = shard(outputs, panels, panel, 8);
    const Index depth = M.single ? 4 * kPanel : inputs;
    const Scratch widened(M.single ? out.size() * depth : 0);
    for (Index first = 0; first < inputs; first += depth) {
      const Range in{first, std::min(inputs, first + depth)};
      const Range rows = transpose ? in : out, cols = transpose ? out : in;
      const double* tile = widened.data();
      for (Index i = 0; M.single && i < rows.size(); ++i) {
        const auto* row = static_cast<const float*>(M.data) + (rows.begin + i) * M.stride;
        std::copy_n(row + cols.begin, cols.size(), &widened[i * cols.size()]);
      }
      if (!M.single) tile = static_cast<const double*>(M.data) + rows.begin * M.stride + cols.begin;
      blas::gemm(!transpose, false, out.size(), count, in.size(), 1, tile,
                 M.single ? cols.size() : M.stride, &X[first], inputs, first > 0, &Y[out.begin],
                 outputs);
    }
  };
  run_tasks(panels, multiply_panel, Schedule::dynamic);
}

void prefetch_if_small(const Dense& M) {
  if (M.rows * M.cols > kMatrixGrain) return;
  M.visit([&](const auto* data) {
    for (Index i = 0; i < M.rows; ++i) {
      for (Index j = 0; j < M.cols; j += 64 / sizeof *data)
        __builtin_prefetch(data + i * M.stride + j, 0, 2);
    }
  });
}

void multiply_skew(const Dense& M, In x, Out y) {
  const Index n = M.rows;
  const Index shards = triangle_shard_count(n);
  sum_shards(shards, n * n / 2, y, [&](Index s, Out partial) {
    M.visit([&]<class T>(const T* data) {
      vectorised([&](auto lanes) {
        in_bundles(shard(n, shards, s, kRows), [&](Index i, auto rows) {
          const T* row[rows()];
          double dots[rows()], c[rows()];
          for (int r = 0; r < rows(); ++r) {
            row[r] = data + (i + r) * M.stride;
            c[r] = -x[i + r];
          }
          sweep<lanes(), rows(), kDots | kCombine>(row, n, x.data(), dots, c, partial.data());
          for (int r = 0; r < rows(); ++r) partial[i + r] += dots[r];
        });
      });
    });
  });
}

}  // namespace psplit
