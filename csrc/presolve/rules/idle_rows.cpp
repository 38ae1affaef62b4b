// The bounds of its columns limit a row's value. If its function is linear there, the row is only a
// cost. If they leave it one value at the edge of its domain, it forces its columns to those
// bounds.
#include "presolve/rule.hpp"

namespace psplit::presolving {
namespace {

class IdleRows final : public Rule {
 public:
  Index apply(Model& model) override {
    for (Index i = 0; i < length(model.rows); ++i) {
      const Row& row = model.rows[i];
      if (!row.is_open()) continue;
      Interval reach{row.line.offset, row.line.offset};
      for (const auto [j, a] : model.entries(row.line)) {
        reach += model.columns[j].domain.times(a);
        if (reach.is_everything()) break;
      }
      const Interval domain = model.functions.extent(row.f, kPoints);
      if (reach.low >= domain.high) {
        force(model, i, 1, domain.high, reach.low - domain.high);
      } else if (reach.high <= domain.low) {
        force(model, i, -1, domain.low, domain.low - reach.high);
      } else if (const auto slope = model.functions.level(row.f, kPoints, reach)) {
        make_cost(model, i, *slope, reach.nearest(0));
      }
    }
    return length(steps_);
  }

  // A forcing row takes the least dual that gives its columns' duals the signs of their bounds.
  void restore_duals(const Model& model, ModelDuals& duals) const override {
    for (const Step& step : std::views::reverse(steps_)) {
      const std::span<const Forced> own = std::span(forced_).subspan(step.first, step.count);
      double y = step.slope;
      for (const auto& [entry, f] : own) {
        const Interval slopes =
            model.functions.across(f, kPoints, step.side * entry.value > 0 ? -kInf : kInf);
        const double most = step.side * entry.value > 0 ? slopes.high : slopes.low;
        const double needed = (duals.columns[entry.column] - most) / entry.value;
        y = step.side * greater(step.side * y, step.side * needed);
      }
      duals.rows[step.row] = y = std::isfinite(y) ? y : 0;
      for (const auto& [entry, f] : own) duals.columns[entry.column] -= entry.value * y;
    }
  }

 private:
  struct Forced {
    Entry entry;
    Function f;
  };
  struct Step {
    Index row;
    double slope, side = 0;
    Index first = 0, count = 0;  // of the forced columns
  };

  void make_cost(Model& model, Index i, double slope, double at) {
    const Row& row = model.rows[i];
    model.constant += model.functions.value(row.f, at) + slope * (row.line.offset - at);
    for (const auto [j, a] : model.entries(row.line)) model.add_cost(j, slope * a);
    model.remove_row(i);
    steps_.push_back({i, slope});
  }

  // A row that misses by more than rounding is left for the solver to refute.
  void force(Model& model, Index i, double side, double edge, double miss) {
    const Row& row = model.rows[i];
    Functions& functions = model.functions;
    const auto bound_of = [&](Entry entry) {
      const Interval domain = model.columns[entry.column].domain;
      return side * entry.value > 0 ? domain.low : domain.high;
    };
    double size = row.offset_size;
    for (const Entry entry : model.entries(row.line))
      size += std::abs(entry.value * bound_of(entry));
    if (!(miss <= kRoundedRow * size)) return;
    const Interval slopes = functions.across(row.f, kPoints, edge);
    steps_.push_back(
        {i, side > 0 ? slopes.low : slopes.high, side, length(forced_), row.line.size()});
    for (const Entry entry : model.entries(row.line)) {
      const Function f = forced_.emplace_back(Forced{entry, model.columns[entry.column].f}).f;
      const Function point = functions.bounds(bound_of(entry), bound_of(entry));
      model.set_function(entry.column, functions.joined(f, point, kPoints).value());
    }
    model.constant += functions.value(row.f, edge);
    model.remove_row(i);
  }

  std::vector<Step> steps_;
  std::vector<Forced> forced_;
};

}  // namespace

RulePtr make_idle_rows() { return std::make_unique<IdleRows>(); }

}  // namespace psplit::presolving
