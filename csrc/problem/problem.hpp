// A problem as the planner hands it over: terms, and how they are laid out in blocks.
#pragma once

#include "operators/interfaces.hpp"

namespace psplit {

// Bits that tell the layout about an operator. psplit._terms.pieces has the same, and explains
// them.
struct Role {
  static constexpr int kProx = 0, kForward = 1 << 0, kTwoSteps = 1 << 1, kSloped = 1 << 2;
  static constexpr int kSet = 1 << 3, kBox = 1 << 4, kRow = 1 << 5, kL1 = 1 << 6, kGroups = 1 << 7;
  static constexpr int kVariation = 1 << 8, kUniform = 1 << 9, kConic = 1 << 10;
};

inline constexpr Index kFusedRows = 2;  // as many as have a joint prox with bounds

// op(map x).
struct Term {
  OperatorPtr op;
  MapPtr map;
  int role = Role::kProx;
};

// Whether the term acts on x itself or on some of its entries.
inline bool is_direct(const Term& term) { return !term.map || selection_of(term.map); }

// How the prox of a block is made from those of its terms.
struct Recipe {
  enum class Kind {
    none,             // the identity
    single,           // the one term's own
    bounds_and_rows,  // boxes, at most one L1 term and at most two linear rows, jointly
    chain,            // the parts in turn, for pairs where that is known to be the joint prox
    slices,           // the terms act through selections that do not overlap
  };
  Kind kind = Kind::none;
  Indices terms;  // for single, bounds_and_rows and slices
  std::vector<Recipe> parts;
};

struct BlockSpec {
  Recipe prox;
  Indices smooth;

  // The block's G is the map of term `carrier`, or else `map`. Behind a G, `inner` gives what is
  // left of the map of each smooth term; it is empty if nothing is.
  Index carrier = -1;
  MapPtr map;
  std::vector<MapPtr> inner;

  // The paper's parameters. NaN leaves one to the method.
  double alpha = std::nan(""), rho = alpha, growth = alpha;
  bool backtrack = false;
};

// Problems of the same form share one layout. The last block has no G.
using Layout = std::vector<BlockSpec>;

struct Problem {
  Index n;
  std::vector<Term> terms;
  std::shared_ptr<const Layout> layout;
  double constant = 0;
  bool verbatim = false;  // the user gave the blocks, and gets x_n back untouched

  Index size_of(const Term& term) const { return term.map ? term.map->rows() : n; }
  MapPtr map_of(const BlockSpec& block) const {
    return block.carrier >= 0 ? terms[block.carrier].map : block.map;
  }
  bool all(bool Traits::* trait) const;
  bool any(bool Traits::* trait) const;
  bool all(bool (*test)(const Operator&)) const;
  template <class Interface>
  bool any_is() const {
    return std::ranges::any_of(terms, [](const Term& term) { return term.op->as<Interface>(); });
  }
  bool calls_python() const;
  double cost() const;  // of one pass over every term

  // Throws unless every size and index agrees with every other.
  void check() const;

  // The same problem in the variables `keep`, with the others at zero, if every term allows it.
  std::optional<Problem> restricted(const Indices& keep) const;
};

// Every term that a recipe uses.
template <class Body>
void for_each_term(const Recipe& recipe, const Body& body) {
  for (const Index i : recipe.terms) body(i);
  for (const Recipe& part : recipe.parts) for_each_term(part, body);
}
Indices terms_of(const Recipe& recipe);

}  // namespace psplit
