// The optimality conditions, linearised at a solution.
//
// They are G_i x = prox_i(G_i x + s y_i) and sum G_i' y_i = 0. With W_i the derivative of
// (t - prox_i(t)) / s, a change of the duals obeys dy_i = W_i (G_i dx + s dy_i). A short step s
// makes sum G' W G nearly the system with the active constraints held, and refinement takes s out
// again.
#pragma once

#include "derivatives/free_system.hpp"
#include "problem/equilibration.hpp"

namespace psplit {

class Linearisation {
 public:
  // Reads a point, and returns how far it is from those conditions, relative to its size. The
  // problem must outlive the calls that follow. Every term must be differentiable.
  double read(const Problem& problem, In x, std::span<const Out> duals);

  // A Newton step from the point that was read. False if the system is not finite.
  bool improve(Out x, std::span<const Out> duals);

  // Finds dx and each dy with sum G' dy = load, where the graph of term i is moved by shifts[i],
  // which may be empty. The transposed system differs only for a monotone operator.
  bool solve(In load, std::span<const In> shifts, bool transposed, Out dx, std::span<const Out> dy,
             double accuracy = kAccuracy);

 private:
  static constexpr double kAccuracy = 1e-10;

  struct PerTerm {
    Param rows;      // the metric of its argument
    Vec p, y, miss;  // a point of its graph, and p - G x
    Vec anchor;      // dy, as the last round left it
  };
  // A coordinate that a bound or a kink holds, with the entry of the term that does.
  struct Held {
    Index term = -1, entry = 0;
  };

  void find_metrics(In x, std::span<const Out> duals);
  void linearise_term(Index i, bool transposed);
  void hold_coordinates(Index i);
  bool factor(bool transposed, double penalty);
  void solve_free(Out r);
  void accelerate(In load, std::span<const In> shifts, Out dx, std::span<const Out> dy);
  void find_duals(In load, std::span<const In> shifts, In dx, bool moves_on,
                  std::span<const Out> dy, Out r);

  const Problem* problem_ = nullptr;
  Param metric_;
  double omega_ = 1, step_ = 1;  // the size of the duals over that of x, and s
  std::vector<PerTerm> terms_;
  Vec residual_;  // -sum G' y
  std::vector<SystemBlock> blocks_;
  std::vector<Held> held_;
  Indices free_;
  Vec shift_;
  FreeSystem small_;
  std::unique_ptr<NormalSystem> large_;
  std::optional<bool> factored_;  // whether for the transposed system
};

}  // namespace psplit
