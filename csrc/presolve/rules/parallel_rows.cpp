// Rows that are multiples of each other become one, with the sum of their functions.
#include "presolve/rule.hpp"
#include "presolve/shape.hpp"

namespace psplit::presolving {
namespace {

class ParallelRows final : public Rule {
 public:
  Index apply(Model& model) override {
    Functions& functions = model.functions;
    for (const auto& [i, k] : find_twins(hashes(model))) {
      Row& kept = model.rows[i];
      const Row& other = model.rows[k];
      const double m = model.proportion(kept.line, other.line);
      if (std::isnan(m)) continue;
      const Function added =
          functions.changed(other.f, m, other.line.offset - m * kept.line.offset);
      const std::optional<Function> both = functions.joined(kept.f, added, kPoints);
      if (!both || count_terms(functions, *both) > 1) continue;
      steps_.push_back({i, k, m, std::exchange(kept.f, *both), added, *both});
      model.remove_row(k);
    }
    return length(steps_);
  }

  void restore_duals(const Model& model, ModelDuals& duals) const override {
    for (const Step& step : std::views::reverse(steps_)) {
      double& total = duals.rows[step.kept];
      const double share =
          model.functions.share(step.before, step.added, step.both, kPoints, total);
      duals.rows[step.other] = share / step.proportion, total -= share;
    }
  }

 private:
  struct Step {
    Index kept, other;
    double proportion;
    Function before, added, both;
  };

  static std::vector<std::uint64_t> hashes(const Model& model) {
    std::vector<std::uint64_t> all(model.rows.size());
    for (Index i = 0; i < length(all); ++i) {
      const Row& row = model.rows[i];
      if (!row.is_open() || row.line.size() < 2) continue;
      const double unit = 1 / model.store[row.line.begin].value;
      for (const auto [j, a] : model.entries(row.line)) all[i] = mixed(all[i], j, a * unit);
    }
    return all;
  }

  std::vector<Step> steps_;
};

}  // namespace

RulePtr make_parallel_rows() { return std::make_unique<ParallelRows>(); }

}  // namespace psplit::presolving
