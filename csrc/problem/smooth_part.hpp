// The forward operator B of a block: the sum of its terms' gradients.
#pragma once

#include "problem/context.hpp"
#include "problem/point.hpp"

namespace psplit {

class SmoothPart {
 public:
  SmoothPart(const Problem& problem, const BlockSpec& spec, Index size, Context& context);

  bool empty() const { return terms_.empty(); }
  const Indices& terms() const { return terms_; }
  double cost() const { return cost_ - (quantised_ ? quantised_->saving : 0); }
  bool all(bool Traits::* trait) const;

  // b = B x: one forward evaluation.
  void evaluate(In x, Out b);

  // For a method that will evaluate no more.
  void free_buffers() { curved_.clear(), linear_.clear(), offset_ = Vec(), point_ = Vec(); }

  // The value at, and the graph points of, the last evaluation.
  double value() const;
  void report(Point& point) const;

  // The diagonal of a bound on the Hessian; false if some term does not know its own.
  bool curvature_bound(Out h) const;

  // A lower bound on the Lipschitz constant, from Lanczos steps on the known curvature.
  double lipschitz(Index steps) const;

  // The matrix of the quadratic that takes most of the time, if one does.
  MapPtr dominant_matrix() const;
  // Until make_exact(), that term's gradient is its last one, plus the product of `copy` with the
  // move since then.
  void use_quantised(const LinearMap& copy);
  void make_exact() { quantised_ = nullptr; }

  struct Request {
    SmoothPart* smooth = nullptr;
    In x;
  };

  // Evaluates each part at its point, with one pass over each large matrix that they share.
  // The next evaluate() of each part returns that result.
  static void evaluate_together(std::span<const Request> requests);

 private:
  struct SmoothTerm {
    Index term;
    const Operator* op;
    MapPtr map;
    Vec argument, gradient;
  };
  struct Anchor {
    const SmoothTerm* own;
    const LinearMap* copy;
    Vec argument, gradient, move;
    double saving;
  };

  const SmoothTerm* dominant_term() const;
  bool is_quantised(const SmoothTerm& own) const { return quantised_ && quantised_->own == &own; }
  In move_from_anchor();

  const Problem& problem_;
  Context& context_;
  Index size_;
  Indices terms_;
  std::vector<SmoothTerm> curved_;
  std::vector<SmoothTerm> linear_;  // folded into offset_
  Vec offset_, point_, supplied_;
  std::unique_ptr<Anchor> anchor_;
  Anchor* quantised_ = nullptr;  // the anchor, while it is in use
  bool is_supplied_ = false;
  double cost_ = 0;
};

// A method that can tell its next forward evaluation beforehand, so that one pass over a matrix
// serves several solves.
class Lockstep {
 public:
  virtual SmoothPart::Request next_evaluation() = 0;

 protected:
  ~Lockstep() = default;
};

}  // namespace psplit
