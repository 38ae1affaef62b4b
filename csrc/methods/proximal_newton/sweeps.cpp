// The gradient at x is exact, so the model only has to correct it for the move. That is done on a
// copy of the columns that may move, scaled to about length one and in single precision. The copy
// is kept for as long as the curvature stays nearly the same.
#include <random>

#include "kernels/interrupt.hpp"
#include "kernels/memo.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/proximal_newton/model.hpp"

namespace psplit {
namespace {

constexpr Index kMostSweeps = 40;  // in one step; a problem that needs more wants a factor
constexpr double kEntryCost = 8;   // of an entry, in one sweep or in copying it

// A coordinate at a kink takes part if its gradient is this share of the way to moving it.
constexpr double kNearlyMoving = 0.9;

constexpr double kStaleRoot =
    0.1;  // the change in the root of a row's curvature that renews the copy
constexpr double kUnitRange = 1e6;  // of the length of a copy, which single precision can spare

struct Entry {
  std::int32_t row;
  float value;
};

class Sweeps final : public Model {
 public:
  Sweeps(Index mapped, MapPtr by_columns)
      : mapped_(mapped),
        map_(std::move(by_columns)),
        matrix_(map_->as<SparseStorage>()->matrix()),
        entries_(new Entry[matrix_.entries()]),
        roots_(matrix_.cols),
        copies_(matrix_.rows),
        image_(matrix_.cols) {}

  double minimise(const Terms& terms, double reduction, Out next) override {
    copy(terms.x, next);
    choose_columns(terms);
    double work = copy_columns(terms), first = 0;
    for (const Column& column : columns_)
      first += square(wish(terms, column, terms.x[column.at], terms.gradient[column.at]));
    unit_ = std::sqrt(first);
    std::ranges::fill(image_, 0.0f);
    for (Index round = 0; round < kMostSweeps && first > 0; ++round) {
      // A fixed order can be very slow on columns that share a mean.
      for (Index k = length(columns_); k > 1; --k)
        std::swap(columns_[k - 1], columns_[random_() % k]);
      if (!(sweep(terms, next, work) > square(reduction) * first)) break;
      poll_interrupt();
    }
    return work;
  }

 private:
  struct Column {
    Index at;
    double own;  // the curvature of the diagonal terms
  };

  struct Copy {
    double length = 0;  // of the column, under W
    double unit = 0;    // of the entries of the copy
    bool current = false;
  };

  std::span<Entry> entries_of(const Column& column) const {
    return {entries_.get() + matrix_.start[column.at],
            entries_.get() + matrix_.start[column.at + 1]};
  }

  double curvature(const Column& column) const {
    return square(copies_[column.at].length) + column.own;
  }

  // How far a coordinate is from its own optimum, in the norm of the model.
  double wish(const Terms& terms, const Column& column, double x, double gradient) const {
    const double h = curvature(column);
    return std::sqrt(h) * (terms.subdiffs[column.at].prox(x - gradient / h, 1 / h) - x);
  }

  void choose_columns(const Terms& terms) {
    const Index n = length(terms.x);
    const Scratch own(n);
    copy(terms.shift, own);
    for (Index i = 0; i < length(terms.blocks); ++i) {
      const SystemBlock& block = terms.blocks[i];
      if (i != mapped_ && !block.idle) add_adjoint(block.map, block.W.diagonal, own);
    }
    columns_.clear();
    for (Index j = 0; j < n; ++j) {
      const Subdifferential subdiff = terms.subdiffs[j];
      const double low = subdiff.slope_below(terms.x[j]), high = subdiff.slope_above(terms.x[j]);
      const double descent = -terms.gradient[j], margin = (1 - kNearlyMoving) * subdiff.right;
      if (descent <= low + margin || descent >= high - margin) columns_.push_back({j, own[j]});
    }
  }

  void renew_roots_if_stale(In W) {
    const auto drift = [=, old = In(roots_)](Index r) {
      return std::abs(std::sqrt(W[r]) - old[r]) - kStaleRoot * old[r];
    };
    if (largest(length(W), drift) == 0) return;
    each(length(W), [=, out = Out(roots_)](Index r) { out[r] = std::sqrt(W[r]); });
    for (Copy& own : copies_) own.current = false;
  }

