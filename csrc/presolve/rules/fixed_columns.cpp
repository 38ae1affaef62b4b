// A column is a constant if one value is best for it whatever the duals of its rows are, as when
// its bounds are equal, or it is in no row.
#include "presolve/rule.hpp"

namespace psplit::presolving {
namespace {

class FixedColumns final : public Rule {
 public:
  Index apply(Model& model) override {
    const std::vector<Interval> slopes = possible_slopes(model);
    Vec x(model.columns.size());
    for (Index j = 0; j < length(x); ++j) {
      Column& column = model.columns[j];
      if (!column.is_movable() || (slopes[j].is_everything() && !column.domain.is_point()))
        continue;
      const std::optional<double> best = model.functions.level(column.f, kSlopes, slopes[j]);
      if (!best) continue;
      fixed_.push_back({j, x[j] = *best, column.cost});
      model.constant += column.cost * x[j] + model.functions.value(column.f, x[j]);
      column.is_gone = true;
    }
    for (Index i = 0; i < length(model.rows) && !fixed_.empty(); ++i) {
      if (model.rows[i].state == Row::State::gone) continue;
      for (const Entry entry : model.purge(i)) {
        const double part = entry.value * x[entry.column];
        model.add_offset(i, part, std::abs(part));
        removed_.emplace_back(i, entry);
      }
    }
    return length(fixed_);
  }

  void restore_point(const Model&, Out x) const override {
    for (const Fixed& own : fixed_) x[own.column] = own.value;
  }

  void restore_duals(const Model&, ModelDuals& duals) const override {
    for (const Fixed& own : fixed_) duals.columns[own.column] = -own.cost;
    for (const auto& [i, entry] : removed_)
      duals.columns[entry.column] -= entry.value * duals.rows[i];
  }

 private:
  struct Fixed {
    Index column;
    double value, cost;
  };

  static std::vector<Interval> possible_slopes(const Model& model) {
    std::vector<Interval> slopes;
    slopes.reserve(model.columns.size());
    for (const Column& column : model.columns) slopes.push_back({-column.cost, -column.cost});
    for (const Row& row : model.rows) {
      if (row.state == Row::State::gone) continue;
      const Interval dual = row.is_open() ? model.functions.extent(row.f, kSlopes) : Interval{};
      for (const auto [j, a] : model.entries(row.line)) slopes[j] += dual.times(-a);
    }
    return slopes;
  }

  std::vector<Fixed> fixed_;
  std::vector<std::pair<Index, Entry>> removed_;
};

}  // namespace

RulePtr make_fixed_columns() { return std::make_unique<FixedColumns>(); }

}  // namespace psplit::presolving
