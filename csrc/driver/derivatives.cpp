#include "driver/derivatives.hpp"

#include "driver/solve.hpp"
#include "driver/work_queue.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "problem/layout.hpp"
#include "problem/restart.hpp"

namespace psplit {
namespace {

constexpr double kFinishedError = 1e-13;
constexpr double kSureError = 1e-9;  // from which the active set is trusted
constexpr int kMostFinishingSteps = 25, kFinishingPatience = 3;

constexpr Index kDerivativeRuns = 256;

// A point and its duals, in the rows of a stack.
struct Rows : ScratchOf<Out> {
  Rows(const PerProblem& all, Index k, Index count) : ScratchOf(length(all.terms)) {
    const auto row = [=](Out rows) {
      return rows.subspan(k * (length(rows) / count), length(rows) / count);
    };
    x = row(all.x), std::ranges::transform(all.terms, begin(), row);
  }

  void set(In point, std::span<const Vec> duals) const {
    copy(point, x);
    for (Index i = 0; i < length(duals); ++i) copy(duals[i], (*this)[i]);
  }

  Out x;
};

// Newton steps may wander before they settle on the active set, so the best point is kept.
struct Best {
  void offer(double own, const Rows& rows) {
    if (!(own < error)) return;
    error = own, x.assign(rows.x.begin(), rows.x.end()), duals.clear();
    for (const In y : rows) duals.emplace_back(y.begin(), y.end());
  }

  double error = kInf;
  Vec x;
  std::vector<Vec> duals;
};

void take_newton_steps(const Problem& problem, double error, const Rows& rows, Linearisation& at,
                       Best& best) {
  best.offer(error, rows);
  for (int step = 0, idle = 0; step < kMostFinishingSteps && best.error > kFinishedError; ++step) {
    if (!at.improve(rows.x, rows)) return;
    error = at.read(problem, rows.x, rows);
    idle = error < best.error / 2 ? 0 : idle + 1;
    best.offer(error, rows);
    if (idle >= (best.error <= kSureError ? 1 : kFinishingPatience)) return;
  }
}

}  // namespace

Index Derivatives::find_obstacle() const {
  Problem first;
  require(stack_.count > 0 && stack_.fill(0, first), "the stack is malformed");
  for (Index i = 0; i < length(first.terms); ++i) {
    const Term& term = first.terms[i];
    require(length(solutions_.terms[i]) == stack_.count * first.size_of(term) &&
                term.op->accepts(first.size_of(term)) && (!term.map || term.map->cols() == first.n),
            "the duals do not match the stack");
    if (!is_differentiable(*term.op)) return i;
  }
  return -1;
}

// An objective within the tolerance does not fix the active set. Where Newton steps do not find it
// either, a closer solve comes first.
void Derivatives::read(Index k, const Settings& settings, Worker& worker) {
  if (worker.number == k) return;
  worker.number = -1;
  Problem& problem = worker.problem;
  Linearisation& at = worker.linearisation;
  require(stack_.fill(k, problem), "the stack is malformed");
  const Rows rows(solutions_, k, stack_.count);
  const double error = at.read(problem, rows.x, rows);
  if (!is_finished_[k] && error > kFinishedError) {
    Best best;
    try {
      take_newton_steps(problem, error, rows, at, best);
      if (best.error > kSureError) {
        lay_out(problem, true);
        Workspace workspace;
        const Start start = start_at(problem, best.x, best.duals);
        const Outcome closer = Solve(problem, start, settings, {}, workspace).run();
        if (!closer.duals.empty()) rows.set(closer.x, closer.duals);
        take_newton_steps(problem, at.read(problem, rows.x, rows), rows, at, best);
      }
    } catch (...) {
      rows.set(best.x, best.duals);
      throw;
    }
    rows.set(best.x, best.duals);
    at.read(problem, rows.x, rows);
  }
  is_finished_[k] = true, worker.number = k;
}

void Derivatives::solve(const Settings& settings, const PerProblem& given, bool transposed,
                        const PerProblem& found) {
  const Index count = stack_.count, runs = std::min(count, kDerivativeRuns);
  const auto run = [&](Range range, Worker& worker) {
    const Memo::Scope scope(memo_);
    for (Index k = range.begin; k < range.end; ++k) {
      if (found.x.empty() && is_finished_[k]) continue;
      read(k, settings, worker);
      if (found.x.empty()) continue;
      const Rows in(given, k, count), out(found, k, count);
      const ScratchOf<In> shifts(length(in));
      std::ranges::copy(in, shifts.begin());
      if (!worker.linearisation.solve(in.x, shifts, transposed, out.x, out))
        fill(out.x, std::nan(""));
    }
  };
  if (count == 1) return run({0, 1}, only_);
  share_out(runs, [&](Index r) {
    Worker worker;
    run(shard(count, runs, r), worker);
  });
}

}  // namespace psplit
