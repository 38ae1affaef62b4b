#include "methods/method.hpp"

namespace psplit {
namespace {

std::map<std::string, MethodFactory>& methods() {
  static std::map<std::string, MethodFactory> factories;
  return factories;
}

}  // namespace

Point::Point(const Problem& problem) : x(problem.n) {
  p.reserve(problem.terms.size());
  for (const Term& term : problem.terms) p.emplace_back(problem.size_of(term));
  y = p;
}

bool register_method(const char* name, MethodFactory factory) {
  return methods().emplace(name, factory).second;
}

std::unique_ptr<Method> make_method(const Problem& problem, const Start& start, Context& context) {
  const auto entry = methods().find(context.settings.method);
  require(entry != methods().end(), "there is no such method");
  return entry->second(problem, start, context);
}

}  // namespace psplit
