#include "driver/routes.hpp"

#include "methods/active_set/active_set.hpp"
#include "methods/baselines/baseline.hpp"
#include "methods/chambolle_pock/chambolle_pock.hpp"
#include "methods/douglas_rachford/graph_form.hpp"
#include "methods/dual_newton/dual_newton.hpp"
#include "methods/forward_backward/forward_backward.hpp"
#include "methods/interior_point/interior_point.hpp"
#include "methods/projective/projective.hpp"
#include "methods/proximal_newton/proximal_newton.hpp"
#include "methods/semismooth_newton/semismooth_newton.hpp"
#include "reductions/reductions.hpp"
#include "systems/piecewise/nearly_separable.hpp"

namespace psplit {
namespace {

constexpr Index kColumnsPerRow = 4;  // With fewer, rows may be bounds or slacks in disguise.

std::span<const Route> table(Index depth);

// The smaller problem has the same choice, less this reduction and those that are nested outside
// it.
Route reduced(std::string_view name, Index depth, double (*price)(const Task&),
              std::unique_ptr<Reduction> (*make)(const Task&, const Start&)) {
  const auto offer = [=](const Task& task, const Handoff& handoff) {
    return offer_reduced(make(task, handoff.start), task,
                         [=](const Task& small, const Start& start) {
                           return std::make_unique<Scheduler>(table(depth + 1), small, start);
                         });
  };
  return {name, price, offer, Route::Kind::reduction};
}

// It is the first row over again, if that lifts every term and no other splitting applies.
Offer offer_lifted(const Task& task, const Handoff& handoff) {
  const bool is_same =
      std::min(price_of_forward_backward(task), price_of_chambolle_pock(task)) == kInf &&
      lifts_every_term(task.problem);
  return is_same ? Offer{kInf} : offer_douglas_rachford(task, handoff);
}

double price_of_leaving_out(const Task& task) {
  const double price = price_of_idle_terms(task);
  return price < kInf && is_quick_as_given(task) ? kInf : price;
}

// From the cheapest to set up to the surest to finish.
std::vector<Route> make_table(Index depth) {
  using enum Route::Kind;
  std::vector<Route> rows{{"projective splitting", price_of_projective, offer_projective},
                          {"forward-backward", price_of_forward_backward, offer_forward_backward},
                          {"Chambolle-Pock", price_of_chambolle_pock, offer_chambolle_pock},
                          {"Douglas-Rachford", price_of_douglas_rachford, offer_lifted}};
  if (depth <= 3) rows.push_back(reduced("working set", 3, price_of_working_set, make_working_set));
  if (depth <= 2) rows.push_back(reduced("Gram matrix", 2, price_of_gram_matrix, make_gram_matrix));
  if (depth <= 1)
    rows.push_back(reduced("rows near kinks", 1, price_of_kinks, make_rows_near_kinks));
  rows.insert(
      rows.end(),
      {{"proximal Newton", price_of_proximal_newton, offer_proximal_newton, second_order},
       {"active set", price_of_active_set, offer_active_set, second_order},
       {"dual Newton", price_of_dual_newton, offer_dual_newton, second_order},
       {"semismooth Newton", price_of_semismooth_newton, offer_semismooth_newton, second_order},
       {"interior point", price_of_interior_point, offer_interior_point, second_order}});
  // It has every other row inside it, so it needs none after it.
  if (depth == 0)
    rows.push_back(reduced("idle terms", 0, price_of_leaving_out, make_without_idle_terms));
  return rows;
}

std::span<const Route> table(Index depth) {
  static const auto& tables =
      *new std::array{make_table(0), make_table(1), make_table(2), make_table(3), make_table(4)};
  return tables[depth];
}

}  // namespace

bool is_quick_as_given(const Task& task) {
  const double price = price_of_dual_newton(task);
  if (price == kInf) return false;
  const Index n = task.problem.n, rows = NearlySeparable::outline_of(task.problem)->rows;
  const double flat =
      sum(n, [](Index, double h) { return h > 0 ? 0.0 : 1.0; }, task.scaling.diagonal);
  return kColumnsPerRow * rows <= n && flat <= static_cast<double>(rows) &&
         std::ranges::all_of(table(1), [&](const Route& row) { return row.price(task) >= price; });
}

MethodPtr make_method(const Problem& problem, const Start& start, Context& context,
                      Scheduler::Best best) {
  const std::string& name = context.settings.method;
  if (name == "ps1f") return make_fixed_projective(1, problem, start, context);
  if (name == "ps2f") return make_fixed_projective(2, problem, start, context);
  if (name == "ada3op") return make_ada3op(problem, start, context);
  if (name == "cp-bt") return make_cp_bt(problem, start, context);
  if (name == "tseng-pd") return make_tseng(problem, start, context);
  if (name == "frb-pd") return make_frb(problem, start, context);
  require(name == "auto", "there is no such method");
  const Scaling* scaling = context.scaling.get();
  if (!context.settings.uses("equilibration"))
    scaling = (context.flat_scaling = std::make_shared<Scaling>(scaling->flattened())).get();
  if (!scaling->metric.uniform()) context.used.insert("equilibration");
  return std::make_unique<Scheduler>(table(0), Task{problem, *scaling, context}, start,
                                     std::move(best));
}

}  // namespace psplit
