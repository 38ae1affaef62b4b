// The ways to solve a normal system. Vectors have only the kept columns.
#pragma once

#include "systems/normal_system.hpp"

namespace psplit {

using Addends = std::span<const Addend>;

// Blocked dense arithmetic is this much cheaper than that of a product with a vector.
inline constexpr double kDenseFlopCost = 0.12;

inline double cholesky_cost(Index order) {
  const auto k = static_cast<double>(order);
  return kDenseFlopCost * k * k * k / 3;
}

class Factorisation {
 public:
  virtual ~Factorisation() = default;

  virtual bool factor(In shift) = 0;
  virtual void solve(Out r) = 0;
  virtual bool whitened() const { return false; }

  // Rows of addend i that are unknowns of their own. solve() reads their offsets and finds their
  // forces, which a stiff W would otherwise drown in rounding.
  virtual std::span<const Index> own_rows(Index) const { return {}; }
  virtual In own_forces(Index) const { return {}; }

  bool refines = true;
  bool lost_pivots = false;  // to rounding, in the last call of factor()
  double price = 0;          // of one call of factor()
  double work = 0;           // spent so far
};

// The entries of each map in the kept columns, listed when first asked for.
class Listing {
 public:
  Listing(Addends addends, const Columns& columns)
      : addends_(addends), columns_(columns), rows_(addends.size()) {}

  const SparseRows& of(Index i);

  // The lower triangle of the sum of G' W G over the addends whose W is a matrix.
  SparseRows constant_part(bool skip_dense) const;

  // Calls body(slot, entry) along row r of the map of addend i, which must have been listed.
  template <class Body>
  void along(Index i, Index r, const Body& body) const {
    if (addends_[i].map) return rows_[i]->along(r, body);
    if (columns_.slot(r) >= 0) body(columns_.slot(r), 1.0);
  }

 private:
  Addends addends_;
  const Columns& columns_;
  std::vector<std::optional<SparseRows>> rows_;
};

double dense_price(Addends, const Columns&, Listing&);
std::unique_ptr<Factorisation> dense_factorisation(Addends, const Columns&, Listing);

// Null, leaving the listing as it was, if it would cost more than `most`.
std::unique_ptr<Factorisation> sparse_factorisation(Addends, const Columns&, Listing&, double most,
                                                    double most_entries, double uses);

// Gives a factorisation to precondition with, or null if that would cost more than its argument.
using FactorPlanner = std::function<std::unique_ptr<Factorisation>(double)>;
std::unique_ptr<Factorisation> iterative_solver(Addends, const Columns&, KrylovEffort,
                                                bool symmetric, FactorPlanner = {});

inline bool has_dense_matrix(const Addend& addend) {
  return addend.matrix && !addend.map && dense_view(*addend.matrix);
}

}  // namespace psplit
