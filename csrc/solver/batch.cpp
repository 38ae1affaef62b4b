#include "solver/batch.hpp"

#include <thread>

#include "methods/smooth_part.hpp"
#include "solver/predictor.hpp"

namespace psplit {
namespace {

constexpr double kOutOfCache = 1 << 19;   // entries from which a matrix is worth sharing a pass
constexpr double kScalesAlone = 1 << 20;  // the cost from which one solve can occupy a team
constexpr Index kFewestTogether = 4, kMostTogether = 128;
constexpr Index kShortestSegment = 24;  // of a path: each begins with a cold start

struct Cancelled {};

// The largest dense matrix in the forward step of a problem that can advance with others.
const LinearMap* dominant_matrix(const Problem& problem) {
  if (problem.layout->size() != 1 || problem.calls_python()) return nullptr;
  const LinearMap* best = nullptr;
  for (const Index i : problem.layout->back().smooth) {
    for (const MapPtr& matrix : {problem.terms[i].map, problem.terms[i].op->matrix()}) {
      if (matrix && matrix->dense() && matrix->cost() >= (best ? best->cost() : kOutOfCache))
        best = matrix.get();
    }
  }
  return best;
}

}  // namespace

// Called while handling an exception.
void Batch::fail(Job& job) {
  try {
    throw;
  } catch (const std::exception&) {
    job.outcome = Outcome{.error = std::current_exception()};
    ++finished_;
  }
}

void Batch::solve_one(Job& job, const Start& start, Keepsakes* keepsakes) {
  try {
    job.outcome = Solve(*job.problem, start, settings_, job.observer, keepsakes).run();
    ++finished_;
  } catch (...) {
    fail(job);
  }
}

// Tasks go to whichever thread is free. Only the calling thread can see an interrupt, so once it
// runs out of tasks it keeps looking until the others have ended.
void Batch::share_out(Index count, const std::function<void(Index)>& task) {
  const Index workers = std::min<Index>(Team::size(), count);
  const auto caller = std::this_thread::get_id();
  std::atomic<Index> next = 0;
  std::atomic<bool> cancelled = false;
  std::mutex mutex;
  std::condition_variable left;
  Index working = 0;
  const auto enter = [&](Index change) {
    const std::lock_guard lock(mutex);
    working += change;
    left.notify_all();
  };
  const auto wait_for_others = [&] {
    for (; !cancelled; poll_interrupt()) {
      std::unique_lock lock(mutex);
      if (left.wait_for(lock, std::chrono::milliseconds(20), [&] { return working == 0; })) return;
    }
  };
  run_tasks(workers, [&](Index) {
    const InterruptScope scope([&] {
      if (cancelled) throw Cancelled{};
    });
    enter(1);
    try {
      for (Index k = next++; k < count && !cancelled; k = next++) task(k);
      enter(-1);
      if (std::this_thread::get_id() == caller) wait_for_others();
    } catch (const Cancelled&) {
      return;
    } catch (...) {
      cancelled = true;
      throw;
    }
  });
}

void Batch::solve_together(std::span<const Index> members) {
  const Index count = length(members);
  std::vector<std::optional<Solve>> solves(count);
  std::vector<Method::Request> wanted(count), requests;
  const auto turn = [&](Index k) {
    Job& job = jobs_[members[k]];
    wanted[k] = {};
    if (job.outcome) return;
    try {
      bool alive = true;
      if (solves[k]) {
        alive = solves[k]->advance();
      } else {
        solves[k].emplace(*job.problem, job.start, settings_, job.observer, nullptr);
      }
      while (alive && !(wanted[k] = solves[k]->upcoming()).smooth) alive = solves[k]->advance();
      if (alive) return;
      job.outcome = solves[k]->finish();
      ++finished_;
    } catch (...) {
      wanted[k] = {};
      fail(job);
    }
    solves[k].reset();
  };
  turn(0);  // alone first, so that checks on the shared matrix are made once
  share_out(count - 1, [&](Index k) { turn(k + 1); });
  for (;; share_out(count, turn)) {
    requests.clear();
    std::ranges::copy_if(wanted, std::back_inserter(requests),
                         [](const auto& r) { return r.smooth; });
    if (requests.empty()) return;
    SmoothPart::evaluate_together(requests);
    poll_interrupt();
  }
}

void Batch::solve_independently() {
  std::map<const LinearMap*, Indices> sharing;
  for (Index k = 0; k < length(jobs_); ++k) {
    sharing[settings_.method == "auto" ? dominant_matrix(*jobs_[k].problem) : nullptr].push_back(k);
  }
  Indices rest;
  for (const auto& [matrix, members] : sharing) {
    if (!matrix || length(members) < kFewestTogether) {
      rest.insert(rest.end(), members.begin(), members.end());
      continue;
    }
    const Index groups = (length(members) + kMostTogether - 1) / kMostTogether;
    for (Index g = 0; g < groups; ++g) {
      const Range range = shard(length(members), groups, g);
      solve_together(std::span(members).subspan(range.begin, range.size()));
    }
  }

  // Dearest first. One that would outlast a fair share of what is left takes the whole team.
  Vec costs(jobs_.size());
  double total = 0;
  for (const Index k : rest) total += costs[k] = jobs_[k].problem->cost();
  std::ranges::stable_sort(rest, std::greater<>(), [&](Index k) { return std::ilogb(costs[k]); });
  Index first = 0;
  for (; first < length(rest); total -= costs[rest[first++]]) {
    const double own = costs[rest[first]];
    if (own < kScalesAlone || own * Team::size() <= 1.01 * total) break;
    solve_one(jobs_[rest[first]], jobs_[rest[first]].start, nullptr);
  }
  share_out(length(rest) - first, [&](Index k) {
    Job& job = jobs_[rest[first + k]];
    solve_one(job, job.start, nullptr);
  });
}

void Batch::solve_as_path() {
  if (jobs_.empty()) return;
  const Index count = length(jobs_);
  const bool large = jobs_[0].problem->cost() > 16 * kScalesAlone;
  const Index segments = large ? 1 : shard_count(count, kShortestSegment);
  // Paths tend to grow harder as they go, so the last segments start first.
  share_out(segments, [&](Index s) {
    const Range range = shard(count, segments, segments - 1 - s);
    Keepsakes keepsakes;
    Start start = jobs_[0].start;
    Predictor predictor;
    for (Index k = range.begin; k < range.end; ++k) {
      Job& job = jobs_[k];
      if (length(start.x) != job.problem->n) start = {};
      solve_one(job, start, &keepsakes);
      const Status status = job.outcome->status;
      if (status != Status::solved && status != Status::max_iter) continue;
      start.state = job.outcome->state;
      predictor.guess_next(job.outcome->x, start.x);
    }
  });
}

}  // namespace psplit
