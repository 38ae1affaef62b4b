#include "problem/problem.hpp"

namespace psplit {
namespace {

constexpr const char* kMalformed = "the plan does not match the problem";

// Each term is used once, on vectors of the length that its block passes.
class LayoutCheck {
 public:
  explicit LayoutCheck(const Problem& problem) : problem_(problem), uses_(problem.terms.size()) {}

  void block(const BlockSpec& spec) {
    require(spec.carrier < length(problem_.terms), kMalformed);
    const MapPtr G = problem_.map_of(spec);
    require(!G || G->cols() == problem_.n, kMalformed);
    const Index size = G ? G->rows() : problem_.n;
    recipe(spec.prox, size);
    require(spec.inner.empty() || (G && spec.inner.size() == spec.smooth.size()), kMalformed);
    for (Index k = 0; k < length(spec.smooth); ++k) {
      const Term& term = use(spec.smooth[k]);
      const MapPtr inner = !G ? term.map : spec.inner.empty() ? nullptr : spec.inner[k];
      require(problem_.size_of(term) == (inner ? inner->rows() : size), kMalformed);
      require(!inner || inner->cols() == size, kMalformed);
    }
  }

  bool complete() const {
    return std::ranges::all_of(uses_, [](char used) { return used; });
  }

 private:
  const Term& use(Index i) {
    require(i >= 0 && i < length(uses_) && !std::exchange(uses_[i], true), kMalformed);
    return problem_.terms[i];
  }

  void recipe(const Recipe& prox, Index size) {
    require(prox.kind != Recipe::Kind::single || prox.terms.size() == 1, kMalformed);
    require(prox.parts.size() == (prox.kind == Recipe::Kind::chain ? 2 : 0), kMalformed);
    for (const Recipe& part : prox.parts) recipe(part, size);
    for (const Index i : prox.terms) {
      const Term& term = use(i);
      const bool sliced = selection_of(term.map) && size == problem_.n;
      require(prox.kind == Recipe::Kind::slices ? sliced : problem_.size_of(term) == size,
              kMalformed);
    }
  }

  const Problem& problem_;
  std::vector<char> uses_;
};

}  // namespace

bool Problem::all(bool Traits::* trait) const {
  return std::ranges::all_of(terms, [=](const Term& term) { return term.op->traits().*trait; });
}

bool Problem::all(bool (*test)(const Operator&)) const {
  return std::ranges::all_of(terms, [=](const Term& term) { return test(*term.op); });
}

bool Problem::any(bool Traits::* trait) const {
  return std::ranges::any_of(terms, [=](const Term& term) { return term.op->traits().*trait; });
}

bool Problem::calls_python() const {
  return any(&Traits::calls_python) ||
         std::ranges::any_of(terms, [](const Term& t) { return t.map && t.map->calls_python(); }) ||
         std::ranges::any_of(*layout,
                             [](const BlockSpec& b) { return b.map && b.map->calls_python(); });
}

double Problem::cost() const {
  double total = 0;
  for (const Term& term : terms) total += 2 * psplit::cost(term.map) + term.op->cost(size_of(term));
  return total;
}

void Problem::check() const {
  require(n > 0 && layout && !layout->empty(), kMalformed);
  for (const Term& term : terms) {
    require(term.op && (!term.map || term.map->cols() == n) && term.op->accepts(size_of(term)),
            "a term does not match the length of the variable");
  }
  LayoutCheck layout_check(*this);
  for (const BlockSpec& block : *layout) layout_check.block(block);
  require(layout_check.complete() && !map_of(layout->back()), kMalformed);
}

std::optional<Problem> Problem::restricted(const Indices& keep) const {
  Problem narrow{length(keep), terms, layout};
  for (Term& term : narrow.terms) {
    if (term.map ? !(term.map = columns_of(*term.map, keep))
                 : !(term.op = psplit::restricted(*term.op, keep))) {
      return std::nullopt;
    }
  }
  return narrow;
}

Indices terms_of(const Recipe& recipe) {
  Indices all;
  for_each_term(recipe, [&](Index i) { all.push_back(i); });
  return all;
}

}  // namespace psplit
