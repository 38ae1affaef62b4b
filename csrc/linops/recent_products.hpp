// The last few products with large matrices. A method, the stopping test and the next solve often
// ask for the same one, and comparing the vector is far quicker than a pass over the matrix.
#pragma once

#include <algorithm>
#include <utility>

#include "kernels/dense.hpp"
#include "linops/linear_map.hpp"

namespace psplit {

class RecentProducts {
 public:
  // Makes it the one of this thread. No matrix may change for as long as it is used.
  class Scope {
   public:
    explicit Scope(RecentProducts* own) : outer_(std::exchange(current_, own)) {}
    ~Scope() { current_ = outer_; }
    Scope(const Scope&) = delete;
    Scope& operator=(const Scope&) = delete;

   private:
    RecentProducts* outer_;
  };

  // Calls multiply(), which writes y, unless y is known.
  static void recall(const LinearMap& G, bool adjoint, Entries entries, In x, Out y,
                     const auto& multiply) {
    const auto vectors = static_cast<double>(G.rows() + G.cols());
    if (!current_ || G.cost() < greater(kLeastWorthIt, kCostPerEntry * vectors)) return multiply();
    RecentProducts& own = *current_;
    const Key key{G.identity(), adjoint, entries};
    if (own.find(key, x, y)) return;
    multiply();
    own.keep(key, x, y);
  }

 private:
  static constexpr double kLeastWorthIt = 1e6, kCostPerEntry = 30;

  struct Key {
    Index map = -1;
    bool adjoint = false;
    Entries entries = Entries::plain;

    bool operator==(const Key&) const = default;
  };
  struct Known {
    Key key;
    Vec x, y;
  };

  bool find(const Key& key, In x, Out y);
  void keep(const Key& key, In x, In y);

  static inline thread_local RecentProducts* current_ = nullptr;
  std::array<std::array<Known, 2>, 3> known_;  // for plain, adjoint and squared; the latest first
};

}  // namespace psplit
