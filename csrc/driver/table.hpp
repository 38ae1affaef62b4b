// The results of a stack, written in place into arrays with a row for each problem.
// psplit._batch.table reads them, and stored results keep this layout.
#pragma once

#include "driver/solve.hpp"

namespace psplit {

struct Numbers {
  double code;  // the status plus one; zero while unfinished; or kIrregular
  double objective, lower_bound, primal, dual, iterations, forward_evals, time;
  double gap, estimate, rounding, violation;
  double note, record;  // its note, counting from one, and where its record starts; or no note

  static constexpr double kIrregular = -1;  // a problem that is left to the caller
};

// What many outcomes have in common.
struct Note {
  std::vector<std::string_view> ran;
  std::set<std::string_view> used;
  std::string presolve;
  std::string reason;
  Indices culprits;

  bool operator==(const Note&) const = default;
};

// What has no fixed size, for some of the problems. One thread writes it.
//
// A record is gamma, the numbers of w and of x, and then vectors that each start with their length:
// z, the steps, each w, each x, the count of each iteration in the note, and the history.
struct Sheet {
  Indices problems;
  std::vector<Note> notes;
  Vec records;
  std::vector<std::pair<Index, std::exception_ptr>> errors;
};

State read_state(In records, Index at);

struct Table {
  Index n;
  Out x;
  std::span<Numbers> numbers;
  std::vector<Out> duals;  // for each term

  Out x_of(Range problems) const { return x.subspan(problems.begin * n, problems.size() * n); }
  Out duals_of(Index term, Range problems) const {
    const Index size = length(duals[term]) / length(numbers);
    return duals[term].subspan(problems.begin * size, problems.size() * size);
  }

  void write(Index k, Status status, const Verdict& verdict, Index iterations, double time) const;
  void write(Index k, const Outcome& outcome, Sheet& sheet) const;

  // Joins the sheets, and makes the numbers refer to the result.
  Sheet bind(std::span<Sheet> sheets) const;
};

}  // namespace psplit
