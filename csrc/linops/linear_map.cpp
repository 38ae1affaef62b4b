#include "linops/linear_map.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {

// Threads take them in runs, so that they do not fight over the count.
Index LinearMap::next_identity() {
  constexpr Index kRun = 1 << 16;
  static std::atomic<Index> runs = 0;
  static thread_local Index next = 0;
  if (next % kRun == 0) next = kRun * runs++;
  return next++;
}

void apply_map(const MapPtr& G, In x, Out y) { G ? G->apply(x, y) : copy(x, y); }
void adjoint_map(const MapPtr& G, In y, Out x) { G ? G->adjoint(y, x) : copy(y, x); }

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

void add_adjoint(const MapPtr& G, In y, Out total) {
  const Scratch buffer(G ? G->cols() : 0);
  add_scaled(1, adjoint_image(G, y, buffer), total);
}

bool same_map(const MapPtr& first, const MapPtr& second) {
  if (!first || !second || first == second) return first == second;
  if (first->rows() != second->rows() || first->cols() != second->cols()) return false;
  const Scratch noise(first->cols()), one(first->rows()), other(first->rows());
  fill_noise(noise);
  return std::ranges::equal(image(first, noise, one), image(second, noise, other));
}

}  // namespace psplit
