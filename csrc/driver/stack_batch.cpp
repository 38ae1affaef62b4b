#include "driver/stack_batch.hpp"

#include "driver/path_predictor.hpp"
#include "driver/work_queue.hpp"

namespace psplit {
namespace {

// Enough runs to even out the load of a large server, and long enough to hide their set-up. Along a
// path each begins with a cold start, so there they are fewer.
constexpr Index kRuns = 1024, kPathRuns = 32, kLongestRun = 256, kShortestPathRun = 32;

constexpr Index kFewestShortCut = 4;  // of the problems that could each occupy a team
constexpr Index kMostJobs = 1024;     // of those, that are held at once

}  // namespace

In Starts::x_of(Index k, Index n) const {
  const In own = x.empty() ? x : x.subspan(length(x) > n ? k * n : 0, n);
  return own.empty() || std::isnan(own[0]) ? In() : own;
}

Start Starts::of(Index k, Index n) const {
  const In point = x_of(k, n);
  const double place = point.empty() || places.empty() ? -1 : places[places.size() > 1 ? k : 0];
  return {{point.begin(), point.end()},
          place >= 0 ? read_state(records, static_cast<Index>(place)) : State{}};
}

bool StackBatch::make(Index k, Problem& problem) const {
  double& code = table_.numbers[k].code;
  if (code != Numbers::kIrregular && stack_.fill(k, problem)) return true;
  code = Numbers::kIrregular;
  return false;
}

void StackBatch::solve_run(Range run, Sheet& sheet) {
  using Fate = ShortCut::Fate;
  const std::unique_ptr<ShortCut> short_cut = short_cut_ ? short_cut_->copy() : nullptr;
  const Index n = stack_.n, bundle = short_cut ? short_cut->bundle() : 1;
  std::vector<Problem> problems(bundle);
  std::vector<In> points(bundle);
  std::vector<Fate> fates(bundle);
  PathPredictor predictor;
  Workspace workspace;
  Start start = starts_.of(run.begin, n);
  Index proven = 0;
  for (Index first = run.begin, count = 0; first < run.end; first += std::max<Index>(count, 1)) {
    if ((first - run.begin) % kShortestPathRun < bundle) poll_interrupt();
    for (count = 0;
         count < bundle && first + count < run.end && make(first + count, problems[count]);
         ++count) {
      points[count] = path_ && first + count > run.begin ? In() : starts_.x_of(first + count, n);
      fates[count] = Fate::failed;
    }
    if (count > 0 && short_cut && !short_cut->has_given_up())
      short_cut->solve(first, std::span(problems).first(count), points, table_, fates);
    for (Index j = 0; j < count; ++j) {
      const Index k = first + j;
      proven += fates[j] == Fate::solved;
      if (fates[j] == Fate::solved) continue;
      if (!path_) start = starts_.of(k, n);
      const In x = table_.x_of({k, k + 1});
      if (fates[j] == Fate::unproven) start = {{x.begin(), x.end()}};
      const Outcome outcome = solve_guarded(problems[j], start, settings_, observer_of(k), memo_,
                                            path_ ? &workspace : nullptr);
      table_.write(k, outcome, sheet);
      ++finished_;
      if (path_) predictor.advance(outcome, start);
    }
  }
  finished_ += proven;
}

void StackBatch::solve_as_jobs(Range group, Sheet& sheet) {
  Indices numbers;
  Batch batch(
      [&, next = group.begin](Index most, std::vector<Job>& jobs) mutable {
        for (; next < group.end && length(jobs) < most; ++next) {
          const auto problem = std::make_shared<Problem>();
          if (!make(next, *problem)) continue;
          jobs.push_back({problem, starts_.of(next, stack_.n), observer_of(next), {}});
          numbers.push_back(next);
        }
      },
      settings_, finished_);
  const auto write_finished = [&] {
    for (Index j = 0; j < length(batch.jobs()); ++j) {
      if (const auto& outcome = batch.jobs()[j].outcome) table_.write(numbers[j], *outcome, sheet);
    }
  };
  try {
    path_ ? batch.solve_as_path() : batch.solve_independently();
  } catch (...) {
    write_finished();
    throw;
  }
  write_finished();
}

void StackBatch::solve() {
  const Index count = stack_.count;
  Problem first;
  Index begin = 0;
  while (begin < count && !make(begin, first)) ++begin;
  if (begin == count) return;
  first.check();
  for (Index i = 0; i < length(first.terms); ++i)
    require(length(table_.duals[i]) == count * first.size_of(first.terms[i]),
            "the table does not match the stack");

  const bool light = Batch::is_light(first);
  if (!observers_ && (light || count >= kFewestShortCut))
    short_cut_ = ShortCut::tried_on(stack_, first, settings_, path_);
  if (!short_cut_ && !light) {
    sheets_.resize(1);
    for (Index at = 0; at < count; at += kMostJobs)
      solve_as_jobs({at, std::min(count, at + kMostJobs)}, sheets_[0]);
    return;
  }
  const Index least =
      path_ ? kShortestPathRun : std::min(short_cut_ ? short_cut_->bundle() : 1, (count + 1) / 2);
  const Index longest = path_ && !short_cut_ ? least : kLongestRun;
  const Index size = std::clamp(count / (path_ ? kPathRuns : kRuns), least, longest),
              runs = (count + size - 1) / size;
  sheets_.resize(runs);
  share_out(runs, [&](Index r) { solve_run(shard(count, runs, r), sheets_[r]); });
}

}  // namespace psplit
