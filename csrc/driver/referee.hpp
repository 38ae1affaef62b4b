// When to judge a method's point, and when a point that keeps the promise is good enough.
#pragma once

#include "methods/method.hpp"
#include "stopping/verdict.hpp"

namespace psplit {

class Referee {
 public:
  Referee(const Scales& scales, Context& context);

  // The method's residual at which to look next.
  double target() const { return target_; }
  bool wants_a_look(Index k, const Progress& progress);

  enum class Call { go_on, slow, stalled, solved };
  Call look(Index k, const Progress& progress, Method& method);

  // Judges the point of a solve that ends for another reason, with work to spare or without.
  void last_look(Index k, Method& method, bool thorough, bool stalled);

  void drop_answer();

  bool has_judged(Index k) const { return judged_at_ == k; }

  In judged_x() const { return lent_ ? answer.x : point.x; }

  // Of the last look. The x and y of a large one may have moved to the answer.
  Point point;
  Verdict verdict;

  // The best point so far that keeps the promise; x is empty if there is none.
  struct Answer {
    Vec x;
    std::vector<Vec> y;
    Verdict verdict;
  } answer;

 private:
  bool costly() const;
  bool is_large() const;
  bool promise_is_enough() const;
  void judge_point(Method& method, Evidence evidence);
  double shortfall() const;
  double hopeful_gap() const;
  bool has_fair_duals() const;
  void weigh_history();
  bool is_finished(Index k, const Progress& progress, double shortfall);
  void schedule(Index k, const Progress& progress, double shortfall);
  void remember(Index k);

  // The violation that a narrow angle allows, below this objective.
  struct {
    double violation = kInf, objective = -kInf;
  } narrow_;
  bool estimates_refuted_ = false;

  const Scales& scales_;
  Context& context_;
  const double tol_;
  double target_, peak_ = 0;
  double next_repair_ = 0, accepted_work_ = 0, bonus_until_ = -1;
  double last_residual_ = kInf, best_ = kInf, halved_ = kInf, answer_shortfall_ = kInf;
  Index judged_at_ = -1, next_checkpoint_, earliest_look_ = 0, futile_looks_ = 0;
  Index best_at_ = 0, halved_at_ = 0, remembered_at_ = 0;
  Vec recent_, earlier_;
  bool brisk_ = false, repaired_ = false;
  bool lent_ = false;  // the answer holds the point's own x and y, until the next look
  bool was_costly_ = false, was_superlinear_ = false;
};

}  // namespace psplit
