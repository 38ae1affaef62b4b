// From presolve's model to the smallest sum of terms that says the same.
#pragma once

#include "presolve/model.hpp"

namespace psplit::presolving {

struct Writing {
  // The row or column of the model that each entry of a term's dual belongs to, or -1.
  struct Target {
    Indices places;
    bool is_rows = true;
    Vec normal;  // if the term is one row, as a function of x
  };

  Problem problem;
  Indices kept;                 // the column of each variable
  std::vector<Target> targets;  // of each term. The unread ones come first, and have none
  ModelDuals tilts;             // which have gone to the cost

  ModelDuals duals_from(std::span<const Vec> duals) const;
};

// Empty if a function has no terms, or a number has overflowed. There is no layout yet.
std::optional<Writing> write_problem(Model& model);

}  // namespace psplit::presolving
