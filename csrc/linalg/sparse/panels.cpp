// Factors the panels. One in a set of subtrees looks left: it takes its updates from those before
// it, and writes only to itself. One at the top looks right, and shares its updates among the
// threads.
#include <algorithm>
#include <atomic>

#include "kernels/blas.hpp"
#include "kernels/fortran.hpp"
#include "kernels/interrupt.hpp"
#include "kernels/parallel.hpp"
#include "kernels/scratch.hpp"
#include "linalg/sparse/block.hpp"
#include "linalg/sparse/numeric.hpp"

namespace psplit::sparse_ldl {
namespace {

constexpr Index kRowsAtOnce = 384;      // of a panel: with its update they stay in the second cache
constexpr Index kLeastBlasWork = 2000;  // multiply-adds that repay a call's locking and packing
constexpr Index kLeastBlasWidth = 3;    // a thinner product is all packing
constexpr Index kWidestUnblocked = 32;  // up to here our own loops beat a triangular solve by BLAS
constexpr Index kLeastSharedWork = 1 << 19;  // multiply-adds that repay waking the team
constexpr Index kNearRows = 16;              // a scan of so many rows beats a bisection

Fortran panel_trsm("dtrsm");

// Cuts are made by size alone, so who runs the tasks changes no bit.
template <class Task>
void run_if_large(Index count, Index work, const Task& task) {
  if (work >= kLeastSharedWork && count > 0) return run_tasks(count, task, Schedule::dynamic);
  for (Index k = 0; k < count; ++k) task(k);
}

// The place of each of the ascending `rows` in `among`, which has them all.
void locate_rows(const Node* rows, std::span<Node> place, const Node* among, const Node* end) {
  const Node* at = among;
  for (Index i = 0; i < length(place); ++i, ++at) {
    if (end - at > kNearRows && at[kNearRows] < rows[i]) at = std::lower_bound(at, end, rows[i]);
    while (*at < rows[i]) ++at;
    place[i] = static_cast<Node>(at - among);
  }
}

// The rows below the triangle fall into runs, each of which is columns of one later panel.
template <class Body>
void for_each_run(const Layout& L, const Panel& panel, const Body& body) {
  const Node* rows = L.rows_of(panel) + panel.width;
  for (Index i = 0, below = panel.height - panel.width; i < below;) {
    const Node target = L.panel_of(rows[i]);
    const Index first = i;
    while (i < below && rows[i] < L.panels[target].end()) ++i;
    body(target, Range{first, i});
  }
}

class PanelFactoriser {
 public:
  PanelFactoriser(const Layout& L, const PanelPlan& plan, double* values, double* inverse)
      : L_(L), plan_(plan), values_(values), inverse_(inverse), summed_(L.n) {
    std::fill(summed_.begin() + L.shorts, summed_.end(), 0.0);
  }

  Index run() {
    subtract_border(L_, values_, inverse_, summed_.data());
    const auto& [sets, top] = plan_.cut;
    const auto factor_set = [&](Index k) {
      for (const Node s : sets[k]) take_updates(s), eliminate(L_.panels[s]);
    };
    run_tasks(length(sets), factor_set, Schedule::dynamic);
    if (!sets.empty())
      run_tasks(length(top), [&](Index k) { take_updates(top[k]); }, Schedule::dynamic);
    for (const Node s : top) {
      if (sets.empty()) take_updates(s);
      eliminate(L_.panels[s]);
      update_later_panels(L_.panels[s]);
    }
    return replaced_;
  }

 private:
  void take_updates(Node s) {
    const Panel& target = L_.panels[s];
    subtract_shorts(target);
    for (const Node k : plan_.sources[s]) {
      const Panel& source = L_.panels[k];
      const Node *rows = L_.rows_of(source) + source.width,
                 *end = L_.rows_of(source) + source.height;
      const Node* first = std::lower_bound(rows, end, target.first);
      update_run(source, {first - rows, std::lower_bound(first, end, target.end()) - rows});
    }
  }

