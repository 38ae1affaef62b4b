// A row with one entry is a function of that column, and is added to the column's own.
#include "presolve/rule.hpp"
#include "presolve/shape.hpp"

namespace psplit::presolving {
namespace {

class ShortRows final : public Rule {
 public:
  Index apply(Model& model) override {
    Functions& functions = model.functions;
    for (Index i = 0; i < length(model.rows); ++i) {
      const Row& row = model.rows[i];
      if (!row.is_open() || row.line.size() != 1) continue;
      const Entry entry = model.store[row.line.begin];
      const Function before = model.columns[entry.column].f;
      const Function added = functions.changed(row.f, entry.value, row.line.offset);
      const std::optional<Function> both = functions.joined(before, added, kPoints);
      if (!both || (!before.is_zero() && count_terms(functions, *both) == kInf)) continue;
      model.set_function(entry.column, *both);
      model.remove_row(i);
      steps_.push_back({i, entry, before, added, *both});
    }
    return length(steps_);
  }

  void restore_duals(const Model& model, ModelDuals& duals) const override {
    for (const Step& step : std::views::reverse(steps_)) {
      double& total = duals.columns[step.entry.column];
      const double share =
          model.functions.share(step.before, step.added, step.both, kPoints, total);
      duals.rows[step.row] = share / step.entry.value, total -= share;
    }
  }

 private:
  struct Step {
    Index row;
    Entry entry;
    Function before, added, both;
  };
  std::vector<Step> steps_;
};

}  // namespace

RulePtr make_short_rows() { return std::make_unique<ShortRows>(); }

}  // namespace psplit::presolving
