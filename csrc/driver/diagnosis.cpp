#include "driver/diagnosis.hpp"

#include "driver/choose.hpp"
#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "stopping/evaluation.hpp"

namespace psplit {
namespace {

constexpr double kSearchTarget = 1e-14;  // certificates are checked to about rounding
constexpr Index kCheckSpacing = 10;      // first-order iterations, or those so far over this
constexpr double kNoRay = 1e-13;         // of the slopes: the steepest ray is zero but for rounding
// The relative error in the distance from which a proof is tried.
constexpr double kRipeSearch = 0.5;
constexpr double kLeastProofWork = 1e7;

// A search ends once its residual has not halved for this many iterations, beyond as many as it
// took.
constexpr Index kSearchPatience = 1000, kNewtonPatience = 60;

}  // namespace

// Runs "auto" on an auxiliary problem.
class Diagnosis::Search {
 public:
  Search(const Problem& problem, const Start& start, const std::function<bool()>& out_of_time)
      : point(problem),
        context_{settings_, std::make_shared<Scaling>(equilibrate(problem))},
        method_(choose_method(problem, start, context_)),
        scales_(problem, *context_.scaling),
        out_of_time_(out_of_time) {}

  // Goes on until found(), which sees `point`, or the effort is spent.
  bool run(Effort effort, const std::function<bool()>& found) {
    for (const Index end = k_ + effort.iterations;
         k_ < end && work() < effort.work && !ended_ && !out_of_time_(); poll_interrupt()) {
      try {
        const Progress progress = method_->step(kSearchTarget);
        if (progress.worst() < best_ / 2)
          best_ = progress.worst(), best_at_ = k_, newton_steps_ = 0;
        ended_ = ++k_ > 2 * best_at_ + kSearchPatience ||
                 (newton_steps_ += progress.superlinear) > kNewtonPatience ||
                 !std::isfinite(progress.worst());
        if (!progress.superlinear && k_ < next_check_) continue;
        next_check_ = k_ + std::max(kCheckSpacing, k_ / kCheckSpacing);
        method_->report(point);
      } catch (const Breakdown&) {
        ended_ = true;  // rounding has ended the search, which proves nothing by itself
        return false;
      }
      if (found()) return true;
    }
    return false;
  }

  const Scales& scales() const { return scales_; }
  double work() const { return context_.work; }

  Point point;

 private:
  const Settings settings_{
      .method = "auto", .tol = kSearchTarget, .gamma = std::nan(""), .relaxation = std::nan("")};
  Context context_;
  std::unique_ptr<Method> method_;

  const Scales scales_;
  const std::function<bool()>& out_of_time_;
  Index k_ = 0, next_check_ = 0, best_at_ = 0, newton_steps_ = 0;
  double best_ = kInf;
  bool ended_ = false;
};

Diagnosis::Diagnosis(const Scales& scales, double tol, std::function<bool()> out_of_time)
    : scales_(scales), tol_(tol), out_of_time_(std::move(out_of_time)) {}

Diagnosis::~Diagnosis() = default;

// The ways out of each set, from the point that is nearest to all, show which rows are at odds.
void Diagnosis::blame_rows(Point& point) const {
  for (Index i = 0; i < length(point.y); ++i) {
    const Term& term = scales_.problem.terms[i];
    if (!term.op->traits().constraint || !term.op->traits().separable) continue;
    const Scratch buffer(length(point.y[i]));
    const In a = image(term.map, nearest_->point.x, buffer);
    project_domain(*term.op, a, point.y[i]);
    each(
        length(a), [=, y = Out(point.y[i])](Index j, double d) { y[j] = (a[j] - y[j]) / d; },
        scales_.rows(i));
  }
}

bool Diagnosis::is_feasible(Point& point, Effort effort) {
  const Problem& problem = scales_.problem;
  if (feasible_ || problem.all(has_full_domain)) return true;
  if (!nearest_) {
    distances_ = distance_problem(scales_);
    nearest_ = std::make_unique<Search>(distances_->problem, Start{}, out_of_time_);
  }
  Indices at_odds;
  nearest_->run(effort, [&] {
    if ((feasible_ = worst_violation(scales_, nearest_->point.x, tol_) <= tol_)) return true;
    at_odds = prove_infeasible(*distances_, nearest_->scales(), nearest_->point,
                               std::max(kLeastProofWork, nearest_->work()), kRipeSearch);
    return !at_odds.empty();
  });
  if (!at_odds.empty()) blame_rows(point);
  if (!feasible_ && at_odds.empty()) {
    if (const std::optional<Point> guess = duals_as_distances(*distances_, point)) {
      at_odds = prove_infeasible(*distances_, nearest_->scales(), *guess,
                                 std::max(kLeastProofWork, nearest_->work()), kInf);
    }
  }
  if (!at_odds.empty()) throw Breakdown{Status::infeasible, "no point satisfies {}", at_odds};
  return feasible_;
}

// The drift of the iterates often is a ray already.
bool Diagnosis::has_ray(const Point& point, Effort effort) {
  Vec drift = point.x;
  if (!last_x_.empty()) add_scaled(-1, last_x_, drift);
  last_x_ = point.x;
  if (is_ray(scales_, point, drift) || is_ray(scales_, point, point.x)) return true;
  if (!std::exchange(ray_sought_, true) && (rays_ = ray_problem(scales_))) {
    steepest_ = std::make_unique<Search>(*rays_, Start{}, out_of_time_);
  }
  if (!steepest_) return false;
  bool found = false;
  const bool settled = steepest_->run(effort, [&] {
    const Evaluation at(steepest_->scales(), steepest_->point);
    return (found = is_ray(scales_, point, at.point.x)) || at.x_size <= kNoRay * at.y_size;
  });
  if (settled) steepest_.reset();
  return found;
}

void Diagnosis::examine(Point& point, const Verdict& verdict, Effort effort) {
  const Problem& problem = scales_.problem;
  if (!(verdict.violation <= tol_)) is_feasible(point, effort);
  if (verdict.lower_bound > -kInf || problem.all(&Traits::nonnegative) ||
      !problem.all(&Traits::has_value))
    return;
  if (!(ray_found_ = ray_found_ || has_ray(point, effort)) || !is_feasible(point, effort)) return;
  Indices falling;
  for (Index i = 0; i < length(problem.terms); ++i) {
    if (!problem.terms[i].op->traits().nonnegative) falling.push_back(i);
  }
  throw Breakdown{Status::unbounded, "{} can fall without limit", falling};
}

}  // namespace psplit
