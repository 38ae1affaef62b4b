// From a problem to presolve's model of it.
#pragma once

#include "presolve/model.hpp"

namespace psplit::presolving {

// Where a term's dual comes from, unless it is a gradient.
struct Source {
  struct Part {
    Index first_row;
    MapPtr map;  // from the term's argument to these rows
  };
  std::vector<Part> parts;
  Index unread = -1;  // its place among those
};

struct Reading {
  Model model;
  std::vector<Source> sources;
  bool has_merged_quadratics = false;
};

// Empty if no rule could gain anything, or if the problem is better left to the solver as it is.
std::optional<Reading> read_model(const Problem& problem);

// Shifted by -offsets, unless those are zero.
OperatorPtr with_offsets(OperatorPtr op, Vec offsets);

}  // namespace psplit::presolving
