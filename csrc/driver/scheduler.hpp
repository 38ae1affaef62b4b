// Runs one method at a time from a table, and moves on by one rule: to the cheapest later row, when
// that is expected to finish for less, and at the latest once its price has been spent.
#pragma once

#include <bitset>

#include "methods/method.hpp"
#include "methods/plateau.hpp"

namespace psplit {

// A row of the table. The first must apply to every problem.
struct Route {
  enum class Kind { first_order, reduction, second_order };

  std::string_view name;
  // The work that it expects to finish for, from sizes alone; infinite where it does not apply.
  std::function<double(const Task&)> price;
  std::function<Offer(const Task&, const Handoff&)> offer;
  Kind kind = Kind::first_order;
};

class Scheduler final : public Method {
 public:
  // Gives the best point that any check has seen, if there has been one.
  using Best = std::function<std::optional<Start>()>;

  // A start that names a method makes the first-order rows before it dearer.
  Scheduler(std::span<const Route> table, const Task& task, const Start& start, Best best = {});

  // A step that is stuck is followed by another method's. One that is not finite is the last.
  Progress step(double target) override;

  std::string_view name() const override { return method_->name(); }
  void current(Out x) override;
  void report(Point& point) override { method_->report(point); }
  void save(State& state) const override;
  double steps(Out rho) const override;

 private:
  // How the running method has fared.
  struct Run {
    double spent = 0, next_review = 0;
    double least = kInf;                   // residual since the last review
    double reviewed = 1, reviewed_at = 0;  // the same before it, and what had been spent then
    Plateau plateau{kLeastGain};
    bool is_stuck = false, can_go_on = true, gives_way = false;
  };
  static constexpr double kLeastGain = 0.5;
  using Rows = std::bitset<32>;

  Progress step_method(double target);
  void review(double target);
  void plan_review();
  void recover(bool has_diverged);
  bool move_on(Index first_row, double worth, const std::function<Start()>& find_start);
  Index cheapest(Index first_row, Rows passed) const;
  double price_of(Index row) const { return row < 0 ? kInf : prices_[row]; }
  Start own_point();
  void keep_steps();

  std::span<const Route> table_;
  Task task_;
  const Start& start_;
  Best best_;
  Vec prices_, steps_;
  Index row_ = -1;
  MethodPtr method_;
  Run run_;
  double spent_ = 0;  // by all methods
};

}  // namespace psplit
