#include "presolve/presolve.hpp"

#include "kernels/interrupt.hpp"
#include "kernels/vector.hpp"
#include "problem/layout.hpp"

namespace psplit {
namespace {

using namespace presolving;

// Slacks come before definitions, which would spread the rest of their rows.
constexpr std::array kRules{
    make_short_rows, make_idle_rows, make_fixed_columns, make_epigraphs,     make_budgets,
    make_slacks,     make_norms,     make_definitions,   make_parallel_rows, make_parallel_columns};

// Each pass reads every entry, so these keep the time in proportion to the entries.
constexpr Index kMostRounds = 12;
constexpr double kLeastRoundGain = 0.01;  // of what is left

constexpr double kMostSizeKept = 0.9;  // of a problem whose blocks are no fewer

Index count_rows(const Problem& problem) {
  Index rows = 0;
  for (const Term& term : problem.terms) rows += term.map ? term.map->rows() : 0;
  return rows;
}

double size_of(const Problem& problem) {
  return static_cast<double>(problem.n + count_rows(problem));
}

void find_images(const Model& model, Out x) {
  for (const auto& [matrix, picked, first] : model.images) {
    Vec own(picked.size());
    gather(x, picked, own);
    matrix->apply(own, x.subspan(first, matrix->rows()));
  }
}

std::string counted(Index count, const char* noun) {
  return std::to_string(count) + " " + noun + (count == 1 ? "" : "s");
}

}  // namespace

std::unique_ptr<Presolved> Presolved::of(const Problem& given, const Settings& settings) {
  if (settings.method != "auto" || !settings.uses("presolve") || !given.all(&Traits::has_value))
    return nullptr;
  std::optional<Reading> reading = read_model(given);
  if (!reading) return nullptr;
  std::unique_ptr<Presolved> self(new Presolved(given, std::move(*reading)));
  self->apply_rules();
  std::optional<Writing> writing = write_problem(self->reading_.model);
  if (!writing) return nullptr;
  Problem& small = (self->writing_ = std::move(*writing)).problem;
  lay_out(small, settings.uses("fusion"));
  const bool gains = small.layout->size() < given.layout->size() ||
                     self->reading_.has_merged_quadratics ||
                     size_of(small) <= kMostSizeKept * size_of(given);
  return gains ? std::move(self) : nullptr;
}

// A rule runs again once enough has changed since it last did.
void Presolved::apply_rules() {
  Model& model = reading_.model;
  Index left = length(model.columns) + std::ranges::count_if(model.rows, [](const Row& row) {
                 return row.state != Row::State::gone;
               });
  std::array<Index, kRules.size()> left_before{};
  for (Index round = 0; round < kMostRounds; ++round) {
    for (Index k = 0; k < length(kRules); ++k) {
      const auto change = static_cast<double>(left_before[k] - left);
      // Short rows are found without reading entries.
      if (round > 0 && change <= (k == 0 ? 0 : kLeastRoundGain * static_cast<double>(left)))
        continue;
      poll_interrupt();
      RulePtr rule = kRules[k]();
      const Index count = rule->apply(model);
      left_before[k] = left, left -= count;
      if (count > 0) passes_.push_back(std::move(rule));
    }
  }
}

std::string Presolved::summary() const {
  const Problem& small = problem();
  return counted(given_.n, "variable") + " and " + counted(count_rows(given_), "row") + " became " +
         std::to_string(writing_.kept.size()) + " and " + std::to_string(count_rows(small)) +
         ", in " + counted(length(*small.layout), "block");
}

Vec Presolved::reduced(In x) const {
  if (length(x) != given_.n) return {};
  Vec all(x.begin(), x.end()), small(problem().n);
  for (const RulePtr& pass : passes_) pass->reduce_point(all);
  gather(all, writing_.kept, Out(small).first(writing_.kept.size()));
  return small;
}

Vec Presolved::restored(In x) const {
  if (length(x) != problem().n) return {};
  const Model& model = reading_.model;
  Vec all(model.columns.size());
  scatter(x.first(writing_.kept.size()), writing_.kept, all);
  find_images(model, all);
  for (const RulePtr& pass : std::views::reverse(passes_)) pass->restore_point(model, all);
  all.resize(given_.n);
  for (double& value : all) value += 0.0;  // A zero times a negative factor would print as -0.
  return all;
}

std::vector<Vec> Presolved::restored(In x, std::span<const Vec> duals) const {
  ModelDuals found = writing_.duals_from(duals);
  for (const RulePtr& pass : std::views::reverse(passes_))
    pass->restore_duals(reading_.model, found);
  std::vector<Vec> all;
  for (const Source& source : reading_.sources) {
    const Term& term = given_.terms[all.size()];
    Vec& y = all.emplace_back(given_.size_of(term));
    if (term.op->traits().has_gradient) {
      Vec a(y.size());
      term.op->gradient(image(term.map, x, a), y);
    } else if (source.unread >= 0) {
      y = duals[source.unread];
    } else {
      for (const auto& [first, map] : source.parts)
        add_adjoint(map, In(found.rows).subspan(first, map ? map->rows() : length(y)), y);
    }
  }
  return all;
}

}  // namespace psplit
