// Rewrites a problem once, as the smallest sum of terms that says the same, and maps answers back.
#pragma once

#include "presolve/reading.hpp"
#include "presolve/rule.hpp"
#include "presolve/writing.hpp"
#include "problem/context.hpp"
#include "problem/point.hpp"

namespace psplit {

class Presolved {
 public:
  // Null if that gains too little. The problem must outlive it.
  static std::unique_ptr<Presolved> of(const Problem& given, const Settings& settings);

  const Problem& problem() const { return writing_.problem; }
  std::string summary() const;

  // Empty stays empty.
  Vec reduced(In x) const;
  Vec restored(In x) const;
  // The duals of the given terms, at a restored x.
  std::vector<Vec> restored(In x, std::span<const Vec> duals) const;

 private:
  Presolved(const Problem& given, presolving::Reading reading)
      : given_(given), reading_(std::move(reading)) {}
  void apply_rules();

  const Problem& given_;
  presolving::Reading reading_;
  std::vector<presolving::RulePtr> passes_;
  presolving::Writing writing_;
};

}  // namespace psplit
