#include "methods/proximal_newton/bends.hpp"

namespace psplit {

std::vector<Bend> bends_of(const Problem& problem, const Recipe& recipe) {
  if (recipe.kind == Recipe::Kind::none || recipe.kind == Recipe::Kind::chain) return {};
  std::vector<Bend> bends(problem.n);
  for (const Index i : recipe.terms) {
    const Term& term = problem.terms[i];
    const Facets facets = facets_of(*term.op);
    if (facets.normal || !(facets.weight || facets.lower)) return {};
    const Indices* picked = selection_of(term.map);
    for (Index k = 0; k < problem.size_of(term); ++k) {
      Bend& bend = bends[picked ? (*picked)[k] : k];
      if (facets.weight) bend.weight = (*facets.weight)[k], bend.center = (*facets.center)[k];
      if (facets.lower) bend.lower = greater(bend.lower, (*facets.lower)[k]);
      if (facets.upper) bend.upper = lesser(bend.upper, (*facets.upper)[k]);
    }
  }
  return bends;
}

}  // namespace psplit
