#include "driver/certificate_search.hpp"

#include "driver/check_schedule.hpp"
#include "driver/routes.hpp"
#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "stopping/evaluation.hpp"

namespace psplit {
namespace {

constexpr double kSearchTarget = 1e-14;  // certificates are checked to about rounding
constexpr Index kCheckSpacing = 10;      // first-order iterations, or those so far over this
constexpr double kPassesOfSearchCheck = 4;
constexpr double kNoRay = 1e-13;  // of the slopes: the steepest ray is zero but for rounding
// The relative error in the distance from which a proof is tried.
constexpr double kRipeSearch = 0.5;
constexpr double kLeastProofWork = 1e7;

// A point is a near miss if no other could be off by less than this share as much.
constexpr double kUnavoidable = 1e-2;

// A run is not begun for less than this many passes, nor this share of what has been spent.
constexpr double kLeastRunPasses = 40;
constexpr double kLeastRunShare = 0.5;

// A search ends once its residual has not halved for this long.
constexpr Patience kSearchPatience{2, 1000};

}  // namespace

// Runs "auto" on an auxiliary problem.
class CertificateSearch::Search {
 public:
  Search(const Problem& problem, ScalingPtr scaling, const Settings& settings)
      : point(problem),
        context_{settings, workspace_, std::move(scaling)},
        scales_(problem, *context_.scaling) {}

  // Goes on until found(), which sees `point`, or the effort is spent.
  bool run(double effort, const std::function<bool()>& found) try {
    context_.work_limit = work() + effort;
    if (!method_) method_ = make_method(scales_.problem, start_, context_);
    for (; work() < context_.work_limit && !ended_; poll_interrupt()) {
      const Progress progress = method_->step(kSearchTarget);
      halvings_.note(++k_, progress.worst());
      ended_ = halvings_.outlasts(kSearchPatience) || !std::isfinite(progress.worst());
      if (!progress.superlinear && k_ < next_check_) continue;
      next_check_ = k_ + std::max(kCheckSpacing, k_ / kCheckSpacing);
      method_->report(point);
      context_.work += kPassesOfSearchCheck * pass_cost(scales_.problem);
      if (found()) return true;
    }
    return false;
  } catch (const Breakdown& breakdown) {
    if (breakdown.status == Status::infeasible) throw;
    ended_ = true;  // rounding has ended the search, which proves nothing by itself
    return false;
  }

  const Scales& scales() const { return scales_; }
  double work() const { return context_.work; }

  Point point;

