#include "methods/dual_newton/dualised.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/small.hpp"
#include "systems/factorisation.hpp"

namespace psplit {
namespace {

constexpr Index kColumnsAtOnce = 32;  // whose copies stay in the first cache
constexpr double kSameWeight = 1e-6;  // a smaller change is not worth an update

}  // namespace

Dualised::Dualised(const NearlySeparable& model)
    : H(model.H),
      matrix(model.parts.matrix),
      n(length(H->diagonal)),
      factors(H->factors()),
      lines(factors + model.parts.rows),
      size(factors + length(model.parts.subdiffs)),
      order(small::padded(size + is_dense())),
      rows(lines * n),
      columns(n * order),
      squares(H->diagonal),
      metric(H->diagonal),
      lengths(size) {
  std::ranges::copy(*matrix, std::ranges::copy(H->rows, rows.begin()).out);
  for (Index j = 0; j < n; ++j) {
    for (Index r = 0; r < lines; ++r) columns[j * order + r] = rows[r * n + j];
  }
  const double typical = l1_norm(H->whole) / static_cast<double>(n);
  for (Index j = 0; j < n; ++j) {
    if (H->diagonal[j] > kFlatShare * H->whole[j]) continue;
    flat.push_back(j);
    squares[j] = kFlatShare * (metric[j] = H->whole[j] > 0 ? H->whole[j] : typical);
  }
  const Scratch inverse(n);
  each(n, [out = inverse.view(), d = In(metric)](Index j) { out[j] = 1 / d[j]; });
  std::ranges::fill(lengths, l1_norm(inverse));
  if (lines > 0) multiply(by_rows(), inverse, Out(lengths).first(lines), Entries::squared);
}

bool DualHessian::update(const std::shared_ptr<const Dualised>& dualised, In weights, In signs,
                         In misfit) {
  const Dualised& C = *dualised;
  if (dualised_ != dualised) {
    dualised_ = dualised;
    entries_.assign(C.order * C.order, 0), weights_.assign(C.n, 0);
  }
  if (C.is_dense()) return eliminate_dense(weights, signs, misfit);
  update_lines(weights);
  const Scratch weighted(C.n), column(C.lines);
  for (Index s = C.lines; s < C.size; ++s) {
    const auto signs_of = [&](Index r) { return signs.subspan((r - C.lines) * C.n, C.n); };
    each(C.n,
         [=, out = weighted.view(), own = signs_of(s)](Index j) { out[j] = weights[j] * own[j]; });
    if (C.lines > 0) multiply(C.by_rows(), weighted, column);
    for (Index r = 0; r <= s; ++r)
      entries_[r * C.order + s] = r < C.lines ? column[r] : dot(weighted, signs_of(r));
    work += static_cast<double>(C.size * C.n);
  }
  return true;
}

// Only the coordinates whose weights have changed are visited, unless fewer are free.
void DualHessian::update_lines(In weights) {
  const Dualised& C = *dualised_;
  const auto has_changed = [=, old = In(weights_)](Index j) {
    return std::abs(weights[j] - old[j]) > kSameWeight * old[j];
  };
  const auto [changed, free] = sum(C.n, [=](Index j) {
    return std::array{has_changed(j) ? 1.0 : 0.0, weights[j] > 0 ? 1.0 : 0.0};
  });
  if (free <= changed) fill(entries_, 0), fill(weights_, 0);
  free_.resize(C.n);
  Index count = 0;
  for (Index j = 0; j < C.n; ++j) free_[count] = j, count += has_changed(j);
  const Scratch left(kColumnsAtOnce * C.order), right(kColumnsAtOnce * C.order);
  for (Index first = 0; first < count; first += kColumnsAtOnce) {
    const Index size = std::min(kColumnsAtOnce, count - first);
    vectorised([&, order = C.order](auto) {
      for (Index k = 0; k < size; ++k) {
        const Index j = free_[first + k];
        const double change = weights[j] - std::exchange(weights_[j], weights[j]);
        const double* column = &C.columns[j * order];
        PSPLIT_INDEPENDENT
        for (Index r = 0; r < order; ++r)
          left[k * order + r] = change * (right[k * order + r] = column[r]);
      }
    });
    small::add_product(C.order, size, left.data(), right.data(), C.order, entries_.data());
  }
  work += kDenseFlopCost * static_cast<double>(count * C.order * C.order);
}

// With U'U the free part of the primal Hessian and B = U^-T [C', misfit], the entries are B'B.
bool DualHessian::eliminate_dense(In weights, In signs, In misfit) {
  const Dualised& C = *dualised_;
  free_.resize(C.n);
  Index count = 0;
  for (Index j = 0; j < C.n; ++j) free_[count] = j, count += weights[j] > 0;
  free_.resize(count);
  const Index order = small::padded(count), width = order + C.order;
  factor_.assign(order * width, 0);
  for (Index p = count; p < order; ++p) factor_[p * width + p] = 1;
  for (Index p = 0; p < count; ++p) {
    const Index j = free_[p];
    double* row = &factor_[p * width];
    const double* given = &C.H->dense[j * C.n];
    for (Index q = p; q < count; ++q) row[q] = given[free_[q]];
    row[p] += 1 / weights[j];
    std::copy_n(&C.columns[j * C.order], C.lines, row + order);
    for (Index r = C.lines; r < C.size; ++r) row[order + r] = signs[(r - C.lines) * C.n + j];
    row[order + C.size] = misfit[j];
  }
  work += kDenseFlopCost * static_cast<double>(order * width * width) +
          static_cast<double>(order * width);
  if (!small::factor(order, width, factor_.data())) return false;
  std::ranges::fill(entries_, 0.0);
  const double* B = factor_.data() + order;
  small::add_product(C.order, count, B, B, width, entries_.data());
  return true;
}

void DualHessian::find_move(In change, Out dx) const {
  const Dualised& C = *dualised_;
  const Index count = length(free_), order = small::padded(count), width = order + C.order;
  const Scratch move(count), factors(C.order);
  std::ranges::fill(factors, 0.0);
  for (Index r = 0; r <= C.size; ++r) factors[r] = r < C.size ? -change[r] : -1;
  if (count > 0) multiply({factor_.data() + order, false, count, C.order, width}, factors, move);
  small::solve_upper(factor_.data(), width, move);
  fill(dx, 0);
  scatter(move, free_, dx);
}

}  // namespace psplit
