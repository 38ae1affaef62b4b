// The semidefinite cone, with the scaling of Nesterov and Todd. It has a slack S and a multiplier
// Z = -y. For -w log det, their product aims at w + mu in place of mu.
//
// With P' S P = L and Z = P L P' for a diagonal L, the direction satisfies dZ = Q - M dS M, where
// M = P P' and Q = P (target / L) P'.
#include "kernels/blas.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/lapack.hpp"
#include "linalg/dense/square.hpp"
#include "linalg/dense/symmetric_eigen.hpp"
#include "methods/multipliers/barrier.hpp"

namespace psplit {
namespace {

// Nearer to the surface, a matrix is left so far off centre that the next steps are short.
constexpr double kShareOfReach = 0.95;

class SemidefiniteBarrier final : public Barrier {
 public:
  SemidefiniteBarrier(double weight, Index rows)
      : n_(order_of_square(rows)), weight_(weight), lambda_(n_) {
    for (Vec* matrix : {&s_, &z_, &ds_, &dz_, &p_, &scaled_ds_, &scaled_dz_, &scaled_q_, &second_})
      matrix->resize(rows);
  }

  double degree() const override { return static_cast<double>(n_); }

  double value(In) const override { return weight_ > 0 ? -weight_ * log_det(s_) : 0; }

  void anchor(In r, Out way) const override {
    symmetric_part(r, -1, way);
    const double depth = greater(SymmetricEigen(n_, way.data()).greatest(), 0);
    fill(way, 0);
    for (Index i = 0; i < n_; ++i) way[i * (n_ + 1)] = depth;
  }

  void natural_sizes(In r, Out slack, Out) const override {
    for (Index i = 0; i < n_; ++i) slack[i * (n_ + 1)] = norm(r.subspan(i * n_, n_));
  }

  void start(In r, In y, double mu, const Param& lengths) override {
    const double rho = square(lengths.max()) / mu, product = weight_ + mu;
    const Scratch values(n_), part(n_ * n_);
    copy(r, part);
    add_scaled(rho, y, part);
    symmetric_part(part, 1, p_);
    lapack::eigen(n_, p_.data(), values);
    for (double& value : values) value = smoothed(value, std::sqrt(rho * product));
    for (Vec* matrix : {&s_, &z_}) {
      fill(*matrix, 0);
      for (Index i = 0; i < n_; ++i)
        (*matrix)[i * (n_ + 1)] = matrix == &s_ ? values[i] : product / values[i];
      blas::congruence(false, n_, p_.data(), matrix->data(), matrix->data());
    }
  }

  // With S = C C' and C' Z C = U L^2 U', P is C'^-1 U L^(1/2).
  void linearise(In, const Param&, Curvature& W) override {
    const Index n = n_;
    const Scratch factor(n * n), turned(n * n), rows(n * n);
    copy(s_, factor);
    W.has_diagonal = false;
    W.congruence.assign(n * n, std::nan(""));
    if (!lapack::cholesky(n, factor.data())) return;
    for (Index j = 1; j < n; ++j) std::fill_n(&factor[j * n], j, 0.0);
    blas::congruence(true, n, factor.data(), z_.data(), turned.data());
    lapack::eigen(n, turned.data(), lambda_);
    for (Index k = 0; k < n; ++k) {
      const double root = std::sqrt(lambda_[k] = std::sqrt(lambda_[k]));
      for (Index i = 0; i < n; ++i) rows[i * n + k] = root * turned[k * n + i];
    }
    lapack::divide_by_lower(n, n, factor.data(), n, rows.data(), n);
    copy(rows, p_);
    copy(p_, W.congruence);
    fill(scaled_ds_, 0), fill(scaled_dz_, 0);
  }

  // In the Jordan product of the scaled directions.
  void keep_second_order() override {
    const Scratch product(n_ * n_);
    blas::gemm(false, false, n_, n_, n_, 1, scaled_ds_.data(), n_, scaled_dz_.data(), n_, 0,
               product.data(), n_);
    symmetric_part(product, 1, second_);
  }

