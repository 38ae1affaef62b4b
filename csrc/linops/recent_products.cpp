#include "linops/recent_products.hpp"

#include <cstring>

#include "kernels/vector.hpp"

namespace psplit {
namespace {

Index shelf_of(bool adjoint, Entries entries) { return entries == Entries::squared ? 2 : adjoint; }

}  // namespace

bool RecentProducts::find(const Key& key, In x, Out y) {
  auto& shelf = known_[shelf_of(key.adjoint, key.entries)];
  for (Known& known : shelf) {
    if (known.key != key || std::memcmp(known.x.data(), x.data(), x.size_bytes()) != 0) continue;
    copy(known.y, y);
    std::swap(known, shelf[0]);
    return true;
  }
  return false;
}

void RecentProducts::keep(const Key& key, In x, In y) {
  auto& shelf = known_[shelf_of(key.adjoint, key.entries)];
  std::swap(shelf[0], shelf[1]);
  Known& known = shelf[0];
  known.key = {};  // An interrupt may come before the copies are whole.
  known.x.resize(x.size()), known.y.resize(y.size());
  copy(x, known.x), copy(y, known.y);
  known.key = key;
}

}  // namespace psplit