  void subtract_shorts(const Panel& panel) {
    if (L_.row_start[panel.first] == L_.row_start[panel.end()]) return;
    const Node *rows = L_.rows_of(panel), *row = L_.row.data();
    const ScratchOf<Node> place(L_.n);
    for (Node i = 0; i < panel.height; ++i) place[rows[i]] = i;
    const double* entry = values_ + L_.n;
    for (Index k = panel.first; k < panel.end(); ++k) {
      double* target = values_ + panel.values + (k - panel.first) * panel.stride;
      double summed = 0;
      for (Index r = L_.row_start[k], last = L_.row_start[k + 1]; r < last; ++r) {
        const Index p = L_.by_row[r], j = L_.column[p];
        const double scaled = entry[p] * values_[j];
        summed += std::abs(scaled * entry[p]);
        for (Index q = p, stop = L_.column_start[j + 1]; q < stop; ++q) {
          target[place[row[q]]] -= scaled * entry[q];
        }
      }
      summed_[k] += summed;
      if (L_.row_start[k + 1] - L_.row_start[k] > kRowsAtOnce) poll_interrupt();
    }
  }

  // Leaves L in the triangle, and L D in the rows from there to `height`. The diagonal of the block
  // holds only the changes, since the sign of the matrix's own entry is needed.
  template <int W>
  void eliminate_top(const Panel& panel, Index height) {
    const Index width = panel.width, stride = panel.stride;
    double *A = values_ + panel.values, *D = values_ + panel.first;
    double *inverse = inverse_ + panel.first, multiplier[blas::kPanel];
    Index replaced = 0;
    for (Index j = 0; j < width; ++j) {
      double summed = summed_[panel.first + j];
      for (Index k = 0; k < j; ++k) {
        double& entry = A[k * stride + j];
        multiplier[k] = entry * inverse[k];
        summed += std::abs(multiplier[k] * entry);
      }
      subtract_product<W>(height - j, j, A + j, stride, multiplier, A + j * stride + j);
      for (Index k = 0; k < j; ++k) A[k * stride + j] = multiplier[k];
      D[j] = safe_pivot(D[j], A[j * stride + j], summed, replaced);
      inverse[j] = 1 / D[j];
    }
    if (replaced > 0) replaced_ += replaced;
  }

  // Turns L D into L, in some of the rows below the triangle.
  void divide_rows(const Panel& panel, Range range) {
    for (Index j = 0; j < panel.width; ++j) {
      double* entry = values_ + panel.values + j * panel.stride + panel.width;
      const double inverse = inverse_[panel.first + j];
      for (Index i = range.begin; i < range.end; ++i) entry[i] *= inverse;
    }
  }

  void eliminate(const Panel& panel) {
    const Index width = panel.width, stride = panel.stride, below = panel.height - width;
    const bool blocked = width > kWidestUnblocked;
    vectorised([&](auto lanes) { eliminate_top<lanes()>(panel, blocked ? width : panel.height); });
    const Index parts = (below + kRowsAtOnce - 1) / kRowsAtOnce;
    run_if_large(parts, below * width * width / 2, [&](Index part) {
      const Range range = shard(below, parts, part);
      double* A = values_ + panel.values;
      if (blocked) {
        panel_trsm('R', 'L', 'T', 'U', range.size(), width, 1.0, A, stride, A + width + range.begin,
                   stride);
      }
      vectorised([&](auto) { divide_rows(panel, range); });
    });
    poll_interrupt();
  }

  void update_later_panels(const Panel& panel) {
    const Index below = panel.height - panel.width;
    const ScratchOf<Range> runs(below);
    Index count = 0;
    for_each_run(L_, panel, [&](Node, Range run) { runs[count++] = run; });
    run_if_large(count, below * below * panel.width / 2,
                 [&](Index k) { update_run(panel, runs[k]); });
  }

