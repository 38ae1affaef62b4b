// What the scheduler needs of a method. A method can start from any point, and knows no other.
#pragma once

#include "problem/equilibration.hpp"

namespace psplit {

// A cheap estimate of the relative residuals, which tells the driver when to check.
struct Progress {
  double primal = 0, dual = 0;
  bool provisional = false;  // these describe only a part of the problem
  bool exact = false;        // pi = 0
  bool superlinear = false;  // the rate so far says nothing of the next steps
  bool has_gap = false;      // they include a duality gap, and so are what a check will find
  bool diverges = false;     // the iterates may be on their way along a certificate
  bool stuck = false;        // no further step can be taken
  bool gives_way = false;  // it has turned out not to suit the problem, with which nothing is wrong

  double worst() const { return std::isnan(dual) ? dual : std::max(primal, dual); }
};

class Method {
 public:
  virtual ~Method() = default;

  // The name in the literature of the iteration that made the last step.
  virtual std::string_view name() const = 0;

  // One iteration, whose cost is added to the context's work. A check will follow once the
  // residuals are below `target`.
  virtual Progress step(double target) = 0;

  // These need one step to have been taken. An interrupt may have cut the last one short before
  // current() and save().
  virtual void current(Out x) = 0;
  virtual void report(Point& point) = 0;
  virtual void save(State& state) const = 0;

  // For the history: writes the step of each block, and returns gamma. NaN where there is none.
  virtual double steps(Out rho) const {
    std::ranges::fill(rho, std::nan(""));
    return std::nan("");
  }
};

using MethodPtr = std::unique_ptr<Method>;

// A problem to solve, which may stand in for the user's.
struct Task {
  const Problem& problem;
  const Scaling& scaling;
  Context& context;
  double setup = 0;  // the work that making it has taken
};

// The passes over the terms that a splitting of several blocks is expected to take: a fit to the
// benchmarks. Constraints behind maps, with only a linear objective to steer by, take several times
// as many.
inline double first_order_passes(const Task& task) {
  const auto is_hard = [](const Term& term) {
    return term.op->traits().constraint && !is_direct(term);
  };
  const auto is_flat = [](const Operator& op) {
    return op.traits().constraint || op.traits().linear;
  };
  const bool flat = task.problem.all(is_flat) && std::ranges::any_of(task.problem.terms, is_hard);
  return (flat ? 150 : 36) * std::pow(static_cast<double>(task.problem.n), 0.25);
}

// Planning is paid for already, so an offer may be this many times dearer than was wanted.
inline constexpr double kOfferSlack = 1.5;

inline constexpr double kGoodGuess = 1e-3;

// What a method is told when it is asked to take over.
struct Handoff {
  const Start& start;
  double residual;  // at the start, if that is known; otherwise one
  double worth;     // the price up to which it is wanted

  // Whether the start tells which constraints and kinks are active.
  bool is_good_guess() const { return residual < kGoodGuess; }
};

// The work that it expects to finish for, now that it has seen the start and planned its steps.
struct Offer {
  double price = 0;
  std::function<MethodPtr()> accept;  // empty if it declines, as it may not from a later start
};

// The offer of a method that had to be made in order to be priced.
inline Offer offer_of(MethodPtr method, double price) {
  return {price,
          [held = std::make_shared<MethodPtr>(std::move(method))] { return std::move(*held); }};
}

}  // namespace psplit
