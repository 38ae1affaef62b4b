#include "methods/choose.hpp"

#include "methods/forward_backward/forward_backward.hpp"

namespace psplit {
namespace {

std::unique_ptr<Method> first_order(const Problem& problem, const Scaling& scaling,
                                    const Start& start, Context& context) {
  if (problem.layout->size() == 1 && problem.all(&Traits::potential)) {
    return with_working_set(std::make_unique<ForwardBackward>(problem, scaling, start, context),
                            problem, context);
  }
  if (context.settings.uses("coupling")) {
    if (auto method = make_chambolle_pock(problem, scaling, start, context)) return method;
  }
  return make_adaptive(problem, scaling, start, context);
}

const bool registered = register_method("auto", make_auto);

}  // namespace

std::unique_ptr<Method> make_auto(const Problem& problem, const Start& start, Context& context) {
  if (!context.scaling) context.scaling = std::make_shared<Scaling>(equilibrate(problem));
  const bool scaled = context.settings.uses("equilibration");
  std::optional<Scaling> flat;
  const Scaling& scaling = scaled ? *context.scaling : flat.emplace(context.scaling->flattened());
  if (!scaling.metric.uniform()) context.used.insert("equilibration");
  return with_newton(first_order(problem, scaling, start, context), problem, scaling, context);
}

}  // namespace psplit
