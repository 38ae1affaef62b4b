// Assigning terms to blocks: which have a cheap joint prox, and which need a block of their own.
#pragma once

#include "problem/problem.hpp"

namespace psplit {

// All that a layout depends on.
struct Outline {
  int role;
  bool is_mapped;
  const Indices* picked = nullptr;  // if the map is a selection
  bool has_unfused = false;         // it takes another form, behind a map, if it is not fused
};

// The recipe that covers the most candidates; in a tie, the one with constraints.
Recipe fuse(std::span<const Outline> terms, const Indices& candidates, Index n);

struct Arrangement {
  Layout layout;
  Indices unfused;  // the terms that are to take their other form
};

// Forward steps go in the last block, but for those that get blocks of their own: operators that
// need two of them, unless there are no others; or those behind maps, so that they can be selected.
enum class Apart { none, two_steps, mapped };
Arrangement lay_out(std::span<const Outline> terms, Index n, bool fusing, Apart kind);

// For terms that the solver has made itself.
void lay_out(Problem& problem, bool fusing);

}  // namespace psplit
