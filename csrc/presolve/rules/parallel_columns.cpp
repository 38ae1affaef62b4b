// Columns that are multiples of each other become one, as when x is written as the difference of
// two positive parts. Its function is the least that the two can cost.
#include "presolve/rule.hpp"
#include "presolve/shape.hpp"

namespace psplit::presolving {
namespace {

class ParallelColumns final : public Rule {
 public:
  Index apply(Model& model) override {
    const std::vector<std::pair<Index, Index>> twins = find_twins(hashes(model));
    if (twins.empty()) return 0;
    std::vector<char> wanted(model.columns.size());
    for (const auto& [j, k] : twins) wanted[j] = wanted[k] = true;
    const SparseRows lists = model.by_columns(wanted);
    for (const auto& [j, k] : twins) {
      if (const double m = proportion(lists, j, k); !std::isnan(m)) merge(model, j, k, m);
    }
    for (Index i = 0; i < length(model.rows) && !steps_.empty(); ++i) {
      if (model.rows[i].state != Row::State::gone) model.purge(i);
    }
    return length(steps_);
  }

  void restore_point(const Model& model, Out x) const override {
    const Functions& functions = model.functions;
    for (const Step& step : std::views::reverse(steps_)) {
      const double total = x[step.kept];
      const double part = functions.share(step.before, step.added, step.both, kSlopes, total);
      const double own = part / step.proportion + 0.0;
      x[step.other] = functions.snapped(model.columns[step.other].f, own, std::abs(own));
      x[step.kept] = functions.snapped(step.before, total - part, std::abs(total) + std::abs(part));
    }
  }

  void restore_duals(const Model&, ModelDuals& duals) const override {
    for (const Step& step : std::views::reverse(steps_))
      duals.columns[step.other] = step.proportion * (duals.columns[step.kept] - step.tilt);
  }

  void reduce_point(Out x) const override {
    for (const Step& step : steps_) x[step.kept] += step.proportion * x[step.other];
  }

 private:
  struct Step {
    Index kept, other;
    double proportion, tilt;
    Function before, added, both;
  };

  static std::vector<std::uint64_t> hashes(const Model& model) {
    std::vector<std::uint64_t> all(model.columns.size());
    if (std::ranges::none_of(model.columns, &Column::is_movable)) return all;
    Vec units(all.size());
    for (Index i = 0; i < length(model.rows); ++i) {
      if (model.rows[i].state == Row::State::gone) continue;
      for (const auto [j, a] : model.entries(model.rows[i].line)) {
        if (units[j] == 0) units[j] = 1 / a;
        all[j] = mixed(all[j], i, a * units[j]);
      }
    }
    for (Index j = 0; j < length(all); ++j) all[j] *= model.columns[j].is_movable();
    return all;
  }

  static double proportion(const SparseRows& lists, Index j, Index k) {
    if (lists.row_length(j) != lists.row_length(k)) return std::nan("");
    const double m = lists.value[lists.start[k]] / lists.value[lists.start[j]];
    for (Index p = lists.start[j], q = lists.start[k]; p < lists.start[j + 1]; ++p, ++q) {
      if (lists.column[p] != lists.column[q] ||
          !(std::abs(lists.value[q] - m * lists.value[p]) <= kRounding * std::abs(lists.value[q])))
        return std::nan("");
    }
    return m;
  }

  // Column j comes to stand for x_j + m x_k.
  void merge(Model& model, Index j, Index k, double m) {
    Functions& functions = model.functions;
    const Column& kept = model.columns[j];
    Column& other = model.columns[k];
    double tilt = other.cost / m - kept.cost;
    if (std::abs(tilt) <= kRounding * kept.cost_size) tilt = 0;
    const Function added = functions.changed(other.f, 1 / m, 0, tilt);
    const std::optional<Function> both = functions.joined(kept.f, added, kSlopes);
    Shape shape;
    // Several kinks in a few columns would give every column as many.
    if (!both || !find_shape(functions, *both, false, shape) || shape.kinks > 1) return;
    steps_.push_back({j, k, m, tilt, kept.f, added, *both});
    model.set_function(j, *both);
    other.is_gone = true;
  }

  std::vector<Step> steps_;
};

}  // namespace

RulePtr make_parallel_columns() { return std::make_unique<ParallelColumns>(); }

}  // namespace psplit::presolving
