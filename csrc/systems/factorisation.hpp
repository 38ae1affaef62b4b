// The ways to solve a normal system. Vectors have only the kept columns.
#pragma once

#include "systems/normal_system.hpp"

namespace psplit {

using SystemBlocks = std::span<const SystemBlock>;

// Blocked dense arithmetic is this much cheaper than that of a product with a vector.
inline constexpr double kDenseFlopCost = 0.12;

inline constexpr double kAssemblyCost = 16;  // of listing one entry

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

  // A solver may hold rows as unknowns of their own, whose dual steps a large W would otherwise
  // drown in rounding. It then reads their offsets itself, and leaves them out of W times the
  // offset.
  virtual void weigh_offset(Index, const SystemBlock& block, Out product) const {
    block.apply(block.offset, product);
  }
  virtual void find_dual_step(Index i, SystemBlock& block) const;

  Refinement refinement;
  double price = 0;  // of one call of factor()
  double work = 0;   // spent so far
};

// The entries of each map in the kept columns, listed when first asked for.
class Assembly {
 public:
  Assembly(SystemBlocks blocks, const Columns& columns)
      : blocks_(blocks), columns_(columns), rows_(blocks.size()) {}

  const SparseRows& of(Index i);

  // The lower triangle of the sum of G' W G over the blocks whose W is a matrix.
  SparseRows constant_part(bool skip_dense) const;

  // Calls body(slot, entry) along row r of the map of block i, which must have been listed.
  template <class Body>
  void along(Index i, Index r, const Body& body) const {
    if (blocks_[i].map) return rows_[i]->along(r, body);
    if (columns_.slot(r) >= 0) body(columns_.slot(r), 1.0);
  }

 private:
  SystemBlocks blocks_;
  const Columns& columns_;
  std::vector<std::optional<SparseRows>> rows_;
};

// What is done once is shared among so many factors.
double dense_price(SystemBlocks, const Columns&, Assembly&, double uses);
std::unique_ptr<Factorisation> dense_factorisation(SystemBlocks, const Columns&, Assembly);

// Null, leaving the assembly as it was, if it would cost more than `most`.
std::unique_ptr<Factorisation> sparse_factorisation(SystemBlocks, std::span<const Coupling>,
                                                    const Columns&, Assembly&, double most,
                                                    double most_entries, double uses);

// Gives a factorisation to precondition with, or null if that would cost more than its argument.
using FactorPlanner = std::function<std::unique_ptr<Factorisation>(double)>;
std::unique_ptr<Factorisation> iterative_solver(SystemBlocks, const Columns&, KrylovEffort,
                                                bool symmetric, FactorPlanner = {});

// Whether G' P G is made from the entries of both. Otherwise each column takes products.
inline bool has_thin_map(const SystemBlock& block) {
  constexpr double kMostEntriesPerRow = 4;
  return block.matrix && block.map && block.matrix->as<Entrywise>() && block.map->as<Entrywise>() &&
         !dense_view(*block.map) &&
         cost_of_entries(*block.map) <=
             kAssemblyCost * (kMostEntriesPerRow * static_cast<double>(block.rows) +
                              static_cast<double>(block.map->cols()));
}

inline bool keeps_gram(const SystemBlock& block) {
  return block.is_steady && block.map && !block.matrix && !block.idle && dense_view(*block.map);
}

inline bool has_dense_matrix(const SystemBlock& block) {
  return block.matrix && !block.map && dense_view(*block.matrix);
}

}  // namespace psplit
