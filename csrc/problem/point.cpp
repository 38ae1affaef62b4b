#include "problem/point.hpp"

namespace psplit {

Point::Point(const Problem& problem) : x(problem.n) {
  p.reserve(problem.terms.size());
  for (const Term& term : problem.terms) p.emplace_back(problem.size_of(term));
  y = p;
}

}  // namespace psplit
