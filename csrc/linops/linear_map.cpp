#include "linops/linear_map.hpp"

#include "kernels/interrupt.hpp"
#include "kernels/loops.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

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
    if (entry < 8 * typical && 50 * entry > typical) entry = typical;
  }
}

}  // namespace

void LinearMap::apply_squared(In x, Out y) const {
  estimate_squared([this](In from, Out to) { apply(from, to); }, x, y);
}

void LinearMap::adjoint_squared(In y, Out x) const {
  estimate_squared([this](In from, Out to) { adjoint(from, to); }, y, x);
}

void LinearMap::apply_skew(In x, Out y) const {
  const Scratch other(cols());
  apply(x, y);
  adjoint(x, other);
  add_scaled(-1, other, y);
}

void LinearMap::apply_many(Side side, Index count, In X, Out Y) const {
  const Index inputs = side == Side::adjoint ? rows() : cols(), outputs = rows() + cols() - inputs;
  const auto product = side == Side::plain     ? &LinearMap::apply
                       : side == Side::adjoint ? &LinearMap::adjoint
                                               : &LinearMap::apply_symmetric;
  for (Index k = 0; k < count; ++k) {
    (this->*product)(X.subspan(k * inputs, inputs), Y.subspan(k * outputs, outputs));
  }
}

SparseRows LinearMap::entries() const {
  SparseRows by_columns;
  Vec unit(cols()), column(rows());
  for (Index j = 0; j < cols(); ++j) {
    unit[j] = 1;
    apply(unit, column);
    unit[j] = 0;
    for (Index i = 0; i < rows(); ++i) {
      if (column[i] != 0) by_columns.add(i, column[i]);
    }
    by_columns.end_row();
    poll_interrupt();
  }
  return transposed(by_columns, rows());
}

void apply_map(const MapPtr& G, In x, Out y) { G ? G->apply(x, y) : copy(x, y); }
void adjoint_map(const MapPtr& G, In y, Out x) { G ? G->adjoint(y, x) : copy(y, x); }
void apply_squared(const MapPtr& G, In x, Out y) { G ? G->apply_squared(x, y) : copy(x, y); }
void adjoint_squared(const MapPtr& G, In y, Out x) { G ? G->adjoint_squared(y, x) : copy(y, x); }

In image(const MapPtr& G, In x, Out buffer) {
  if (!G) return x;
  G->apply(x, buffer.first(G->rows()));
  return buffer.first(G->rows());
}

In adjoint_image(const MapPtr& G, In y, Out buffer) {
  if (!G) return y;
  G->adjoint(y, buffer.first(G->cols()));
  return buffer.first(G->cols());
}

}  // namespace psplit
