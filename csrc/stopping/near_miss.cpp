// Limits that clash by less than the tolerance, as rounded data often do, leave the duals without
// limit. The problem to solve then is the closest feasible one, as in Chiche and Gilbert.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "stopping/certificates.hpp"
#include "stopping/evaluation.hpp"

namespace psplit {

double violation_of_near_miss(const Scales& scales, In x) {
  return worst_violation(scales, x, 0, 1);
}

Problem moved_to_meet(const Problem& problem, In x) {
  Problem moved = problem;
  for (Term& term : moved.terms) {
    if (!term.op->traits().constraint) continue;
    const Scratch buffer(problem.size_of(term)), near(length(buffer));
    const In a = image(term.map, x, buffer);
    project_domain(*term.op, a, near);
    Vec offset(a.begin(), a.end());
    add_scaled(-1, near, offset);
    if (count_nonzero(offset) > 0)
      term.op = Operators::make("shifted", Arguments({std::move(offset), term.op}));
  }
  return moved;
}

}  // namespace psplit
