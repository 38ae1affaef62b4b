#include "methods/proximal_newton/piecewise_terms.hpp"

namespace psplit {

std::vector<PiecewiseTerm> piecewise_terms_of(const Problem& problem, const Recipe& recipe) {
  if (recipe.kind == Recipe::Kind::none || recipe.kind == Recipe::Kind::chain) return {};
  std::vector<PiecewiseTerm> piecewise(problem.n);
  for (const Index i : recipe.terms) {
    const Term& term = problem.terms[i];
    const Facets facets = facets_of(*term.op);
    if (facets.normal || !(facets.weight || facets.lower)) return {};
    const Indices* picked = selection_of(term.map);
    for (Index k = 0; k < problem.size_of(term); ++k) {
      PiecewiseTerm& own_term = piecewise[picked ? (*picked)[k] : k];
      if (facets.weight)
        own_term.weight = (*facets.weight)[k], own_term.center = (*facets.center)[k];
      if (facets.lower) own_term.lower = greater(own_term.lower, (*facets.lower)[k]);
      if (facets.upper) own_term.upper = lesser(own_term.upper, (*facets.upper)[k]);
    }
  }
  return piecewise;
}

}  // namespace psplit
