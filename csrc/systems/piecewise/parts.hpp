// The terms of a problem that are not smooth, as bounds and kinks on coordinates of x and on a few
// dense rows. The problems of a stack are read into one such object in turn, which keeps whatever
// has not changed.
#pragma once

#include "operators/conic.hpp"
#include "problem/point.hpp"
#include "systems/piecewise/subdifferential.hpp"

namespace psplit {

// What may differ in a term from the problem that was read before.
struct Change {
  bool op = true, map = true;
  bool any() const { return op || map; }
};

// What two problems must share for one to be read in place of the other.
struct TermForm {
  Index size;
  bool is_smooth, is_affine, is_linear, is_mapped;
  Indices picked;

  bool operator==(const TermForm&) const = default;
};
std::vector<TermForm> form_of(const Problem& problem);

class Parts {
 public:
  // A part acts on coordinates of x, or else has rows.
  struct Part : ConicPart {
    Index term = 0, size = 0;
    Index multiplier = -1;  // that of its first row, if it has any
    bool is_direct = false;

    bool is_ball() const { return kind == Kind::l1_ball; }

    // Calls body(k, j, lower, upper, center) for its entry k, which is on coordinate j.
    void each_entry(const Problem& problem, const auto& body) const {
      if (const Indices* picked = selection_of(problem.terms[term].map)) {
        for (Index k = 0; k < size; ++k) body(k, (*picked)[k], lower[k], upper[k], center[k]);
      } else {
        const auto in_place = [=](Index k, double l, double u, double c) { body(k, k, l, u, c); };
        each(size, in_place, lower, upper, center);
      }
    }
  };

  // A coordinate takes one kink, and a second becomes a row. Or else it takes any number, and also
  // those of L1 balls, whose multipliers come after those of the rows.
  enum class Kinks { one, many };

  Parts() = default;
  explicit Parts(Kinks kinks) : kinks_(kinks) {}

  static bool is_smooth(const Term& term) {
    return term.op->traits().has_gradient ||
           (term.role & Role::kSloped && has_full_domain(*term.op));
  }

  // False if some part is of another kind, or if there are over `most` multipliers.
  bool read(const Problem& problem, std::span<const Change> changes, Index most);

  // Gives each term that is not smooth its dual, from the multipliers and the subgradient w at x.
  // What they cannot take is left in w.
  void share_duals(const Problem& problem, In x, In multipliers, Out w,
                   std::span<const Out> duals) const;

  // Of each coordinate. False if some cross.
  bool find_bounds(const Problem& problem, Out lower, Out upper) const;

  // Gives every term its point and its dual, at the point's x.
  void complete(const Problem& problem, In multipliers, Point& point) const;

  In row(Index r) const { return In(*matrix).subspan(r * n_, n_); }

  std::vector<Part> all;
  Index rows = 0;
  std::shared_ptr<const Vec> matrix;      // by rows; another object only if an entry has changed
  std::vector<Subdifferential> subdiffs;  // of each multiplier
  double constant = 0;                    // what the terms have beyond their parts
  // The first of x and then the multipliers that is not the same for the whole stack.
  Index first_varying = 0;

 private:
  bool lay_out(const Problem& problem, std::span<const Change> changes, Index most);
  bool read_term(const Problem& problem, std::span<Part> own);
  void read_rows(const Problem& problem, const Part& part, Out entries) const;
  enum class Turn { settled, kinks, bounds };
  static void take_share(const Problem& problem, const Part& part, Turn turn, In x, double price,
                         Out w, Out y);

  bool is_known(const ConicPart& part) const;

  Kinks kinks_ = Kinks::one;
  Index n_ = 0;
};

// Whether the term is a quadratic whose Hessian can be read.
bool is_known_quadratic(const Operator& op);

}  // namespace psplit