  void aim(In r, const Aim& aim, SystemBlock& block) override {
    const Index n = n_;
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < n; ++j)
        scaled_q_[i * n + j] = -2 * aim.correction * second_[i * n + j] / (lambda_[i] + lambda_[j]);
      scaled_q_[i * (n + 1)] += (aim.mu + aim.products * weight_) / lambda_[i];
    }
    // The part -L of the target gives -Z, which is exact.
    if (aim.mu == 0 && aim.correction == 0 && weight_ == 0) {
      fill(block.dual, 0);
    } else {
      blas::congruence(true, n, p_.data(), scaled_q_.data(), block.dual.data());
    }
    scale(-1, block.dual);
    add_scaled(aim.products - 1, z_, block.dual);
    for (Index i = 0; i < n; ++i) scaled_q_[i * (n + 1)] -= aim.products * lambda_[i];
    residual(r, block.offset);
    scale(-aim.residuals, block.offset);
  }

  StepLengths follow(In, const Aim&, const SystemBlock& block) override {
    symmetric_part(block.G_dx, 1, ds_);
    add_scaled(-1, block.offset, ds_);
    each(n_ * n_, [dz = Out(dz_), z = In(z_), y = In(block.dual),
                   dy = In(block.dual_step)](Index j) { dz[j] = -(y[j] + z[j]) - dy[j]; });
    blas::congruence(false, n_, p_.data(), ds_.data(), scaled_ds_.data());
    copy(scaled_q_, scaled_dz_);
    add_scaled(-1, scaled_ds_, scaled_dz_);
    return {inverse_reach(scaled_ds_), inverse_reach(scaled_dz_)};
  }

  double resistance(In r) const override {
    const Scratch off(n_ * n_);
    residual(r, off);
    return dot(off, dz_);
  }

  // For a log-determinant, this is what Fenchel's inequality leaves.
  double products_after(StepLengths steps) const override {
    const Scratch s(n_ * n_), z(n_ * n_);
    copy(scaled_ds_, s), copy(scaled_dz_, z);
    scale(steps.primal, s), scale(steps.dual, z);
    for (Index i = 0; i < n_; ++i) s[i * (n_ + 1)] += lambda_[i], z[i * (n_ + 1)] += lambda_[i];
    const double products = dot(s, z);
    if (weight_ == 0) return products;
    const double logs = log_det(s) + log_det(z) + degree() * (1 - std::log(weight_));
    return logs > -kInf ? greater(products - weight_ * logs, kEps * products) : products;
  }

  void move(StepLengths steps) override {
    add_scaled(steps.primal, ds_, s_), add_scaled(steps.dual, dz_, z_);
  }

  void duals(Out y) const override { copy(z_, y), scale(-1, y); }

  void residual(In r, Out off) const override {
    symmetric_part(r, 1, off);
    add_scaled(-1, s_, off);
  }

 private:
  // The inverse of the longest step from L along a scaled direction that stays in the cone.
  double inverse_reach(In d) const {
    const Scratch relative(n_ * n_), units(n_);
    for (Index i = 0; i < n_; ++i) units[i] = 1 / std::sqrt(lambda_[i]);
    for (Index i = 0; i < n_; ++i) {
      for (Index j = 0; j < n_; ++j) relative[i * n_ + j] = -d[i * n_ + j] * units[i] * units[j];
    }
    return SymmetricEigen(n_, relative.data()).greatest() / kShareOfReach;
  }

  Index n_;
  double weight_;
  Vec lambda_, s_, z_, ds_, dz_;
  Vec p_;  // transposed
  Vec scaled_ds_, scaled_dz_, scaled_q_, second_;
};

}  // namespace

std::unique_ptr<Barrier> make_semidefinite_barrier(const ConicPart& part, Index rows) {
  return std::make_unique<SemidefiniteBarrier>(part.upper[0], rows);
}

}  // namespace psplit
