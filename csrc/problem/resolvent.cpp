#include "problem/resolvent.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

class Identity final : public Resolvent {
 public:
  void apply(In t, Step, Out x) override { copy(t, x); }
  void report(In, Step, In, Point&) override {}
};

class Single final : public Resolvent {
 public:
  Single(const Problem& problem, Index term) : op_(*problem.terms[term].op), term_(term) {}

  void apply(In t, Step step, Out x) override { op_.prox(t, step, x); }

  void report(In t, Step step, In x, Point& point) override {
    const auto split = [=, rho = step.rho, p = Out(point.p[term_]), y = Out(point.y[term_])](
                           Index j, double d) {
      p[j] = x[j];
      y[j] = (t[j] - x[j]) / (rho * d);
    };
    each(length(t), split, step.metric);
  }

 private:
  const Operator& op_;
  Index term_;
};

// Valid where the second prox never takes away a subgradient of the first function: it scales
// groups after a soft threshold, or is one monotone map of each entry after total variation.
class Chain final : public Resolvent {
 public:
  Chain(const Problem& problem, const Recipe& recipe, Index size)
      : first_(make_resolvent(problem, recipe.parts[0], size)),
        second_(make_resolvent(problem, recipe.parts[1], size)),
        first_terms_(terms_of(recipe.parts[0])) {
    // Under uneven steps, a threshold would reorder neighbours.
    const Operator& head = *problem.terms[first_terms_.at(0)].op;
    diagonal_steps = head.traits().separable;
  }

  void apply(In t, Step step, Out x) override {
    const Scratch middle(length(t));
    first_->apply(t, step, middle);
    second_->apply(middle, step, x);
  }

  void report(In t, Step step, In x, Point& point) override {
    const Scratch middle(length(t));
    first_->apply(t, step, middle);
    first_->report(t, step, middle, point);
    second_->report(middle, step, x, point);
    for (const Index i : first_terms_) copy(x, point.p[i]);
  }

 private:
  std::unique_ptr<Resolvent> first_, second_;
  Indices first_terms_;
};

class Slices final : public Resolvent {
 public:
  Slices(const Problem& problem, const Indices& terms) {
    for (const Index i : terms) {
      const Indices& at = *selection_of(problem.terms[i].map);
      slices_.push_back({Single(problem, i), at, Param(Vec(at.size()))});
    }
  }

  void apply(In t, Step step, Out x) override {
    copy(t, x);
    for (Slice& slice : slices_) {
      const Scratch own_t(length(slice.at)), own_x(length(slice.at));
      gather(t, slice.at, own_t);
      slice.prox.apply(own_t, slice.step(step), own_x);
      scatter(own_x, slice.at, x);
    }
  }

  void report(In t, Step step, In x, Point& point) override {
    for (Slice& slice : slices_) {
      const Scratch own_t(length(slice.at)), own_x(length(slice.at));
      gather(t, slice.at, own_t);
      gather(x, slice.at, own_x);
      slice.prox.report(own_t, slice.step(step), own_x, point);
    }
  }

 private:
  struct Slice {
    Single prox;
    const Indices& at;
    Param metric;

    Step step(Step whole) {
      if (whole.metric.uniform()) return whole;
      for (Index k = 0; k < length(at); ++k) metric.storage()[k] = whole.metric[at[k]];
      return {whole.rho, metric};
    }
  };
  std::vector<Slice> slices_;
};

std::unique_ptr<Resolvent> construct(const Problem& problem, const Recipe& recipe, Index size) {
  switch (recipe.kind) {
    case Recipe::Kind::single: return std::make_unique<Single>(problem, recipe.terms[0]);
    case Recipe::Kind::bounds_and_rows: return make_bounds_and_rows(problem, recipe.terms, size);
    case Recipe::Kind::chain: return std::make_unique<Chain>(problem, recipe, size);
    case Recipe::Kind::slices: return std::make_unique<Slices>(problem, recipe.terms);
    default: return std::make_unique<Identity>();
  }
}

}  // namespace

std::unique_ptr<Resolvent> make_resolvent(const Problem& problem, const Recipe& recipe,
                                          Index size) {
  auto resolvent = construct(problem, recipe, size);
  for (const Index i : terms_of(recipe)) {
    const Term& term = problem.terms[i];
    resolvent->diagonal_steps &= term.op->traits().diagonal_steps;
    resolvent->cost += term.op->cost(problem.size_of(term));
  }
  return resolvent;
}

}  // namespace psplit
