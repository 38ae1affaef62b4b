// What the driver needs of a method.
#pragma once

#include <atomic>
#include <set>

#include "problem/problem.hpp"

namespace psplit {

enum class Status {
  solved,
  max_iter,
  time_limit,
  stopped,
  infeasible,
  unbounded,
  stalled,
  numerical_error
};

// Ends a solve with a status. "{}" in the reason stands for the names of the terms.
struct Breakdown {
  Status status;
  std::string reason;
  Indices terms;
};

// The options of a solve. psplit._options documents them and holds their defaults.
struct Settings {
  std::string method;
  double tol, time_limit;
  Index max_iter;
  int threads;
  bool history;
  double gamma;  // NaN leaves it to the method
  double delta, rho_max, relaxation;
  std::set<std::string, std::less<>> disable;

  bool uses(std::string_view part) const { return !disable.contains(part); }
};

// A candidate x and, for each term, a point (p, y) of its graph, with p near map x.
struct Point {
  Vec x;
  std::vector<Vec> p, y;

  explicit Point(const Problem& problem);
};

// The paper's p = (z, w_1 .. w_{n-1}), with each block's x and step. Any part may be missing.
struct State {
  Vec z;
  std::vector<Vec> w, x;
  Vec steps;
  double gamma = std::nan("");
};

struct Start {
  Vec x;  // empty for the origin
  State state;
};

// A cheap estimate of the relative residuals, which tells the driver when to look closely.
struct Progress {
  double primal = 0, dual = 0;
  bool provisional = false;  // these describe only a part of the problem
  bool exact = false;        // pi = 0
  bool superlinear = false;  // further digits are cheap

  double worst() const { return std::isnan(dual) ? dual : std::max(primal, dual); }
};

// Set-up that outlives a solve, for the next problem of a path.
using Keepsakes = std::map<std::string, std::any, std::less<>>;

struct Scaling;

// What the parts of one solve share.
struct Context {
  const Settings& settings;
  Keepsakes* keepsakes = nullptr;
  std::shared_ptr<const Scaling> scaling;  // of the whole problem, once some part has needed it
  std::atomic<Index> forward_evals = 0;
  double work = 0;  // in the unit of LinearMap::cost(); unlike time, the same on every run
  std::set<std::string_view> used;  // the parts of "auto" that have played a part
};

class SmoothPart;

class Method {
 public:
  virtual ~Method() = default;

  // One iteration. The driver will look closely once the residuals are below `target`.
  virtual Progress step(double target) = 0;

  virtual void current(Out x) = 0;
  virtual void report(Point& point) = 0;
  virtual void save(State& state) const = 0;

  // For the history: the step of each block, and gamma.
  virtual double steps(Out rho) const = 0;

  // The ratio of duals to points that the method works with, in Euclidean norms.
  virtual double stiffness() const = 0;

  // For advancing several solves together: the smooth part, and the point at which the next
  // step will evaluate it, if that can be told beforehand.
  struct Request {
    SmoothPart* smooth = nullptr;
    In x;
  };
  virtual Request upcoming() { return {}; }
};

using MethodFactory = std::unique_ptr<Method> (*)(const Problem&, const Start&, Context&);
bool register_method(const char* name, MethodFactory factory);
std::unique_ptr<Method> make_method(const Problem& problem, const Start& start, Context& context);

// The time of the bookkeeping in one iteration, beyond products and operators.
inline double overhead(Index n) { return 1500 + 16 * static_cast<double>(n); }

inline double given_or(double value, double otherwise) {
  return std::isnan(value) ? otherwise : value;
}

}  // namespace psplit
