// The system sum G' W G + diag(shift) in the coordinates that are free, where it is so small, or so
// nearly diagonal, that planning it would take longer than factoring it.
#pragma once

#include "systems/normal_system.hpp"

namespace psplit {

class FreeSystem {
 public:
  // False if it is neither. `floor` is what a coordinate with no curvature may be given.
  bool factor(std::span<const SystemBlock> blocks, const Indices& free, In shift, In floor);

  // r has an entry for each free coordinate.
  void solve(Out r) const;

 private:
  // The rows whose squares are a part of the system.
  struct Row {
    const SystemBlock* block;
    const DenseStorage::View* matrix;  // null for an update of the block's W
    Index index;
    double weight;
  };

  void list(const SystemBlock& block, const Indices& free);
  void list_pools();
  void subtract_pool(Index k);
  void invert_pool(Index k);
  void turn(double* entries, Index step) const;
  void gather_rows(const Indices& free, Index across, Index along);
  void add_whole(const SystemBlock& block, const Indices& free);

  Indices slots_;
  std::vector<Row> rows_;
  std::vector<const SystemBlock*> others_;  // that are neither diagonal nor rows
  // The one block on x that has downdates, and each as a vector over the free coordinates: first
  // the u for which it takes away u u', and then the q of a root I + q q' of the inverse.
  const SystemBlock* pooling_ = nullptr;
  SparseRows pools_;
  Vec diagonal_, entries_, factor_;
  Index order_ = 0;
  bool is_by_rows_ = false;  // the factor is that of Woodbury's formula
};

}  // namespace psplit
