// A column that is in only one row is minimised out. That leaves a function of the rest of the row:
// a square for a residual, a hinge for a slack, or Huber's loss for three of them.
#include "presolve/rule.hpp"
#include "presolve/shape.hpp"

namespace psplit::presolving {
namespace {

class Slacks final : public Rule {
 public:
  Index apply(Model& model) override {
    if (std::ranges::none_of(model.columns, is_slack)) return 0;
    for (Index i = 0; i < length(model.rows); ++i) {
      if (model.rows[i].is_open()) eliminate(model, i);
    }
    return length(steps_);
  }

  void restore_point(const Model& model, Out x) const override {
    std::array<double, 2> rest{};
    for (Index row = -1; const Step& step : std::views::reverse(steps_)) {
      if (std::exchange(row, step.row) != step.row) rest = model.at(step.rest, x);
      const double part = model.functions.share(step.before, step.own, step.both, kSlopes, rest[0]);
      const double value = -part / step.entry.value + 0.0;
      x[step.entry.column] =
          model.functions.snapped(model.columns[step.entry.column].f, value, std::abs(value));
      rest[0] -= part;
    }
  }

  void restore_duals(const Model& model, ModelDuals& duals) const override {
    for (const Step& step : steps_) {
      const auto [j, a] = step.entry;
      duals.columns[j] = -model.columns[j].cost - a * duals.rows[step.row];
    }
  }

 private:
  struct Step {
    Index row;
    Entry entry;
    Function before, own, both;  // `own` is the column's, as a function of -a x
    Line rest;
  };

  static bool is_slack(const Column& column) { return column.count == 1 && column.is_movable(); }

  // It takes as many as leave the row one term. A row that will join a column may be several.
  void eliminate(Model& model, Index i) {
    Row& row = model.rows[i];
    Functions& functions = model.functions;
    const Index first = length(steps_);
    Index end = first;
    Function f = row.f;
    for (const Entry entry : model.entries(row.line)) {
      const Column& column = model.columns[entry.column];
      if (!is_slack(column)) continue;
      const double unit = -1 / entry.value;
      const Function own = functions.changed(column.f, unit, 0, unit * column.cost);
      const std::optional<Function> both = functions.joined(f, own, kSlopes);
      if (!both) break;
      steps_.push_back({i, entry, std::exchange(f, *both), own, *both});
      const double terms = count_terms(functions, f);
      if (terms <= 1 || (terms < kInf && row.line.size() - (length(steps_) - first) <= 1))
        end = length(steps_);
    }
    steps_.resize(end);
    if (end == first) return;
    for (const Step& step : std::span(steps_).subspan(first))
      model.columns[step.entry.column].is_gone = true;
    model.purge(i);
    row.f = steps_.back().both, steps_.back().rest = row.line;
  }

  std::vector<Step> steps_;
};

}  // namespace

RulePtr make_slacks() { return std::make_unique<Slacks>(); }

}  // namespace psplit::presolving
