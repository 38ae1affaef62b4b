// Krylov's methods, preconditioned by the diagonal, for systems that cannot be factored.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "problem/systems/factorisation.hpp"

namespace psplit {
namespace {

constexpr Index kMostBasisEntries = 20'000'000;  // that GMRES may keep

class IterativeSolver final : public Factorisation {
 public:
  IterativeSolver(Addends addends, const Columns& columns, KrylovEffort effort, bool symmetric)
      : addends_(addends),
        columns_(columns),
        effort_(effort),
        symmetric_(symmetric),
        inverse_(columns.count) {
    for (const Addend& addend : addends) {
      if (!addend.idle)
        price += 2 * cost(addend.map) + cost(addend.matrix) + 4 * static_cast<double>(addend.rows);
    }
    price += 10 * static_cast<double>(columns.n) + 1000;
    if (!symmetric) effort_.steps = std::min(effort_.steps, kMostBasisEntries / columns.count + 1);
  }

  bool factor(In shift) override {
    const Scratch total(columns_.n), pulled(columns_.n);
    fill(total, 0);
    for (const Addend& addend : addends_) {
      if (addend.idle) continue;
      const Scratch own(addend.rows);
      diagonal(addend, own);
      adjoint_squared(addend.map, own, pulled);
      add_scaled(1, pulled, total);
    }
    shift_.assign(shift.begin(), shift.end());
    columns_.gather(total, inverse_);
    add_scaled(1, shift, inverse_);
    if (!all_finite(inverse_)) return false;
    for (double& entry : inverse_) entry = entry > 0 ? 1 / entry : 0;
    work += price;
    return true;
  }

  void solve(Out r) override {
    const Scratch side(length(r));
    copy(r, side);
    const auto product = [this](In from, Out to) { multiply(from, to); };
    const auto jacobi = [inverse = In(inverse_)](In from, Out to) {
      each(length(to), [=](Index j) { to[j] = inverse[j] * from[j]; });
    };
    if (effort_.steps == 0) return jacobi(side, r);
    const Index steps = symmetric_ ? conjugate_gradients(product, jacobi, side, r, effort_)
                                   : gmres(product, inverse_, side, r, effort_);
    work += static_cast<double>(steps) * price;
  }

 private:
  static void diagonal(const Addend& addend, Out own) {
    if (addend.matrix) {
      if (!diagonal_of(*addend.matrix, own)) fill(own, 1);
      return scale(addend.factor, own);
    }
    copy(addend.W.diagonal, own);
    const SparseRows& bumps = addend.W.bumps;
    for (Index p = 0; p < length(bumps.value); ++p) own[bumps.column[p]] += square(bumps.value[p]);
  }

  void multiply(In from, Out to) const {
    const Scratch d(columns_.n), total(columns_.n), pulled(columns_.n);
    columns_.spread(from, d);
    fill(total, 0);
    for (const Addend& addend : addends_) {
      if (addend.idle) continue;
      const Scratch along(addend.rows), bent(addend.rows);
      addend.apply(image(addend.map, d, along), bent);
      add_scaled(1, adjoint_image(addend.map, bent, pulled), total);
    }
    columns_.gather(total, to);
    each(length(to), [=, shift = In(shift_)](Index j) { to[j] += shift[j] * from[j]; });
  }

  Addends addends_;
  const Columns& columns_;
  KrylovEffort effort_;
  bool symmetric_;
  Vec inverse_, shift_;
};

}  // namespace

std::unique_ptr<Factorisation> iterative_solver(Addends addends, const Columns& columns,
                                                KrylovEffort effort, bool symmetric) {
  return std::make_unique<IterativeSolver>(addends, columns, effort, symmetric);
}

}  // namespace psplit
