#include "linalg/sparse/amd.hpp"

#include "kernels/interrupt.hpp"

namespace psplit::sparse_ldl {
namespace {

struct TooFull {};
thread_local double fronts = 0, fronts_allowed = kInf;
constexpr unsigned kPivotsPerPoll = 16;

}  // namespace
}  // namespace psplit::sparse_ldl

// On a graph with no small separators the search can take minutes, and Eigen offers no way to stop
// it. But it resets its marks twice a pivot, given the widest front so far, and so this overload
// sees it at work. With 64-bit marks, only the first call has anything to clear.
namespace Eigen::internal {
template <typename StorageIndex>
  requires std::same_as<StorageIndex, psplit::Index>
static StorageIndex cs_wclear(StorageIndex mark, StorageIndex front, StorageIndex* marks,
                              StorageIndex n) {
  using namespace psplit::sparse_ldl;
  thread_local unsigned calls = 0;
  if ((fronts += static_cast<double>(front) / 2) > fronts_allowed) throw TooFull{};
  if (++calls % kPivotsPerPoll == 0) psplit::poll_interrupt();
  for (StorageIndex k = 0; mark < 2 && k < n; ++k) marks[k] = marks[k] != 0;
  return std::max<StorageIndex>(mark, 2);
}
}  // namespace Eigen::internal

// Only integers are handled here, and Eigen's vector headers are slow to compile.
#define EIGEN_DONT_VECTORIZE
#define EIGEN_DONT_PARALLELIZE
#define EIGEN_MPL2_ONLY
#include <Eigen/OrderingMethods>

namespace psplit::sparse_ldl {

SearchedOrder minimum_degree_order(const SparseRows& lower, const std::vector<char>& last,
                                   double most_fronts) {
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
  fronts = 0, fronts_allowed = most_fronts;
  try {
    Eigen::AMDOrdering<Index>()(upper.selfadjointView<Eigen::Upper>(), found);
  } catch (const TooFull&) {
    return {{}, fronts};
  }

  Nodes order;
  order.reserve(n);
  for (Index k = 0; k < n; ++k) {
    if (!last[found.indices()[k]]) order.push_back(static_cast<Node>(found.indices()[k]));
  }
  for (Node i = 0; i < n; ++i) {
    if (last[i]) order.push_back(i);
  }
  return {std::move(order), fronts};
}

}  // namespace psplit::sparse_ldl
