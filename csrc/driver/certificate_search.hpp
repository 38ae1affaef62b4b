// Why a solve makes no progress: there may be no feasible point, or no least value. Each question
// is a problem of its own, which is solved for a while whenever it is asked.
#pragma once

#include <functional>

#include "methods/method.hpp"
#include "stopping/certificates.hpp"
#include "stopping/verdict.hpp"

namespace psplit {

// No point is feasible, but this one is within the tolerance.
struct NearMiss {
  Vec x;
};

class CertificateSearch {
 public:
  CertificateSearch(const Scales& scales, const Settings& settings);
  ~CertificateSearch();

  // Goes on until all its runs together have taken `effort`. Throws a Breakdown if it finds a
  // certificate, or a NearMiss.
  void run(Point& point, const Verdict& verdict, double effort);

 private:
  class Search;

  const Scales& distances();
  void test_infeasible(const Point& proof, double effort, double ripe, Point& point);
  void test_duals(Point& point, double effort);
  bool is_feasible(Point& point, double tol);
  bool shows_ray(const Point& point);
  bool finds_ray(const Point& point);
  bool go_on(Search& search, const std::function<bool()>& found);

  const Scales& scales_;
  const double tol_;
  Settings settings_;  // of the auxiliary problems
  std::optional<Auxiliary> distances_;
  ScalingPtr distance_scaling_;
  std::optional<Scales> distance_scales_;
  std::optional<Problem> rays_;
  std::unique_ptr<Search> nearest_, steepest_;
  Vec last_x_;
  double spent_ = 0, left_ = 0;
  bool feasible_ = false, ray_found_ = false, ray_sought_ = false;
};

}  // namespace psplit