 private:
  Workspace workspace_;
  Context context_;
  const Scales scales_;
  const Start start_;
  MethodPtr method_;
  Plateau halvings_{0.5};
  Index k_ = 0, next_check_ = 0;
  bool ended_ = false;
};

CertificateSearch::CertificateSearch(const Scales& scales, const Settings& settings)
    : scales_(scales),
      tol_(settings.tol),
      settings_{.method = "auto",
                .tol = kSearchTarget,
                .gamma = std::nan(""),
                .relaxation = std::nan(""),
                .disable = settings.disable} {}

CertificateSearch::~CertificateSearch() = default;

bool CertificateSearch::go_on(Search& search, const std::function<bool()>& found) {
  const double before = search.work();
  const bool has_found = search.run(left_, found);
  spent_ += search.work() - before;
  return has_found;
}

const Scales& CertificateSearch::distances() {
  if (!distances_) {
    distances_ = distance_problem(scales_);
    distance_scaling_ = std::make_shared<Scaling>(equilibrate(distances_->problem));
    distance_scales_.emplace(distances_->problem, *distance_scaling_);
  }
  return *distance_scales_;
}

// `proof` is a point of the distance problem. If its duals are Farkas's, they become the point's.
void CertificateSearch::test_infeasible(const Point& proof, double effort, double ripe,
                                        Point& point) {
  std::vector<Vec> duals;
  const double tolerance = kPromisedViolation * tol_,
               miss = violation_of_near_miss(scales_, proof.x);
  const bool is_near = miss <= tolerance / 2 && !distances_->problem.any(&Traits::opaque);
  const double tol = is_near ? greater(kUnavoidable * miss, kAngle) / kPromisedViolation : tol_;
  const Indices at_odds = prove_infeasible(*distances_, distances(), proof,
                                           {.tol = tol, .effort = effort, .ripe = ripe}, duals);
  if (at_odds.empty()) return;
  if (is_near && !are_farkas_duals(*distances_, tolerance, duals)) throw NearMiss{proof.x};
  for (Vec& y : point.y) fill(y, 0);
  for (Index i = 0; i < length(duals); ++i) point.y[distances_->sources[i]] = std::move(duals[i]);
  throw Breakdown{Status::infeasible, "no point satisfies {}", at_odds};
}

// The duals of a solve run off along a certificate, if there is one.
void CertificateSearch::test_duals(Point& point, double effort) {
  distances();
  const auto proof = duals_as_distances(*distances_, point);
  if (proof) test_infeasible(*proof, effort, kInf, point);
}

bool CertificateSearch::is_feasible(Point& point, double tol) {
  if (feasible_ || scales_.problem.all(has_full_domain)) return true;
  const Problem& problem = distances().problem;
  if (!nearest_) nearest_ = std::make_unique<Search>(problem, distance_scaling_, settings_);
  const auto effort = [&] { return std::max(kLeastProofWork, nearest_->work()); };
  go_on(*nearest_, [&] {
    // Far along a ray every violation is small beside x, so the distance itself must be gone too.
    const In x = nearest_->point.x;
    feasible_ = worst_violation(scales_, x, tol) <= tol &&
                objective_at(problem, x) <= square(tol) * objective_at(problem, Vec(problem.n));
    if (feasible_) return true;
    test_infeasible(nearest_->point, effort(), kRipeSearch, point);
    return false;
  });
  if (!feasible_) test_duals(point, effort());
  return feasible_;
}

// The drift of the iterates often is a ray already.
bool CertificateSearch::shows_ray(const Point& point) {
  Vec drift = point.x;
  if (!last_x_.empty()) add_scaled(-1, last_x_, drift);
  const bool has_drift = !std::exchange(last_x_, point.x).empty();
  return (!point.ray.empty() && is_ray(scales_, point, point.ray)) ||
         (has_drift && is_ray(scales_, point, drift)) || is_ray(scales_, point, point.x);
}

bool CertificateSearch::finds_ray(const Point& point) {
  if (!std::exchange(ray_sought_, true) && (rays_ = ray_problem(scales_))) {
    steepest_ =
        std::make_unique<Search>(*rays_, std::make_shared<Scaling>(equilibrate(*rays_)), settings_);
  }
  if (!steepest_) return false;
  bool found = false;
  const bool settled = go_on(*steepest_, [&] {
    const Evaluation at(steepest_->scales(), steepest_->point);
    return (found = is_ray(scales_, point, at.point.x)) || at.x_size <= kNoRay * at.y_size;
  });
  if (settled) steepest_.reset();
  return found;
}

void CertificateSearch::run(Point& point, const Verdict& verdict, double effort) {
  const Problem& problem = scales_.problem;
  const bool may_be_unbounded = verdict.lower_bound == -kInf &&
                                !problem.all(&Traits::nonnegative) &&
                                problem.all(&Traits::has_value);
  // A point below the bound owes that to its violation, however small.
  const double tol = verdict.lower_bound > verdict.objective ? lesser(tol_, kAngle) : tol_;
  // Beside an x that has run off with its duals, any violation looks small.
  const bool may_be_infeasible =
      !feasible_ && (!(verdict.violation <= tol) || verdict.rounding > 1);
  if (!point.farkas.empty() && may_be_infeasible) test_duals(point, effort);
  ray_found_ = ray_found_ || (may_be_unbounded && shows_ray(point));
  // A ray leaves only one question, which is worth any price.
  left_ = (ray_found_ ? CheckSchedule::search_effort(effort, true) : effort) - spent_;
  if (left_ < std::max(kLeastRunPasses * pass_cost(problem), kLeastRunShare * spent_)) return;
  if (may_be_infeasible) is_feasible(point, tol);
  if (!may_be_unbounded || !(ray_found_ = ray_found_ || finds_ray(point)) ||
      !is_feasible(point, tol))
    return;
  Indices falling;
  for (Index i = 0; i < length(problem.terms); ++i) {
    if (!problem.terms[i].op->traits().nonnegative) falling.push_back(i);
  }
  throw Breakdown{Status::unbounded, "{} can fall without limit", falling};
}

}  // namespace psplit
