// w times the sum of the singular values.
#include <numeric>

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/spectral_singular.hpp"

namespace psplit {
namespace {

class NuclearNorm final : public OfSingularValues {
 public:
  NuclearNorm(Index rows, Index cols, double weight)
      : OfSingularValues({.nonnegative = true}, rows, cols), weight_(weight) {}

  double value(In v) const override {
    if (!all_finite(v)) return kInf;
    const Scratch s(rank());
    singular_values(matrix(v), s);
    return weight_ * std::accumulate(s.begin(), s.end(), 0.0);
  }

  void prox(In t, Step step, Out x) const override {
    shrink_singular_values(matrix(t), step[0] * weight_, x);
  }

  ShrinkRule rule(double step) const override { return shrink_by(step * weight_); }

  void to_dual_domain(Out y) const override {
    const double size = spectral_norm(matrix(y));
    if (size > weight_) scale(weight_ / size, y);
  }

  double minorant(In y, In v) const override { return dot(y, v); }

 private:
  double weight_;
};

const bool nuclear_norm_registered =
    Operators::add("nuclear_norm", [](const Arguments& a) -> OperatorPtr {
      return std::make_shared<NuclearNorm>(a.count(0), a.count(1), a.number(2));
    });

}  // namespace
}  // namespace psplit
