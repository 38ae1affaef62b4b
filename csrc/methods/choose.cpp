#include "methods/choose.hpp"

#include "methods/baselines/baseline.hpp"
#include "methods/chambolle_pock/chambolle_pock.hpp"
#include "methods/forward_backward/working_set.hpp"
#include "methods/newton/handover.hpp"
#include "methods/projective/projective.hpp"

namespace psplit {
namespace {

std::unique_ptr<Method> on_working_set(const Problem& problem, const Scaling& scaling,
                                       const Start& start, Context& context) {
  return with_newton(std::make_unique<ForwardBackward>(problem, scaling, start, context), problem,
                     scaling, context);
}

std::unique_ptr<Method> first_order(const Problem& problem, const Scaling& scaling,
                                    const Start& start, Context& context) {
  if (problem.layout->size() == 1 && problem.all(&Traits::potential)) {
    return with_working_set(std::make_unique<ForwardBackward>(problem, scaling, start, context),
                            on_working_set, problem, context);
  }
  if (context.settings.uses("coupling")) {
    if (auto method = make_chambolle_pock(problem, scaling, start, context)) return method;
  }
  return make_adaptive_projective(problem, scaling, start, context);
}

std::unique_ptr<Method> automatic(const Problem& problem, const Start& start, Context& context) {
  const bool scaled = context.settings.uses("equilibration");
  std::optional<Scaling> flat;
  const Scaling& scaling = scaled ? *context.scaling : flat.emplace(context.scaling->flattened());
  if (!scaling.metric.uniform()) context.used.insert("equilibration");
  return with_newton(first_order(problem, scaling, start, context), problem, scaling, context);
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
