// Why a solve makes no progress: there may be no feasible point, or no least value. Each question
// is a problem of its own, which is solved for a while whenever it is asked.
#pragma once

#include <functional>

#include "methods/method.hpp"
#include "stopping/certificates.hpp"
#include "stopping/verdict.hpp"

namespace psplit {

class Diagnosis {
 public:
  Diagnosis(const Scales& scales, double tol, std::function<bool()> out_of_time);
  ~Diagnosis();

  struct Effort {
    Index iterations;  // more of each search
    double work;       // of each search, in all
  };

  // Throws a Breakdown if it finds a certificate.
  void examine(Point& point, const Verdict& verdict, Effort effort);

 private:
  class Search;

  void blame_rows(Point& point) const;
  bool is_feasible(Point& point, Effort effort);
  bool has_ray(const Point& point, Effort effort);

  const Scales& scales_;
  double tol_;
  std::function<bool()> out_of_time_;
  std::optional<Auxiliary> distances_;
  std::optional<Problem> rays_;
  std::unique_ptr<Search> nearest_, steepest_;
  Vec last_x_;
  bool feasible_ = false, ray_found_ = false, ray_sought_ = false;
};

}  // namespace psplit
