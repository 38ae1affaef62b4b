// An equality defines one of its columns, which is substituted wherever that leaves fewer entries.
#include "presolve/rule.hpp"

namespace psplit::presolving {
namespace {

// Of a row's largest entry. A smaller pivot would drown the rows that it is added to.
constexpr double kLeastPivot = 1e-2;

class Definitions final : public Rule {
 public:
  Index apply(Model& model) override {
    const auto is_equality = [&](const Row& row) {
      return row.is_open() && row.line.size() >= 2 &&
             model.functions.extent(row.f, kPoints).is_point();
    };
    if (std::ranges::none_of(model.rows, is_equality)) return 0;
    std::vector<Use> uses(model.columns.size());
    for (const Row& row : model.rows) {
      if (row.state == Row::State::gone || row.line.size() == 1) continue;
      for (const Entry entry : model.entries(row.line)) ++uses[entry.column].long_rows;
    }
    for (const Holder& holder : model.holders) {
      if (!holder.op->traits().constraint) continue;
      for (const Index i : holder.rows) {
        for (const Entry entry : model.entries(model.rows[i].line))
          uses[entry.column].is_in_set = true;
      }
    }
    for (Index i = 0; i < length(model.rows); ++i) {
      if (!is_equality(model.rows[i])) continue;
      if (const std::optional<Entry> pivot = choose(model, model.rows[i].line, uses))
        define(model, i, *pivot, uses);
    }
    for (Index i = 0; i < length(model.rows) && !steps_.empty(); ++i) {
      if (model.rows[i].state != Row::State::gone) substitute(model, i, uses);
    }
    return length(steps_);
  }

  void restore_point(const Model& model, Out x) const override {
    for (const Step& step : steps_) {
      const auto [j, a] = step.pivot;
      const auto [value, size] = model.at(step.rest, x);
      x[j] = model.functions.snapped(model.columns[j].f, -value / a + 0.0, size / std::abs(a));
    }
  }

  void restore_duals(const Model& model, ModelDuals& duals) const override {
    Vec others(steps_.size());
    for (const Place& place : places_) others[place.step] += place.entry * duals.rows[place.row];
    for (Index k = 0; k < length(steps_); ++k) {
      const auto [j, a] = steps_[k].pivot;
      double& y = duals.rows[steps_[k].row];
      duals.columns[j] = -a * y;
      y -= (model.columns[j].cost + others[k]) / a;
    }
  }

 private:
  struct Use {
    Index long_rows = 0, step = -1;
    bool is_in_set = false;  // such as a cone, whose barrier takes more steps behind long rows
    bool is_needed = false;  // by a definition of this pass, and so not itself defined in it
  };
  struct Step {
    Index row;
    Entry pivot;
    Line rest;  // with the pivot, it is zero
  };
  struct Place {
    Index step, row;
    double entry;
  };

  // A column with a function leaves a row behind, which must be short enough to join a column.
  static std::optional<Entry> choose(const Model& model, const Line& line,
                                     std::span<const Use> uses) {
    double largest = 0;
    for (const auto [j, a] : model.entries(line)) {
      if (uses[j].step >= 0) return {};
      largest = greater(largest, std::abs(a));
    }
    std::optional<Entry> best;
    std::pair<Index, double> least{0, -kInf};
    for (const auto [j, a] : model.entries(line)) {
      const Column& column = model.columns[j];
      if (!column.is_movable() || uses[j].is_needed ||
          ((!column.f.is_zero() || uses[j].is_in_set) && line.size() > 2) ||
          (uses[j].long_rows > 1 && std::abs(a) < kLeastPivot * largest))
        continue;
      const std::pair fill(
          (column.count - 1) * (line.size() - 2) - line.size() + !column.f.is_zero(), -std::abs(a));
      if (fill < least) least = fill, best = {j, a};
    }
    return best;
  }

  void define(Model& model, Index i, Entry pivot, std::span<Use> uses) {
    Row& row = model.rows[i];
    Column& column = model.columns[pivot.column];
    const double level = model.functions.extent(row.f, kPoints).low;
    column.is_gone = true, uses[pivot.column].step = length(steps_);
    model.purge(i);
    row.line.offset -= level, row.offset_size += std::abs(level);
    steps_.push_back({i, pivot, row.line});
    const double rate = -column.cost / pivot.value;
    model.constant += model.functions.value(row.f, level) + rate * row.line.offset;
    for (const auto [j, a] : model.entries(row.line))
      uses[j].is_needed = true, model.add_cost(j, rate * a);
    row.f = model.functions.changed(column.f, -1 / pivot.value, 0);
    if (column.f.is_zero()) model.remove_row(i);
  }

  void substitute(Model& model, Index i, std::span<const Use> uses) {
    Row& row = model.rows[i];
    const auto is_defined = [&](Entry entry) { return uses[entry.column].step >= 0; };
    if (std::ranges::none_of(model.entries(row.line), is_defined)) return;
    parts_.clear();
    for (const Entry entry : model.entries(row.line)) {
      --model.columns[entry.column].count;
      if (!is_defined(entry)) {
        parts_.push_back(entry);
        continue;
      }
      const Step& step = steps_[uses[entry.column].step];
      const double factor = -entry.value / step.pivot.value;
      places_.push_back({uses[entry.column].step, i, entry.value});
      model.add_offset(i, factor * step.rest.offset,
                       std::abs(factor) * model.rows[step.row].offset_size);
      for (const auto [j, a] : model.entries(step.rest)) parts_.push_back({j, factor * a});
    }
    if (!std::ranges::is_sorted(parts_, {}, &Entry::column))
      std::ranges::stable_sort(parts_, {}, &Entry::column);
    row.line.begin = length(model.store);
    for (auto part = parts_.begin(); part != parts_.end();) {
      const Index j = part->column;
      double total = 0, size = 0;
      for (; part != parts_.end() && part->column == j; ++part)
        total += part->value, size += std::abs(part->value);
      if (std::abs(total) <= kRounding * size && size < kInf) continue;
      model.store.push_back({j, total}), ++model.columns[j].count;
    }
    row.line.end = length(model.store);
  }

  std::vector<Step> steps_;
  std::vector<Place> places_;
  std::vector<Entry> parts_;
};

}  // namespace

RulePtr make_definitions() { return std::make_unique<Definitions>(); }

}  // namespace psplit::presolving
