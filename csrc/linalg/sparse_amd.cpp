#include "linalg/sparse_amd.hpp"

// Only integers are handled here, and Eigen's vector headers are slow to compile.
#define EIGEN_DONT_VECTORIZE
#define EIGEN_DONT_PARALLELIZE
#define EIGEN_MPL2_ONLY
#include <Eigen/OrderingMethods>

namespace psplit::sparse_ldl {

Nodes minimum_degree_order(const SparseRows& lower, const std::vector<char>& last) {
  const Index n = lower.rows();
  // With 32-bit indices, the sums of nodes that Eigen hashes overflow on large graphs.
  Eigen::SparseMatrix<char, Eigen::ColMajor, Index> upper(n, n);
  upper.reserve(lower.start[n]);
  for (Index i = 0; i < n; ++i) {
    upper.startVec(i);
    if (last[i]) continue;
    for (Index k = lower.start[i]; k < lower.start[i + 1]; ++k) {
      if (!last[lower.column[k]]) upper.insertBackByOuterInnerUnordered(i, lower.column[k]) = 1;
    }
  }
  upper.finalize();
  Eigen::AMDOrdering<Index>::PermutationType found;
  Eigen::AMDOrdering<Index>()(upper.selfadjointView<Eigen::Upper>(), found);

  Nodes order;
  order.reserve(n);
  for (Index k = 0; k < n; ++k) {
    if (!last[found.indices()[k]]) order.push_back(static_cast<Node>(found.indices()[k]));
  }
  for (Node i = 0; i < n; ++i) {
    if (last[i]) order.push_back(i);
  }
  return order;
}

}  // namespace psplit::sparse_ldl
