// R'R + diag(d), where R has few rows.
#include "kernels/loops.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linops/interfaces.hpp"

namespace psplit {
namespace {

class LowRank final : public MapWith<Square, Factored> {
 public:
  LowRank(MapPtr R, Param d)
      : Implements(R->cols(), R->cols()), R_(std::move(R)), d_(std::move(d)) {
    require(d_.uniform() || d_.size() == cols(), "the diagonal does not match the factors");
  }

  void apply(In x, Out y) const override {
    const Scratch exposures(R_->rows());
    R_->adjoint(image(R_, x, exposures), y);
    each(cols(), [=](Index j, double d) { y[j] += d * x[j]; }, d_);
  }

  void adjoint(In y, Out x) const override { apply(y, x); }
  void apply_symmetric(In x, Out y) const override { apply(x, y); }
  void apply_skew(const LinearMap&, In, Out y) const override { fill(y, 0); }
  double cost() const override { return 2 * R_->cost() + static_cast<double>(cols()); }
  bool calls_python() const override { return R_->calls_python(); }

  const MapPtr& factors() const override { return R_; }
  const Param& specific() const override { return d_; }

  void diagonal(Out h) const override {
    const Scratch ones(R_->rows());
    fill(ones, 1);
    psplit::adjoint_squared(R_, ones, h);
    each(cols(), [=](Index j, double d) { h[j] += d; }, d_);
  }

  MapPtr submatrix(const Indices& keep) const override {
    const MapPtr narrow = columns_of(*R_, keep);
    return narrow ? std::make_shared<LowRank>(narrow, d_.pick(keep)) : nullptr;
  }

 private:
  MapPtr R_;
  Param d_;
};

const bool low_rank_registered = Maps::add("low_rank", [](const Arguments& a) -> MapPtr {
  return std::make_shared<LowRank>(a.get<MapPtr>(0), a.param(1));
});

}  // namespace
}  // namespace psplit