  // Sets B to L D in the run, and notes the sizes of what it will take from the diagonal.
  void multiply_run(const Panel& panel, Range run, double* B) {
    const Index n = run.size();
    double summed[blas::kPanel];
    std::fill_n(summed, n, 0.0);
    for (Index k = 0; k < panel.width; ++k) {
      const double* entry = values_ + panel.values + k * panel.stride + panel.width + run.begin;
      const double pivot = values_[panel.first + k];
      PSPLIT_INDEPENDENT
      for (Index j = 0; j < n; ++j)
        summed[j] += std::abs((B[k * n + j] = entry[j] * pivot) * entry[j]);
    }
    const Node* rows = L_.rows_of(panel) + panel.width + run.begin;
    for (Index j = 0; j < n; ++j) summed_[rows[j]] += summed[j];
  }

  // Subtracts A B' from the target: A is L from the run's first row on, and B is L D in the run.
  void update_run(const Panel& panel, Range run) {
    const Index width = panel.width, stride = panel.stride;
    const Index m = panel.height - width - run.begin, n = run.size();
    const Node* rows = L_.rows_of(panel) + width + run.begin;
    const Scratch scaled(n * width);
    vectorised([&](auto) { multiply_run(panel, run, scaled.data()); });
    const double *A = values_ + panel.values + width + run.begin, *B = scaled.data();
    const Panel& target = L_.panels[L_.panel_of(rows[0])];
    const ScratchOf<Node> place(m);
    locate_rows(rows, place, L_.rows_of(target), L_.rows_of(target) + target.height);
    const auto column = [&](Index j) {
      return values_ + target.values + Index{place[j]} * target.stride;
    };
    const auto unbroken = [&](Index from, Index to) {
      return place[to - 1] - place[from] == to - 1 - from;
    };

    if (width < kLeastBlasWidth || m * n * width < kLeastBlasWork) {
      const Scratch change(m);
      return vectorised([&](auto lanes) {
        double weight[blas::kPanel];
        for (Index j = 0; j < n; ++j) {
          for (Index k = 0; k < width; ++k) weight[k] = B[k * n + j];
          const bool direct = unbroken(j, m);
          double *to = column(j), *y = direct ? to + place[j] : change.data();
          if (!direct) std::fill_n(y, m - j, 0.0);
          subtract_product<lanes()>(m - j, width, A + j, stride, weight, y);
          if (direct) continue;
          for (Index i = j; i < m; ++i) to[place[i]] += y[i - j];
        }
      });
    }
    const Scratch change(std::min(m, kRowsAtOnce) * n);
    for (Index begin = 0; begin < m; begin += kRowsAtOnce) {
      const Index end = std::min(m, begin + kRowsAtOnce), size = end - begin;
      if (begin > 0) poll_interrupt();
      if (unbroken(0, n) && unbroken(begin, end)) {  // this also writes above the diagonal, unread
        blas::gemm(false, true, size, n, width, -1, A + begin, stride, B, n, 1,
                   column(0) + place[begin], target.stride);
        continue;
      }
      blas::gemm(false, true, size, n, width, 1, A + begin, stride, B, n, 0, change.data(), size);
      for (Index j = 0; j < n; ++j) {
        double* to = column(j);
        const double* from = change.data() + j * size;
#pragma GCC unroll 4
        for (Index i = std::max(begin, j); i < end; ++i) to[place[i]] -= from[i - begin];
      }
    }
  }

  const Layout& L_;
  const PanelPlan& plan_;
  double *values_, *inverse_;
  const Scratch summed_;  // the sizes of the terms subtracted from each diagonal entry
  std::atomic<Index> replaced_ = 0;
};

}  // namespace

PanelPlan::PanelPlan(const Layout& L, Vec costs) : sources(L.panels.size()) {
  Nodes parent;
  for (const Panel& panel : L.panels)
    parent.push_back(panel.height > panel.width ? L.panel_of(L.rows_of(panel)[panel.width])
                                                : kNoNode);
  cut = cut_into_subtrees(parent, std::move(costs));
  for (Node s = 0; s < length(parent); ++s) {
    if (std::ranges::binary_search(cut.top, s)) continue;
    for_each_run(L, L.panels[s], [&](Node target, Range) { sources[target].push_back(s); });
  }
}

Index factor_panels(const Layout& L, const PanelPlan& plan, double* values, double* inverse) {
  return L.panels.empty() ? 0 : PanelFactoriser(L, plan, values, inverse).run();
}

}  // namespace psplit::sparse_ldl
