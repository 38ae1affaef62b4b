// The problems of a stack, on one team of threads. They are cut into runs by their number alone, so
// the answers do not depend on the number of threads or on timing.
#pragma once

#include "driver/batch.hpp"
#include "driver/short_cut.hpp"

namespace psplit {

// One start for all the problems, one for each, or none.
struct Starts {
  In x;                // a row that begins with NaN is no start
  In records, places;  // where the state of each row is recorded; nowhere if negative

  In x_of(Index k, Index n) const;
  Start of(Index k, Index n) const;
};

class StackBatch {
 public:
  using Observers = std::function<Observer(Index problem)>;

  // Problems that the table marks as irregular are skipped.
  StackBatch(const Stack& stack, const Settings& settings, Starts starts, Observers observers,
             bool path, Table table)
      : stack_(stack),
        settings_(settings),
        starts_(starts),
        observers_(std::move(observers)),
        path_(path),
        table_(std::move(table)) {}

  void solve();
  Index finished() const { return finished_; }
  std::string_view short_cut() const { return short_cut_ ? short_cut_->name() : ""; }
  Sheet bind() { return table_.bind(sheets_); }

 private:
  bool make(Index k, Problem& problem) const;
  Observer observer_of(Index k) const { return observers_ ? observers_(k) : Observer{}; }
  void solve_run(Range run, Sheet& sheet);
  void solve_as_jobs(Range group, Sheet& sheet);

  const Stack& stack_;
  const Settings& settings_;
  Starts starts_;
  Observers observers_;
  bool path_;
  Table table_;
  Memo memo_;
  std::unique_ptr<ShortCut> short_cut_;
  std::vector<Sheet> sheets_;
  alignas(64) std::atomic<Index> finished_ = 0;
};

}  // namespace psplit
