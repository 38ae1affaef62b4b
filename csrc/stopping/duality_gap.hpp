// Duals y_i that cancel, sum G_i' y_i = 0, prove that the optimum is at least -sum f_i*(y_i).
//
// An iteration's duals leave a remainder v. It is put into the terms on x itself that can take it:
// a bounded set, a strongly convex term, or a norm, after which all the duals are scaled back into
// their balls. Whatever is still left must be no more than rounding.
#pragma once

#include "stopping/evaluation.hpp"

namespace psplit {

// Duals for the point of an evaluation, which may have been changed since.
struct Duals {
  struct PerTerm {
    In y;
    // For a term whose conjugate is not known, y is a gradient: f(a) is this far above its
    // tangent, and the value where that touches is the second.
    double above_tangent, touching;
  };
  std::span<const PerTerm> terms;
  In v;
  bool balanced = false;  // v is expected to be no more than rounding
};

struct Gap {
  double amount = kInf;  // between the objective and the bound
  double left = 0;       // what was put down to rounding of v, times x
  bool tight = false;    // a strongly convex term took v, so this is near the error itself
};

bool gives_a_tight_gap(const Term& term);

// Tries those terms in turn, until the gap is `enough`.
Gap duality_gap(const Evaluation& at, const Duals& duals, double enough);

// The error that rounding may have put into the objective and the gap, for a solution about
// `distance` from x in each coordinate. A result below `enough` need not be sharp.
struct Rounding {
  double of_objective, of_constraints;
};
Rounding rounding_in_gap(const Evaluation& at, In distance, double enough);

// Whether mapping y into the conjugate's domain, which gave `kept`, moved it by more than rounding.
bool was_outside(const Operator& op, In y, In kept);

}  // namespace psplit