  double copy_columns(const Terms& terms) {
    renew_roots_if_stale(terms.blocks[mapped_].W.diagonal);
    Index count = 0;
    for (const Column& column : columns_)
      count += copies_[column.at].current ? 0 : length(entries_of(column));
    const Index shards = shard_count(count, kVectorGrain);
    const auto copy_shard = [&](Index s) {
      const Range range = shard(length(columns_), shards, s);
      for (Index k = range.begin; k < range.end; ++k) {
        Copy& own = copies_[columns_[k].at];
        if (!own.current) copy_column(columns_[k].at, own);
      }
    };
    run_tasks(shards, copy_shard, Schedule::dynamic);
    return kEntryCost * static_cast<double>(count);
  }

  // The last length serves as the unit, which saves a pass unless it is far out.
  void copy_column(Index j, Copy& own) {
    const auto write = [&](double unit) {
      matrix_.visit([&, roots = roots_.data()](const auto* values, const auto* rows) {
        const double factor = unit > 0 ? 1 / unit : 0;
        double total = 0;
        for (Index p = matrix_.start[j], end = matrix_.start[j + 1]; p < end; ++p) {
          const double entry = roots[rows[p]] * values[p];
          total += square(entry);
          entries_[p] = {static_cast<std::int32_t>(rows[p]),
                         static_cast<float>(clip(factor * entry, -kUnitRange, kUnitRange))};
        }
        own = {std::sqrt(total), unit, true};
      });
    };
    write(own.length > 0 ? own.length : 1);
    if (!(own.length < kUnitRange * own.unit && own.unit < kUnitRange * own.length))
      write(own.length);
  }

  // Returns the sum of the squared moves.
  double sweep(const Terms& terms, Out next, double& work) {
    double moved = 0;
    float* const image = image_.data();
    for (const Column& column : columns_) {
      const Index j = column.at;
      const std::span<const Entry> entries = entries_of(column);
      const double h = curvature(column), unit = copies_[j].unit;
      const double gradient =
          terms.gradient[j] + column.own * (next[j] - terms.x[j]) + unit_ * unit * along(entries);
      const double target = terms.subdiffs[j].prox(next[j] - gradient / h, 1 / h);
      const double move = target - std::exchange(next[j], target);
      work += kEntryCost * static_cast<double>(entries.size() + 4);
      moved += h * square(move);
      if (move == 0) continue;
      const auto factor = static_cast<float>(move * unit / unit_);
#pragma GCC unroll 4
      for (const Entry& entry : entries) image[entry.row] += factor * entry.value;
    }
    return moved;
  }

  double along(std::span<const Entry> entries) const {
    const auto term = [&](Index p) { return entries[p].value * image_[entries[p].row]; };
    double total = 0;
    Index p = 0;
    for (; p + 8 <= length(entries); p += 8) {
      prefetch_ahead(entries.data() + p);
      total += ((term(p) + term(p + 1)) + (term(p + 2) + term(p + 3))) +
               ((term(p + 4) + term(p + 5)) + (term(p + 6) + term(p + 7)));
    }
    for (; p < length(entries); ++p) total += term(p);
    return total;
  }

  Index mapped_;
  MapPtr map_;
  const Sparse& matrix_;  // a line for each column of the map
  std::unique_ptr<Entry[]> entries_;
  Vec roots_;  // of the curvature that the copies have
  std::vector<Copy> copies_;
  std::vector<Column> columns_;
  std::vector<float> image_;  // sqrt(W) G (next - x), over the unit
  double unit_ = 1;
  std::minstd_rand random_;
};

}  // namespace

bool suits_sweeps(std::span<const SystemBlock> blocks) {
  const auto mapped = std::ranges::find_if_not(blocks, &SystemBlock::is_diagonal);
  return std::ranges::count_if(blocks, &SystemBlock::is_diagonal) + 1 == length(blocks) &&
         !mapped->matrix && mapped->map->as<SparseStorage>() && mapped->rows <= INT32_MAX;
}

std::unique_ptr<Model> make_sweeps(std::span<const SystemBlock> blocks) {
  const auto mapped = std::ranges::find_if_not(blocks, &SystemBlock::is_diagonal);
  const MapPtr& G = mapped->map;
  const auto by_columns = Memo::recall(
      "columns", G->cost(), [&](MemoKey& key) { key.objects.push_back(G); },
      [&] { return G->as<SparseStorage>()->by_columns(); });
  return std::make_unique<Sweeps>(mapped - blocks.begin(), *by_columns);
}

}  // namespace psplit
