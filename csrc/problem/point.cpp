#include "problem/point.hpp"

#include "kernels/vector.hpp"

namespace psplit {

Point::Point(const Problem& problem) : x(zeros(problem.n)) {
  p.reserve(problem.terms.size());
  y.reserve(problem.terms.size());
  for (const Term& term : problem.terms)
    p.push_back(zeros(problem.size_of(term))), y.push_back(zeros(problem.size_of(term)));
}

}  // namespace psplit
