// A coordinate is either held at a kink or a bound, or free within one linear piece of its bend.
// Each pivot frees or holds one, and updates the Cholesky factor of the free ones. The count of
// pivots goes with the size of the support, and not with the conditioning.
#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/growing_cholesky.hpp"
#include "methods/proximal_newton/model.hpp"
#include "systems/gram.hpp"
#include "systems/sampling.hpp"

namespace psplit {
namespace {

constexpr Index kPivotsPerCoordinate = 10;  // a safeguard, since rounding can make them cycle
constexpr double kRoundedDescent = 1e-14;   // of the largest gradient: frees no coordinate

class Pivots final : public Model {
 public:
  Pivots(std::span<const SystemBlock> blocks, Index n)
      : n_(n), columns_(n), assembly_(blocks, columns_), H_(n * n), gradient_(n), factor_(n) {}

  double minimise(const Terms& terms, double, Out next) override {
    work_ = 0;
    assemble(terms);
    copy(terms.x, next);
    copy(terms.gradient, gradient_);
    free_.clear();
    factor_.clear();
    held_.assign(n_, true);
    double size = 0;
    for (Index j = 0; j < n_; ++j) {
      size = greater(size, std::abs(gradient_[j]) / std::sqrt(H_[j * (n_ + 1)]));
      const PiecewiseTerm& own_term = terms.piecewise[j];
      if (own_term.slope_below(next[j]) == own_term.slope_above(next[j]))
        release(j, own_term, next[j], true);
    }
    for (Index pivot = 0; pivot < kPivotsPerCoordinate * n_; ++pivot) {
      if (!descend(next)) continue;
      find_gradient(terms, next);
      if (!release_best(terms.piecewise, next, kRoundedDescent * size)) break;
      poll_interrupt();
    }
    return work_;
  }

 private:
  struct Free {
    Index at;
    double slope, low, high;  // of its piece
    double gradient;          // of the model, with that slope
  };

  void assemble(const Terms& terms) {
    fill(H_, 0);
    for (Index i = 0; i < length(terms.blocks); ++i) {
      const SystemBlock& block = terms.blocks[i];
      if (block.matrix) add_matrix(block, columns_, H_);
      if (block.W.diagonal.empty()) continue;
      add_gram(terms.blocks, i, columns_, assembly_, H_);
      work_ += gram_price(terms.blocks, i, columns_, assembly_);
    }
    for (Index j = 0; j < n_; ++j) {
      H_[j * (n_ + 1)] += terms.shift[j];
      for (Index l = 0; l < j; ++l) H_[j * n_ + l] = H_[l * n_ + j];
    }
  }

  void release(Index j, const PiecewiseTerm& own_term, double x, bool upwards) {
    const bool kinked = own_term.weight > 0,
               above = upwards ? x >= own_term.center : x > own_term.center;
    const double slope = above ? own_term.weight : -own_term.weight;
    const Scratch line(length(free_));
    for (Index k = 0; k < length(free_); ++k) line[k] = H_[j * n_ + free_[k].at];
    factor_.append(line, H_[j * (n_ + 1)]);
    free_.push_back({j, slope,
                     kinked && above ? greater(own_term.lower, own_term.center) : own_term.lower,
                     kinked && !above ? lesser(own_term.upper, own_term.center) : own_term.upper,
                     gradient_[j] + slope});
    held_[j] = false;
    work_ += square(static_cast<double>(free_.size()));
  }

  // Goes to the optimum of the free coordinates, or holds the first that is stopped on the way.
  bool descend(Out x) {
    const Index count = length(free_);
    const Scratch way(count);
    for (Index k = 0; k < count; ++k) way[k] = -free_[k].gradient;
    factor_.solve(way);
    work_ += 2 * square(static_cast<double>(count));
    const auto edge = [&](Index k) { return way[k] > 0 ? free_[k].high : free_[k].low; };
    double share = 1;
    Index stopped = -1;
    for (Index k = 0; k < count; ++k) {
      const double room = edge(k) - x[free_[k].at];
      if (std::abs(room) < share * std::abs(way[k])) share = room / way[k], stopped = k;
    }
    for (Index k = 0; k < count; ++k) {
      Free& free = free_[k];
      x[free.at] = k == stopped ? edge(k) : clip(x[free.at] + share * way[k], free.low, free.high);
      free.gradient *= 1 - share;
    }
    if (stopped < 0) return true;
    // One that is stopped as soon as it is freed was freed by rounding, and would be again.
    held_[free_[stopped].at] = share > 0 || stopped + 1 < count;
    free_.erase(free_.begin() + stopped);
    factor_.remove(stopped);
    return false;
  }

  void find_gradient(const Terms& terms, In x) {
    const Scratch move(n_);
    each(n_, [=, out = move.view(), from = terms.x](Index j) { out[j] = x[j] - from[j]; });
    multiply_transposed(Dense{H_.data(), false, n_, n_, n_}, move, gradient_);
    add_scaled(1, terms.gradient, gradient_);
    for (Free& free : free_) free.gradient = gradient_[free.at] + free.slope;
    work_ += static_cast<double>(n_ * (count_nonzero(move) + 20));
  }

  bool release_best(std::span<const PiecewiseTerm> piecewise, In x, double least) {
    Index best = -1;
    double most = square(least), descent = 0;
    for (Index j = 0; j < n_; ++j) {
      const double rest = gradient_[j] + piecewise[j].subgradient(x[j], gradient_[j]);
      if (held_[j] && square(rest) > most * H_[j * (n_ + 1)])
        best = j, most = square(rest) / H_[j * (n_ + 1)], descent = -rest;
    }
    if (best >= 0) release(best, piecewise[best], x[best], descent > 0);
    return best >= 0;
  }

  Index n_;
  Columns columns_;
  Assembly assembly_;
  Vec H_, gradient_;
  GrowingCholesky factor_;
  std::vector<Free> free_;
  std::vector<char> held_;  // and may be freed
  double work_ = 0;
};

}  // namespace

std::unique_ptr<Model> make_pivots(std::span<const SystemBlock> blocks, Index n, double most) {
  const auto is_listed = [](const SystemBlock& a) { return !a.matrix || has_dense_matrix(a); };
  const double hessian = NormalSystem::least_cost(blocks, Columns(n)) * least_sample(blocks);
  // At the worst every coordinate is freed in turn.
  const double pivoting = std::pow(static_cast<double>(n), 3);
  if (!std::ranges::all_of(blocks, is_listed) || hessian + pivoting > most) return nullptr;
  return std::make_unique<Pivots>(blocks, n);
}

}  // namespace psplit
