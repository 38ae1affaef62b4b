#include "driver/table.hpp"

#include "kernels/vector.hpp"

namespace psplit {
namespace {

void append_vector(In vector, Vec& records) {
  records.push_back(static_cast<double>(vector.size()));
  records.insert(records.end(), vector.begin(), vector.end());
}

double place_of(Note note, std::vector<Note>& notes) {
  const auto place = std::ranges::find(notes, note) - notes.begin();
  if (place == length(notes)) notes.push_back(std::move(note));
  return static_cast<double>(place + 1);
}

void copy_or_blank(In from, Out to) {
  from.size() == to.size() ? copy(from, to) : fill(to, std::nan(""));
}

}  // namespace

State read_state(In records, Index at) {
  const auto take = [&](double count) {
    require(at >= 0 && count >= 0 && count <= static_cast<double>(length(records) - at),
            "a stored state is cut short");
    const In taken = records.subspan(at, static_cast<std::size_t>(count));
    at += length(taken);
    return Vec(taken.begin(), taken.end());
  };
  const auto next = [&] { return take(take(1)[0]); };
  const Vec head = take(3);
  State state{.z = next(), .gamma = head[0]};
  state.steps = next();
  while (static_cast<double>(state.w.size()) < head[1]) state.w.push_back(next());
  while (static_cast<double>(state.x.size()) < head[2]) state.x.push_back(next());
  if (!std::ranges::all_of(state.steps, [](double step) { return step > 0; })) state.steps.clear();
  return state;
}

void Table::write(Index k, Status status, const Verdict& verdict, Index iterations,
                  double time) const {
  numbers[k] = {static_cast<double>(status) + 1,
                verdict.objective,
                verdict.lower_bound,
                verdict.primal,
                verdict.dual,
                static_cast<double>(iterations),
                1,
                time,
                verdict.gap,
                verdict.estimate,
                verdict.rounding,
                verdict.violation,
                0,
                0};
}

void Table::write(Index k, const Outcome& outcome, Sheet& sheet) const {
  const Range own{k, k + 1};
  copy_or_blank(outcome.x, x_of(own));
  for (Index i = 0; i < length(duals); ++i)
    copy_or_blank(i < length(outcome.duals) ? outcome.duals[i] : In(), duals_of(i, own));
  Note note{{}, outcome.used, outcome.presolve, outcome.reason, outcome.culprits};
  Vec counts;
  for (const auto& [name, count] : outcome.ran)
    note.ran.push_back(name), counts.push_back(static_cast<double>(count));
  Vec& records = sheet.records;
  const Index start = length(records);
  const State& state = outcome.state;
  records.insert(records.end(), {state.gamma, static_cast<double>(state.w.size()),
                                 static_cast<double>(state.x.size())});
  append_vector(state.z, records);
  append_vector(state.steps, records);
  for (const Vec& w : state.w) append_vector(w, records);
  for (const Vec& point : state.x) append_vector(point, records);
  append_vector(counts, records);
  append_vector(outcome.history, records);
  if (outcome.error) sheet.errors.emplace_back(k, outcome.error);
  const double place = place_of(std::move(note), sheet.notes);
  sheet.problems.push_back(k);

  write(k, outcome.status, outcome.verdict, outcome.iterations, outcome.time);
  numbers[k].forward_evals = static_cast<double>(outcome.forward_evals);
  numbers[k].note = place, numbers[k].record = static_cast<double>(start);
}

Sheet Table::bind(std::span<Sheet> sheets) const {
  Sheet whole;
  Index total = 0;
  for (const Sheet& sheet : sheets) total += length(sheet.records);
  whole.records.reserve(total);
  for (Sheet& sheet : sheets) {
    Vec places;
    for (Note& note : sheet.notes) places.push_back(place_of(std::move(note), whole.notes));
    for (const Index k : sheet.problems) {
      numbers[k].note = places[static_cast<Index>(numbers[k].note) - 1];
      numbers[k].record += static_cast<double>(whole.records.size());
    }
    whole.records.insert(whole.records.end(), sheet.records.begin(), sheet.records.end());
    whole.errors.insert(whole.errors.end(), sheet.errors.begin(), sheet.errors.end());
    sheet = {};
  }
  return whole;
}

}  // namespace psplit
