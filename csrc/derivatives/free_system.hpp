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
  void gather_rows(const Indices& free, Index across, Index along);
  void add_whole(const SystemBlock& block, const Indices& free);

  Indices slots_;
  std::vector<Row> rows_;
  std::vector<const SystemBlock*> others_;  // that are neither diagonal nor rows
  Vec diagonal_, entries_, factor_;
  Index order_ = 0;
  bool is_by_rows_ = false;  // the factor is that of Woodbury's formula
};

}  // namespace psplit
