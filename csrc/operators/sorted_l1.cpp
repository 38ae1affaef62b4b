// sum_k w_k |v|_(k), with the magnitudes and the weights both in descending order.
#include <numeric>

#include "kernels/levels.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

void order_by_size(In v, std::span<Index> order) {
  std::iota(order.begin(), order.end(), 0);
  std::ranges::sort(order, {}, [=](Index j) { return std::pair{-std::abs(v[j]), j}; });
}

class SortedL1 final : public OperatorWith<Sparsifying, ProxJacobian, Restrictable, Conjugable> {
 public:
  explicit SortedL1(Param weight)
      : OperatorWith({.nonnegative = true}), weight_(std::move(weight)) {
    fix_sizes(weight_);
  }

  double value(In v) const override {
    if (!all_finite(v)) return kInf;
    const ScratchOf<Index> order(length(v));
    order_by_size(v, order);
    double total = 0;
    for (Index k = 0; k < length(v); ++k) total += weight_[k] * std::abs(v[order[k]]);
    return total;
  }

  // The shrunken magnitudes must keep their order, and stay above zero.
  void prox(In t, Step step, Out x) const override {
    if (!all_finite(t)) return copy(t, x);
    const ScratchOf<Index> order(length(t));
    const Scratch negated(length(t));
    order_by_size(t, order);
    for (Index k = 0; k < length(t); ++k) negated[k] = step[0] * weight_[k] - std::abs(t[order[k]]);
    pool_rising(negated, kOnes);
    for (Index k = 0; k < length(t); ++k)
      x[order[k]] = negated[k] < 0 ? std::copysign(negated[k], t[order[k]]) : 0;
  }

  double cost(Index n) const override { return 200 * static_cast<double>(n); }

  // Each cluster of equal magnitudes moves as one.
  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    fill(W.diagonal, 0);
    if (!all_finite(x)) return;
    const ScratchOf<Index> order(length(x));
    order_by_size(x, order);
    for (Index begin = 0, end = 1; begin < length(x); begin = end++) {
      const double size = std::abs(x[order[begin]]);
      while (end < length(x) && std::abs(x[order[end]]) == size) ++end;
      if (size > 0 && end - begin == 1) continue;
      for (const Index j : order.subspan(begin, end - begin)) {
        W.diagonal[j] = 1 / step[0];
        if (size > 0) W.downdates.add(j, x[j] / size);
      }
      if (size > 0) W.downdates.end_row();
    }
  }

  // Coordinates at zero take the last weights.
  OperatorPtr restricted(const Indices& keep) const override {
    Indices first(keep.size());
    std::iota(first.begin(), first.end(), 0);
    return std::make_shared<SortedL1>(weight_.pick(first));
  }

  // No k entries may add up to more than the first k weights.
  void to_dual_domain(Out y) const override {
    if (!all_finite(y)) return;
    const ScratchOf<Index> order(length(y));
    order_by_size(y, order);
    double used = 0, allowed = 0, factor = 1;
    for (Index k = 0; k < length(y); ++k) {
      used += std::abs(y[order[k]]);
      allowed += weight_[k];
      if (factor * used > allowed) factor = allowed / used;
    }
    scale(factor, y);
  }

  double minorant(In y, In v) const override { return dot(y, v); }

 private:
  Param weight_;
};

const bool sorted_l1_registered = Operators::add(
    "sorted_l1",
    [](const Arguments& a) -> OperatorPtr { return std::make_shared<SortedL1>(a.param(0)); });

}  // namespace
}  // namespace psplit
