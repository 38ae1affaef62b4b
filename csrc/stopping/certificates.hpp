// Why a solve makes no progress: there may be no feasible point, or no least value.
#pragma once

#include "kernels/interrupt.hpp"
#include "problem/equilibration.hpp"

namespace psplit {

class CertificateSearch {
 public:
  CertificateSearch(const Problem& problem, const Settings& settings, Clock::time_point began)
      : problem_(problem), settings_(settings), began_(began) {}

  // Throws a Breakdown if it finds a certificate, within about `effort` iterations of its own.
  void examine(const Point& point, const Scaling& scaling, bool violated, Index effort);

 private:
  bool is_inside(const Problem& search, const Indices& sources, const Scaling& scaling) const;
  bool is_feasible(const Scaling& scaling, Index effort);
  bool recedes(const Point& point, In direction, const Scaling& scaling) const;

  const Problem& problem_;
  const Settings& settings_;
  Clock::time_point began_;
  bool feasible_ = false;
  Start nearest_;  // where the search for a feasible point has got to
  Vec last_x_;
};

}  // namespace psplit
