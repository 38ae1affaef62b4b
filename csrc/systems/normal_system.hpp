// The system (sum_i G_i' W_i G_i + diag(shift)) d = r behind graph form, Newton steps and proofs.
// A move d changes the dual of each block by the step W_i (G_i d - offset_i), and is such that the
// new duals cancel.
#pragma once

#include "linalg/krylov.hpp"
#include "problem/problem.hpp"
#include "problem/workspace.hpp"

namespace psplit {

struct SystemBlock {
  SystemBlock(MapPtr G, Index n) : map(std::move(G)), rows(map ? map->rows() : n) {}
  // With the W of the term, if that is a matrix or zero.
  SystemBlock(const Term& term, Index n);

  MapPtr map;
  Index rows;

  // W is factor * matrix, or else `product`, or else as given. Beside a product, the diagonal
  // is a guess for preconditioning.
  bool idle = false;  // W is zero
  bool is_steady =
      false;  // W will be the same for many factors, so a dense G' W G is worth keeping
  MapPtr matrix;
  double factor = 1;
  Product product;
  Curvature W;
  Param regularisation = kZeros;  // the inverse of W in a row that is held as an equality

  Vec dual, offset;     // either may be empty
  Vec G_dx, dual_step;  // these come with the move d

  void apply(In v, Out curved) const;
  // Whether G' W G is diagonal, as long as W is.
  bool is_diagonal() const { return idle || (!matrix && (!map || selection_of(map))); }
};

// Rows that act on a matrix which has been eliminated. The inverse of their curvature gains
// <A_i, M A_j M>.
struct Coupling {
  Indices rows;         // numbered through all the blocks
  SparseRows matrices;  // A for each, folded onto its lower triangle
  Vec F;                // with M = F' F
};

// The coordinates that may move. Factorisations number only these.
struct Columns {
  explicit Columns(Index all) : n(all), count(all) {}
  Columns(Index all, Indices some);

  Index n, count;
  Indices kept, slots;  // empty if all are; a slot is -1 for a coordinate that is not kept

  bool all() const { return count == n; }
  Index operator[](Index k) const { return all() ? k : kept[k]; }
  Index slot(Index j) const { return all() ? j : slots[j]; }
  void spread(In reduced, Out whole) const;
  void gather(In whole, Out reduced) const;
};

// A sparse factor has no pivoting, so too small a shift or too large a W can ruin it. It is made
// with more regularisation, and iterative refinement takes that out again.
struct Refinement {
  bool is_on = true;
  // The factor adds this many times the shift, and the regularisation of each block.
  double extra = 0;
  double level = 0;  // the root of the product of those two, in the metric
  // With that, the residual that may be left: sum r^2 over the regularisation of its unknown.
  double allowed = 0;
  bool is_for_duals = false;  // only their cancelling counts, and not how far the rows move
};

class Factorisation;

class NormalSystem {
 public:
  enum class Kind { none, diagonal, dense, sparse, iterative };

  NormalSystem(std::vector<SystemBlock> blocks, Columns columns);
  ~NormalSystem();

  // The workspace's system, with its plan and its factor, if that has the same maps and matrices.
  static std::shared_ptr<NormalSystem> reusing(Workspace& workspace,
                                               std::vector<SystemBlock> blocks, Index n);
  bool has_factor() const { return kind_ == Kind::dense || kind_ == Kind::sparse; }

  // A floor under the time to list the entries and factor once, from the sizes of the maps alone.
  static double least_cost(std::span<const SystemBlock> blocks, const Columns& columns);
  // Of assembly and ordering a sparse system, which planning may spend to no avail.
  static double setup_cost(std::span<const SystemBlock> blocks, const Columns& columns);

  // The shape of the array on which every block is nearly a convolution, if there is one.
  static const Indices* grid_of(std::span<const SystemBlock> blocks);

  // Picks the cheaper factorisation for curvatures of the present pattern, unless both cost more
  // than `most` or need too much memory. One that was planned before stays. Returns the time of
  // one. The cost of setting it up is shared among `uses`.
  double plan(double most, double uses, bool dense_only = false);
  // Solves by products instead. `symmetric` says whether every W is.
  void plan_iterative(KrylovEffort effort, bool symmetric);
  // For symmetric curvatures that change slowly: products, preconditioned by a factor that is made,
  // and renewed, each time that they have cost as much as it does.
  void plan_recycled(KrylovEffort effort);
  // For many solves with symmetric curvatures that stay diagonal, where later ones correct the
  // earlier: the cheapest exact way within `most`, and otherwise products.
  void plan_repeated(double most, KrylovEffort effort);
  double price() const;  // of one factor
  Kind kind() const { return kind_; }

  // A sparse factorisation needs a positive shift. False if the matrix is not finite. The last
  // factor is kept if nothing has changed.
  bool factor(In shift);
  bool whitened() const;

  // Finds d, and each G_dx and dual_step, so that sum G'(dual + dual_step) + shift d + extra = 0.
  void balance(In extra, Out d);

  // For the next factor, and the solves after it.
  Refinement& refinement();

  // The time spent since the last call.
  double take_work();

  std::vector<SystemBlock> blocks;
  std::vector<Coupling> couplings;

 private:
  std::unique_ptr<Factorisation> cheapest_factor(double most, double uses, bool dense_only,
                                                 Kind& kind);

  Columns columns_;
  Kind kind_ = Kind::none;
  bool has_congruence_ = false;  // when it was planned
  std::unique_ptr<Factorisation> solver_;
  double work_ = 0;
  std::optional<std::size_t> factored_;  // a hash of what the factor was made from
};

}  // namespace psplit
