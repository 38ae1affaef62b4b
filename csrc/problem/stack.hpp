// Many problems of one form, each made from its slices of the data when it is wanted.
#pragma once

#include "problem/problem.hpp"

namespace psplit {

// A pointer that owns nothing, so that threads which copy it do not fight over a count.
template <class T>
std::shared_ptr<const T> lent(const std::shared_ptr<const T>& owned) {
  return {std::shared_ptr<const void>(), owned.get()};
}

// One object that all the problems share, or a way to make each one's own.
template <class T>
struct Each {
  std::shared_ptr<const T> shared;
  std::function<std::shared_ptr<const T>(Index problem)> make;  // throws if the data are bad

  bool varies() const { return make != nullptr; }
  std::shared_ptr<const T> of(Index problem) const { return make ? make(problem) : lent(shared); }
};

struct StackedTerm {
  Each<Operator> op;
  Each<LinearMap> map;
  int role;

  bool varies() const { return op.varies() || map.varies(); }
};

struct Stack {
  Index count, n;
  std::vector<StackedTerm> terms;
  std::shared_ptr<const Layout> layout;
  In constants;  // one, or one for each
  bool verbatim;

  // Turns `problem` into problem k, which must not outlive the stack. False if its data are bad.
  bool fill(Index k, Problem& problem) const {
    problem.n = n, problem.layout = lent(layout), problem.verbatim = verbatim;
    problem.constant = constants[constants.size() > 1 ? k : 0];
    problem.terms.resize(terms.size());
    try {
      for (Index i = 0; i < length(terms); ++i)
        problem.terms[i] = {terms[i].op.of(k), terms[i].map.of(k), terms[i].role};
    } catch (const std::invalid_argument&) {
      return false;
    }
    return true;
  }
};

}  // namespace psplit
