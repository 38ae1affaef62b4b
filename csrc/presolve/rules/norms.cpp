// A second-order cone whose head is a column that only has a cost is a norm. If that column is also
// in one other row, so that its squares cancel, the cone is a sum of squares. One with a constant
// head is a ball.
#include <numeric>

#include "operators/conic.hpp"
#include "presolve/rule.hpp"

namespace psplit::presolving {
namespace {

class Norms final : public Rule {
 public:
  Index apply(Model& model) override {
    for (Index h = 0, count = length(model.holders); h < count; ++h) {
      const Holder& holder = model.holders[h];
      if (!holder.op->traits().constraint || !holder.op->as<Conic>() || holder.rows.empty())
        continue;
      const auto parts = holder.op->as<Conic>()->conic_parts(length(holder.rows));
      if (parts.size() == 1 && parts[0].kind == ConicPart::Kind::cone && !parts[0].map)
        take_apart(model, h, parts[0]);
    }
    return length(steps_);
  }

  void restore_point(const Model& model, Out x) const override {
    for (const Step& step : steps_) {
      if (step.entry.column < 0) continue;
      double squares = 0;
      for (const auto& [i, line] : tail_of(step)) squares += square(model.at(line, x)[0]);
      const double head = step.other < 0 ? std::sqrt(squares) : (squares / step.gap + step.gap) / 2;
      x[step.entry.column] = (head - step.offset) / step.entry.value;
    }
  }

  // The dual is on the surface of the polar cone.
  void restore_duals(const Model&, ModelDuals& duals) const override {
    for (const Step& step : steps_) {
      double squares = 0;
      for (const auto& [i, line] : tail_of(step)) squares += square(duals.rows[i]);
      if (step.other < 0) {
        duals.rows[step.head] = step.entry.column < 0 ? -std::sqrt(squares) : -step.weight;
      } else {
        duals.rows[step.head] = -(squares / step.weight + step.weight) / 2;
        duals.rows[step.other] = step.sign * (squares / step.weight - step.weight) / 2;
      }
    }
  }

 private:
  struct Step {
    Index head;
    Entry entry{-1, 0};
    double offset = 0, weight = 0;  // the head's, and its cost
    Index other = -1;               // the row that is sign (head - gap)
    double sign = 0, gap = 0;
    Index first = 0, count = 0;  // of the other rows
  };

  std::span<const std::pair<Index, Line>> tail_of(const Step& step) const {
    return std::span(tails_).subspan(step.first, step.count);
  }

  // `center` is the cone's own.
  static std::optional<Step> find_price(const Model& model, std::span<const Index> rows,
                                        In center) {
    const Line& head = model.rows[rows[0]].line;
    if (head.size() != 1 || rows.size() < 2) return {};
    const Entry entry = model.store[head.begin];
    const Column& column = model.columns[entry.column];
    Step step{rows[0], entry, head.offset - center[0], column.cost / entry.value};
    for (Index k = 1; k < length(rows) && column.count == 2; ++k) {
      const Line& line = model.rows[rows[k]].line;
      if (line.size() != 1 || model.store[line.begin].column != entry.column) continue;
      step.other = rows[k], step.sign = model.store[line.begin].value / entry.value;
      step.gap = step.offset - step.sign * (line.offset - center[k]);
    }
    const bool is_alone = column.count == 1 || (std::abs(step.sign) == 1 && step.gap > 0);
    const Interval heads = column.domain.times(entry.value);
    if (!is_alone || !column.is_movable() || !(step.weight > 0) ||
        !model.functions.is_flat(column.f) || heads.low + step.offset > step.gap / 2 ||
        heads.high < kInf)
      return {};
    return step;
  }

  void take_apart(Model& model, Index h, const ConicPart& part) {
    const Indices rows = model.holders[h].rows;
    const Index before = length(steps_), size = part.start[1];
    Vec center(rows.size());
    for (Index k = 0; k < length(rows); ++k) center[k] = part.center[k];
    Indices cones, members, starts{0};
    Vec weights;
    for (Index first = 0; first < length(rows); first += size) {
      const auto own = std::span(rows).subspan(first, size);
      const std::optional<Step> step = find_price(model, own, In(center).subspan(first));
      if (!step) cones.insert(cones.end(), own.begin(), own.end());
      if (step) steps_.push_back(*step);
    }
    const auto head_of_ball = [&] { return model.rows[cones[0]].line; };
    const bool is_ball = length(rows) == size && size > 1 && !cones.empty() &&
                         head_of_ball().size() == 0 && head_of_ball().offset > center[0];
    if (length(steps_) == before && !is_ball) return;
    for (Index k = 0; k < length(rows); ++k) model.rows[rows[k]].line.offset -= center[k];
    if (is_ball) steps_.push_back({cones[0]});
    for (Index first = 0, k = before; k < length(steps_); first += size) {
      if (rows[first] != steps_[k].head) continue;
      Step& step = steps_[k++];
      remove_head(model, step, std::span(rows).subspan(first + 1, size - 1));
      if (step.other >= 0) continue;
      for (const auto& [i, line] : tail_of(step)) members.push_back(i);
      starts.push_back(length(members)), weights.push_back(step.weight);
    }
    if (is_ball) {
      const Arguments ball({head_of_ball().offset, 0.0});
      model.holders[h] = {Operators::make("l2_ball", ball), Role::kSet, members};
      return;
    }
    model.holders[h].rows = cones;
    if (const auto count = static_cast<double>(length(cones) / size); count > 0)
      model.holders[h].op = Operators::make("cone", Arguments({count}));
    Indices places(members.size());
    std::iota(places.begin(), places.end(), 0);
    if (!members.empty())
      model.holders.push_back({Operators::make("group_l2", Arguments({starts, places, weights})),
                               Role::kGroups, members});
  }

  void remove_head(Model& model, Step& step, std::span<const Index> tail) {
    step.first = length(tails_);
    for (const Index i : tail) {
      if (i != step.other) tails_.emplace_back(i, model.rows[i].line);
    }
    step.count = length(tails_) - step.first;
    model.remove_row(step.head);
    if (step.entry.column < 0) return;
    Column& column = model.columns[step.entry.column];
    column.is_gone = true;
    model.constant +=
        step.weight * (step.gap / 2 - step.offset) + model.functions.value(column.f, 0);
    if (step.other < 0) return;
    model.remove_row(step.other);
    const Function f = model.functions.parabola(0, step.weight / step.gap);
    for (const auto& [i, line] : tail_of(step))
      model.rows[i].state = Row::State::open, model.rows[i].f = f;
  }

  std::vector<Step> steps_;
  std::vector<std::pair<Index, Line>> tails_;
};

}  // namespace

RulePtr make_norms() { return std::make_unique<Norms>(); }

}  // namespace psplit::presolving
