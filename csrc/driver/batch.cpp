#include "driver/batch.hpp"

#include "driver/path_predictor.hpp"
#include "driver/work_queue.hpp"
#include "problem/smooth_part.hpp"

namespace psplit {
namespace {

constexpr double kOutOfCache = 1 << 19;   // entries from which a matrix is worth sharing a pass
constexpr double kScalesAlone = 1 << 20;  // the cost from which one solve can occupy a team
constexpr Index kFewestTogether = 4, kMostTogether = 128;
constexpr Index kSegment = 32;  // of a path: each begins with a cold start
// A batch that is no longer than this is seen whole before any of it is scheduled.
constexpr Index kFirstDelivery = 4 * kSegment;

constexpr Index kShortestSegment = 3 * kSegment / 4;    // when a short path is cut evenly
constexpr double kPathScalesAlone = 16 * kScalesAlone;  // cold starts then cost more than they gain
// A solve that is this many times a thread's fair share of the rest would hold up the team.
constexpr double kOutsized = 1.01;

// The largest dense matrix in the forward step of a problem that can advance with others.
const LinearMap* dominant_matrix(const Problem& problem) {
  if (problem.layout->size() != 1 || problem.calls_python()) return nullptr;
  const LinearMap* best = nullptr;
  for (const Index i : problem.layout->back().smooth) {
    for (const MapPtr& matrix : {problem.terms[i].map, matrix_of(*problem.terms[i].op)}) {
      if (matrix && dense_view(*matrix) && matrix->cost() >= (best ? best->cost() : kOutOfCache))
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

Outcome solve_guarded(const Problem& problem, const Start& start, const Settings& settings,
                      const Observer& observer, Memo& memo, Workspace* workspace) {
  const Memo::Scope scope(memo);
  try {
    Workspace own;
    return Solve(problem, start, settings, observer, workspace ? *workspace : own).run();
  } catch (const std::exception&) {
    return {.error = std::current_exception()};
  }
}

bool Batch::is_light(const Problem& problem) {
  return problem.cost() < kScalesAlone && !dominant_matrix(problem);
}

void Batch::solve_one(Job& job, const Start& start, Workspace* workspace) {
  job.outcome = solve_guarded(*job.problem, start, settings_, job.observer, memo_, workspace);
  ++finished_;
}

// False once the supply has run out.
bool Batch::receive(Index most) {
  std::vector<Job> arrivals;
  supply_(most, arrivals);
  const std::lock_guard lock(mutex_);
  std::ranges::move(arrivals, std::back_inserter(jobs_));
  return length(arrivals) == most;
}

Job& Batch::job(Index k) {
  const std::lock_guard lock(mutex_);
  return jobs_[k];
}

void Batch::solve_together(std::span<const Index> members) {
  const Index count = length(members);
  std::vector<Workspace> workspaces(count);
  std::vector<std::optional<Solve>> solves(count);
  std::vector<SmoothPart::Request> wanted(count), requests;
  const auto turn = [&](Index k) {
    Job& job = jobs_[members[k]];
    wanted[k] = {};
    if (job.outcome) return;
    const Memo::Scope scope(memo_);
    try {
      bool alive = true;
      if (solves[k]) {
        alive = solves[k]->advance();
      } else {
        solves[k].emplace(*job.problem, job.start, settings_, job.observer, workspaces[k]);
      }
      while (alive && !(wanted[k] = solves[k]->next_evaluation()).smooth)
        alive = solves[k]->advance();
      if (alive) return;
      job.outcome = solves[k]->finish();
      ++finished_;
    } catch (...) {
      wanted[k] = {};
      fail(job);
    }
    solves[k].reset(), workspaces[k].clear();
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

void Batch::solve_sharing() {
  std::map<const LinearMap*, Indices> sharing;
  for (Index k = 0; k < length(jobs_); ++k) {
    if (const LinearMap* matrix = dominant_matrix(*jobs_[k].problem)) sharing[matrix].push_back(k);
  }
  for (const auto& [matrix, members] : sharing) {
    if (length(members) < kFewestTogether) continue;
    const Index groups = (length(members) + kMostTogether - 1) / kMostTogether;
    for (Index g = 0; g < groups; ++g) {
      const Range range = shard(length(members), groups, g);
      solve_together(std::span(members).subspan(range.begin, range.size()));
    }
  }
}

// A problem that would outlast a fair share of what is left takes the whole team.
void Batch::solve_dearest_first() {
  std::vector<std::pair<double, Index>> rest;
  double total = 0;
  for (Index k = 0; k < length(jobs_); ++k) {
    if (!jobs_[k].outcome) total += rest.emplace_back(jobs_[k].problem->cost(), k).first;
  }
  std::ranges::sort(rest, {},
                    [](const auto& r) { return std::pair(-std::logb(r.first), r.second); });
  const auto solve = [&](Index k) {
    solve_one(jobs_[rest[k].second], jobs_[rest[k].second].start);
  };
  Index first = 0;
  for (; first < length(rest); total -= rest[first++].first) {
    const double own = rest[first].first;
    if (own < kScalesAlone || own * Team::size() <= kOutsized * total) break;
    solve(first);
  }
  share_out(length(rest) - first, [&](Index k) { solve(first + k); });
}

void Batch::solve_independently() {
  if (bool more = receive(kFirstDelivery)) {
    const auto solve_if_light = [&](Index k) {
      Job& own = job(k);
      if (is_light(*own.problem)) solve_one(own, own.start);
    };
    share_out(length(jobs_), solve_if_light, [&]() -> std::optional<Index> {
      if (!more) return std::nullopt;
      more = receive(kSegment);
      return length(jobs_);
    });
  }
  if (settings_.method == "auto") solve_sharing();
  solve_dearest_first();
}

void Batch::solve_segment(Index begin, Index end) {
  PathPredictor predictor;
  Workspace workspace;
  Start start = job(0).start;
  for (Index k = begin; k < end; ++k) {
    Job& own = job(k);
    if (length(start.x) != own.problem->n) start = {};
    solve_one(own, start, &workspace);
    predictor.advance(*own.outcome, start);
  }
}

void Batch::solve_as_path() {
  bool more = receive(kFirstDelivery);
  if (jobs_.empty()) return;
  if (jobs_[0].problem->cost() > kPathScalesAlone) {
    while (more) more = receive(kFirstDelivery);
    return solve_segment(0, length(jobs_));
  }
  std::atomic<Index> count = length(jobs_);
  if (!more) {
    // Paths tend to grow harder as they go, so the last segments start first.
    const Index segments = shard_count(count, kShortestSegment);
    return share_out(segments, [&](Index s) {
      const Range range = shard(count, segments, segments - 1 - s);
      solve_segment(range.begin, range.end);
    });
  }
  const auto solve = [&](Index s) {
    solve_segment(s * kSegment, std::min((s + 1) * kSegment, count.load()));
  };
  share_out(count / kSegment, solve, [&]() -> std::optional<Index> {
    if (!more) return std::nullopt;
    more = receive(kSegment);
    return ((count = length(jobs_)) + kSegment - 1) / kSegment;
  });
}

}  // namespace psplit
