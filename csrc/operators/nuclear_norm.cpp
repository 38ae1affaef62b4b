// w times the sum of the singular values.
#include <numeric>

#include "kernels/vector.hpp"
#include "operators/spectral.hpp"

namespace psplit {
namespace {

class NuclearNorm final : public Implements<Spectral, Conjugable> {
 public:
  NuclearNorm(Index rows, Index cols, double weight)
      : Implements(Traits{.nonnegative = true}, Of::singular_values, rows, cols), weight_(weight) {}

  double value(In v) const override {
    double total = kInf;
    transform(v, [&](Out s) { total = weight_ * std::accumulate(s.begin(), s.end(), 0.0); });
    return total;
  }

  void prox(In t, Step step, Out x) const override {
    const auto shrink = [k = step[0] * weight_](Out s) {
      for (double& value : s) value = greater(value - k, 0);
    };
    transform(t, shrink, x);
  }

  void restrain(Out y) const override {
    const double size = spectral_norm(y);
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
