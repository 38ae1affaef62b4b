#include "linops/interfaces.hpp"

#include <cmath>

#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// The factors by which sampling alone may put an entry above, or below, the typical one.
constexpr double kScatterAbove = 8, kScatterBelow = 50;

// With independent signs s, the mean of (M (s sqrt(x)))^2 is the product of x with M's squared
// entries. Eight samples fix each entry within a small factor, so entries that differ from the
// typical one by no more than that are taken to be equal.
template <class Product>
void estimate_squared(const Product& product, In x, Out y) {
  constexpr int kSamples = 8;
  const Scratch probe(length(x)), sample(length(y));
  fill(y, 0);
  for (int seed = 0; seed < kSamples; ++seed) {
    fill_noise(probe, seed);
    for (Index j = 0; j < length(x); ++j) probe[j] = std::copysign(std::sqrt(x[j]), probe[j]);
    product(probe, sample);
    for (Index i = 0; i < length(y); ++i) y[i] += square(sample[i]) / kSamples;
    poll_interrupt();
  }
  if (y.empty() || !all_finite(y)) return;
  copy(y, sample);
  std::ranges::nth_element(sample, sample.begin() + length(y) / 2);
  const double typical = sample[length(y) / 2];
  for (double& entry : y) {
    if (entry < kScatterAbove * typical && kScatterBelow * entry > typical) entry = typical;
  }
}

}  // namespace

void apply_squared(const MapPtr& G, In x, Out y) {
  if (!G) return copy(x, y);
  if (const auto* own = G->as<Entrywise>()) return own->apply_squared(x, y);
  estimate_squared([&](In from, Out to) { G->apply(from, to); }, x, y);
}

void adjoint_squared(const MapPtr& G, In y, Out x) {
  if (!G) return copy(y, x);
  if (const auto* own = G->as<Entrywise>()) return own->adjoint_squared(y, x);
  estimate_squared([&](In from, Out to) { G->adjoint(from, to); }, y, x);
}

SparseRows entries_of(const LinearMap& G) {
  return G.as<Entrywise>() ? G.as<Entrywise>()->entries() : probe_entries(G);
}

double cost_of_entries(const LinearMap& G) {
  return G.as<Entrywise>() ? G.as<Entrywise>()->cost_of_entries() : cost_of_probing(G);
}

SparseRows probe_entries(const LinearMap& G) {
  SparseRows by_columns;
  Vec unit(G.cols()), column(G.rows());
  for (Index j = 0; j < G.cols(); ++j) {
    unit[j] = 1;
    G.apply(unit, column);
    unit[j] = 0;
    for (Index i = 0; i < G.rows(); ++i) {
      if (column[i] != 0) by_columns.add(i, column[i]);
    }
    by_columns.end_row();
    poll_interrupt();
  }
  return transposed(by_columns, G.rows());
}

void Square::apply_skew(const LinearMap& M, In x, Out y) const {
  const Scratch other(M.cols());
  M.apply(x, y);
  M.adjoint(x, other);
  add_scaled(-1, other, y);
}

void apply_many(const LinearMap& G, Side side, Index count, In X, Out Y) {
  if (const auto* own = G.as<Batched>()) return own->apply_many(side, count, X, Y);
  apply_in_turn(G, side, count, X, Y);
}

void apply_in_turn(const LinearMap& G, Side side, Index count, In X, Out Y) {
  const Index inputs = side == Side::adjoint ? G.rows() : G.cols();
  const Index outputs = G.rows() + G.cols() - inputs;
  for (Index k = 0; k < count; ++k) {
    const In x = X.subspan(k * inputs, inputs);
    const Out y = Y.subspan(k * outputs, outputs);
    side == Side::plain     ? G.apply(x, y)
    : side == Side::adjoint ? G.adjoint(x, y)
                            : apply_symmetric(G, x, y);
  }
}

}  // namespace psplit
