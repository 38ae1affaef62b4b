#include "problem/snap.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {

void snap(const Problem& problem, Point& point) {
  const Layout& layout = *problem.layout;
  const auto adjust = [&](Index i, bool only_clip) {
    const Term& term = problem.terms[i];
    const Indices* at = selection_of(term.map);
    if ((term.map && !at) || !term.op->as<Sparsifying>()) return;
    const Scratch before(problem.size_of(term)), after(length(before));
    apply_map(term.map, point.x, before);
    copy(before, after);
    only_clip ? project_domain(*term.op, before, after)
              : term.op->as<Sparsifying>()->snap(point.p[i], point.y[i], after);
    for (Index k = 0; k < length(after); ++k) {
      if (after[k] != before[k]) point.x[at ? (*at)[k] : k] = after[k];
    }
  };
  for (const BlockSpec& block : std::span(layout).first(layout.size() - 1)) {
    for_each_term(block.prox, [&](Index i) { adjust(i, false); });
  }
  for (Index i = 0; i < length(problem.terms); ++i) {
    const Traits& traits = problem.terms[i].op->traits();
    if (traits.constraint && traits.separable) adjust(i, true);
  }
}

}  // namespace psplit
