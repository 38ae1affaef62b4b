// The system (sum_i G_i' W_i G_i + diag(shift)) d = r behind graph form, Newton steps and proofs,
// seen as a balance of forces: a move d adds W_i (G_i d - offset_i) to the pull of each addend, and
// is such that all of them cancel.
#pragma once

#include "linalg/krylov.hpp"
#include "problem/problem.hpp"

namespace psplit {

struct Addend {
  Addend(MapPtr G, Index n) : map(std::move(G)), rows(map ? map->rows() : n) {}
  // With the W of the term, if that is a matrix or zero.
  Addend(const Term& term, Index n);

  MapPtr map;
  Index rows;

  // W is factor * matrix, or else `product`, or else as given. Beside a product, the diagonal
  // is a guess for preconditioning.
  bool idle = false;  // W is zero
  MapPtr matrix;
  double factor = 1;
  Product product;
  Curvature W;

  Vec pull, offset;  // either may be empty
  Vec image, force;  // G d, and what it adds to the pull

  void apply(In v, Out bent) const;
  // Whether G' W G is diagonal, as long as W is.
  bool is_diagonal() const { return idle || (!matrix && (!map || selection_of(map))); }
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

class Factorisation;

class NormalSystem {
 public:
  enum class Kind { none, diagonal, dense, sparse, iterative };

  NormalSystem(std::vector<Addend> addends, Columns columns);
  ~NormalSystem();

  // A floor under the time to list the entries and factor once, from the sizes of the maps alone.
  static double least_cost(std::span<const Addend> addends, const Columns& columns);
  // Of listing and ordering a sparse system, which planning may spend to no avail.
  static double setup_cost(std::span<const Addend> addends, const Columns& columns);

  // The shape of the array on which every addend is nearly a convolution, if there is one.
  static const Indices* grid_of(std::span<const Addend> addends);

  // Picks the cheaper factorisation for curvatures of the present pattern, unless both cost more
  // than `most` or need too much memory. Returns the time of one.
  // The cost of setting it up is shared among `uses`.
  double plan(double most, double uses, bool dense_only = false);
  // Solves by products instead. `symmetric` says whether every W is.
  void plan_iterative(KrylovEffort effort, bool symmetric);
  // For symmetric curvatures that change slowly: products, preconditioned by a factor that is made,
  // and renewed, each time that they have cost as much as it does.
  void plan_recycled(KrylovEffort effort);
  // For many solves with symmetric curvatures that stay diagonal, where later ones correct the
  // earlier: the cheapest exact way within `most`, and otherwise products.
  void plan_repeated(double most, KrylovEffort effort);
  Kind kind() const { return kind_; }

  // A sparse factorisation needs a positive shift. False if the matrix is not finite.
  bool factor(In shift);
  bool whitened() const;
  // A sparse factor has no pivoting, so too small a shift or too large a W can ruin it.
  bool lost_pivots() const;

  // Finds d, and each image and force, so that sum G'(pull + force) + shift d + extra = 0.
  void balance(In extra, Out d);

  // Whether later solves are refined, where the factorisation would do that.
  void set_refining(bool refines);

  // The time spent since the last call.
  double take_work();

  std::vector<Addend> addends;

 private:
  std::unique_ptr<Factorisation> cheapest_factor(double most, double uses, bool dense_only,
                                                 Kind& kind);

  Columns columns_;
  Kind kind_ = Kind::none;
  std::unique_ptr<Factorisation> solver_;
  double work_ = 0;
};

}  // namespace psplit
