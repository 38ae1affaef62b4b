// The linear system of a Newton step: (sum_i G_i' W_i G_i + diag(shift)) d = r.
#pragma once

#include "linalg/ldl.hpp"
#include "linalg/ordering.hpp"
#include "problem/problem.hpp"

namespace psplit {

class NewtonSystem {
 public:
  // The time to list the entries of every matrix, which comes before anything else.
  static double setup_cost(const Problem& problem);

  // A floor under the time of one factorisation, from the dense matrices alone.
  static double least_cost(const Problem& problem);

  explicit NewtonSystem(const Problem& problem);

  // Whether this was made for the same matrices, so that it and its factor can serve again.
  bool serves(const Problem& problem) const;

  // Chooses between a dense and a sparse factorisation for curvatures of this pattern, and
  // returns the time of one: infinite if neither is affordable.
  double plan(const std::vector<Curvature>& W);

  // Keeps the last factor if nothing has changed. False if rounding made the matrix indefinite.
  bool factor(const std::vector<Curvature>& W, In shift);
  void solve(Out r) const;

  // The time of the last call of factor().
  double last_cost() const { return last_cost_; }

 private:
  struct Part {
    MapPtr map, matrix;
    double factor;
    SparseRows G;  // unused for the identity
  };

  void add_constant_hessian(const Part& part);
  void list_rows(const std::vector<Curvature>& W);
  void list_rows(const Part& part, const Curvature& W);
  void add_combination(const Part& part, const SparseRows& vectors, Index k, In weights);
  void assemble_sparse(In shift);
  bool factor_sparse(In shift);
  bool factor_dense(In shift);

  Index n_;
  std::vector<Part> parts_;
  SparseRows constant_;  // the lower triangle of the Hessians that are given as matrices

  // The rest of the matrix is sum_k weight_k row_k row_k', minimised over one extra variable for
  // each slide. A negative weight marks the row that the dense form subtracts for a slide.
  SparseRows rows_;
  Vec weights_, diagonal_;
  Index slides_ = 0;

  bool dense_ = true;
  Vec dense_factor_;
  SparseRows kkt_;
  Indices ordered_pattern_;
  std::optional<Ordering> ordering_;
  SparseLdl ldl_;

  std::vector<Curvature> factored_;
  Vec factored_shift_, accumulator_;
  Indices touched_;
  double last_cost_ = 0;
};

}  // namespace psplit
