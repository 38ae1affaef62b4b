// A small problem of quadratics, bounds and kinks, as a matrix and a subdifferential for each
// unknown.
//
// With g = K z + (c, 0), it is solved when -g_j is on the subdifferential of each x_j, and the
// value g_r of each row on that of its multiplier. The problems of a stack are read into one such
// object in turn, which keeps whatever has not changed.
#pragma once

#include "operators/conic.hpp"
#include "systems/piecewise/kkt.hpp"
#include "systems/piecewise/subdifferential.hpp"

namespace psplit {

class PiecewiseQp {
 public:
  // What may differ in a term from the problem that was read before.
  struct Change {
    bool op = true, map = true;
    bool any() const { return op || map; }
  };

  // Whether the terms are of kinds that may be read.
  static bool suits(const Problem& problem);

  // False if the problem has another form, has over `most` unknowns, or is not convex.
  bool read(const Problem& problem, std::span<const Change> changes, Index most);

  // Gives each term that is not smooth its dual, from the unknowns and the subgradient w at x. It
  // uses up w.
  void share_duals(const Problem& problem, In z, Out w, std::span<const Out> duals) const;

  std::shared_ptr<const Kkt> kkt;
  Subdifferentials subdiffs;
  double constant = 0;      // what the terms have beyond those
  Index first_varying = 0;  // the subdifferentials before this one are the same for the whole stack
  Index hessian_uses = 0;   // the problems in a row that have had this one

 private:
  // A part acts on coordinates of x, or else has rows.
  struct Place {
    Index first_row = -1, size = 0;
    bool is_direct() const { return first_row < 0; }
  };
  struct Reading {
    std::vector<ConicPart> parts;
    std::vector<Place> places;
  };

  bool lay_out(const Problem& problem, std::span<const Change> changes, Index most);
  bool read_curvature(const Problem& problem, std::span<const Change> changes,
                      std::shared_ptr<const ScaledHessian>& H);
  void read_rows(const Term& term, const Reading& reading, Out rows) const;
  bool read_coordinates(const Problem& problem);

  std::vector<Reading> readings_;
  std::vector<HessianTerm> hessian_terms_;
  Index rows_ = 0;
};

}  // namespace psplit
