#include "linalg/ordering.hpp"

#include <algorithm>
#include <cmath>
#include <queue>
#include <utility>

#include "kernels/interrupt.hpp"

namespace psplit {
namespace {

// The graph during elimination. An eliminated node stands for the clique of its neighbours, so
// fill is never stored (Amestoy, Davis and Duff's quotient graph and degree bound).
class QuotientGraph {
 public:
  explicit QuotientGraph(const SparseRows& lower)
      : neighbours_(lower.rows()),
        cliques_(lower.rows()),
        degree_(lower.rows()),
        outside_(lower.rows()),
        seen_(lower.rows(), -1),
        state_(lower.rows(), State::live) {
    for (Index i = 0; i < lower.rows(); ++i) {
      for (Index k = lower.start[i]; k < lower.start[i + 1]; ++k) {
        const Index j = lower.column[k];
        if (j == i) continue;
        neighbours_[i].push_back(j);
        neighbours_[j].push_back(i);
      }
    }
    set_aside_dense_nodes();
    for (Index i = 0; i < lower.rows(); ++i) {
      if (state_[i] == State::live) enqueue(i, length(neighbours_[i]));
    }
  }

  const Indices& dense_nodes() const { return dense_; }

  // The live node of least degree, or -1.
  Index next() {
    while (!queue_.empty()) {
      const auto [degree, node] = queue_.top();
      queue_.pop();
      if (state_[node] == State::live && degree_[node] == degree) return node;
    }
    return -1;
  }

  // Returns the neighbours that the pivot had.
  const Indices& eliminate(Index pivot) {
    const Indices& members = form_clique(pivot);
    for (const Index i : members) {
      std::erase_if(cliques_[i], [&](Index c) { return state_[c] == State::gone; });
      for (const Index c : cliques_[i]) {
        if (std::exchange(seen_[c], pivot) != pivot) outside_[c] = length(neighbours_[c]);
        --outside_[c];
      }
    }
    for (const Index i : members) {
      std::erase_if(neighbours_[i], [&](Index j) { return seen_[j] == pivot; });
      Index degree = length(neighbours_[i]) + length(members) - 1;
      for (const Index c : cliques_[i]) {
        degree += outside_[c];
        if (outside_[c] == 0) state_[c] = State::gone;  // contained in the new clique
      }
      cliques_[i].push_back(pivot);
      enqueue(i, std::min(degree, degree_[i] + length(members) - 1));
    }
    return members;
  }

 private:
  enum class State : char { live, clique, gone };

  // They would be eliminated last anyway, and updating them takes quadratic time.
  void set_aside_dense_nodes() {
    const double limit = 16 + 5 * std::sqrt(static_cast<double>(state_.size()));
    for (Index i = 0; i < length(state_); ++i) {
      if (static_cast<double>(neighbours_[i].size()) <= limit) continue;
      state_[i] = State::gone;
      dense_.push_back(i);
    }
    std::ranges::stable_sort(dense_, {}, [&](Index i) { return neighbours_[i].size(); });
    for (Indices& list : neighbours_) {
      std::erase_if(list, [&](Index j) { return state_[j] == State::gone; });
    }
  }

  const Indices& form_clique(Index pivot) {
    Indices members;
    seen_[pivot] = pivot;
    const auto take = [&](const Indices& nodes) {
      for (const Index j : nodes) {
        if (state_[j] == State::live && std::exchange(seen_[j], pivot) != pivot)
          members.push_back(j);
      }
    };
    take(neighbours_[pivot]);
    for (const Index c : cliques_[pivot]) {
      if (std::exchange(state_[c], State::gone) == State::clique) take(neighbours_[c]);
    }
    state_[pivot] = State::clique;
    return neighbours_[pivot] = std::move(members);
  }

  void enqueue(Index node, Index degree) { queue_.emplace(degree_[node] = degree, node); }

  using Entry = std::pair<Index, Index>;
  std::vector<Indices> neighbours_;  // for a clique, its members
  std::vector<Indices> cliques_;
  Indices degree_, outside_, seen_, dense_;
  std::vector<State> state_;
  std::priority_queue<Entry, std::vector<Entry>, std::greater<>> queue_;
};

}  // namespace

std::optional<Ordering> minimum_degree(const SparseRows& lower, double flop_limit) {
  QuotientGraph graph(lower);
  const Indices& dense = graph.dense_nodes();
  Ordering result{{}, std::pow(static_cast<double>(dense.size()), 3) / 3};
  Index left = lower.rows() - length(dense);
  for (Index pivot; result.flops <= flop_limit && (pivot = graph.next()) >= 0;) {
    const Indices& members = graph.eliminate(pivot);
    result.order.push_back(pivot);
    const auto column = static_cast<double>(members.size() + dense.size());
    result.flops += square(column);
    if (length(members) == --left) {  // the rest is one clique
      result.order.insert(result.order.end(), members.begin(), members.end());
      result.flops += square(column) * static_cast<double>(left) / 3;
      break;
    }
    if (left % 256 == 0) poll_interrupt();
  }
  if (result.flops > flop_limit) return std::nullopt;
  result.order.insert(result.order.end(), dense.begin(), dense.end());
  return result;
}

}  // namespace psplit
