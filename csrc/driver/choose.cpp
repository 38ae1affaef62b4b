#include "driver/choose.hpp"

#include "driver/handover.hpp"
#include "driver/promotion.hpp"
#include "methods/baselines/baseline.hpp"
#include "methods/chambolle_pock/chambolle_pock.hpp"
#include "methods/projective/projective.hpp"
#include "methods/proximal_newton/proximal_newton.hpp"
#include "reductions/tall.hpp"
#include "reductions/working_set.hpp"

namespace psplit {
namespace {

std::unique_ptr<Method> on_working_set(const Problem& problem, const Scaling& scaling,
                                       const Start& start, Context& context) {
  return with_newton(std::make_unique<ForwardBackward>(problem, scaling, start, context), problem,
                     scaling, context);
}

// The iterations that need no linear system, where the problem has the form for one.
std::unique_ptr<Method> matrix_free(const Problem& problem, const Scaling& scaling,
                                    const Start& start, Context& context) {
  if (problem.layout->size() == 1 && problem.all(&Traits::potential)) {
    return with_working_set(std::make_unique<ForwardBackward>(problem, scaling, start, context),
                            on_working_set, problem, context);
  }
  return context.settings.uses("coupling") ? make_chambolle_pock(problem, scaling, start, context)
                                           : nullptr;
}

std::unique_ptr<Method> without_barriers(const Problem& problem, const ScalingPtr& scaling,
                                         const Start& start, Context& context) {
  if (auto method = make_proximal_newton(problem, *scaling, start, context)) return method;
  std::unique_ptr<Method> method = matrix_free(problem, *scaling, start, context);
  // With one block, Newton steps make better use of a factor. So does Chambolle-Pock between two
  // terms on x, where it is Douglas-Rachford already.
  const Layout& layout = *problem.layout;
  const bool stays =
      method && (layout.size() == 1
                     ? problem.all(is_second_order) ||
                           std::ranges::none_of(
                               problem.terms,
                               [](const Term& term) { return term.map || matrix_of(*term.op); })
                     : layout.size() == 2 && !problem.map_of(layout[0]));
  if (stays) return method;
  return with_graph_form(std::move(method), problem, scaling, start, context);
}

std::unique_ptr<Method> ladder(const Problem& problem, const ScalingPtr& scaling,
                               const Start& start, Context& context) {
  const auto make = [=, &problem, &context](const Start& from) {
    return without_barriers(problem, scaling, from, context);
  };
  return with_newton(make, problem, *scaling, start, context);
}

std::unique_ptr<Method> automatic(const Problem& problem, const Start& start, Context& context) {
  const ScalingPtr scaling = context.settings.uses("equilibration")
                                 ? context.scaling
                                 : std::make_shared<Scaling>(context.scaling->flattened());
  if (!scaling->metric.uniform()) context.used.insert("equilibration");
  if (auto method = on_rows_near_kinks(ladder, problem, scaling, start, context)) return method;
  // A Gram matrix loses weak directions, which Newton steps on the data can still find.
  if (auto method = on_gram_matrix(ladder, problem, scaling, start, context))
    return with_newton(std::move(method), problem, *scaling, context);
  return ladder(problem, scaling, start, context);
}

}  // namespace

std::unique_ptr<Method> choose_method(const Problem& problem, const Start& start,
                                      Context& context) {
  const std::string& name = context.settings.method;
  if (name == "auto") return automatic(problem, start, context);
  if (name == "ps1f") return make_fixed_projective(1, problem, start, context);
  if (name == "ps2f") return make_fixed_projective(2, problem, start, context);
  if (name == "ada3op") return make_ada3op(problem, start, context);
  if (name == "cp-bt") return make_cp_bt(problem, start, context);
  if (name == "tseng-pd") return make_tseng(problem, start, context);
  require(name == "frb-pd", "there is no such method");
  return make_frb(problem, start, context);
}

}  // namespace psplit
