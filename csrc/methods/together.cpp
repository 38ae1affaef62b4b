// Forward evaluations of several solves at once, so that one pass over a matrix serves them all.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "methods/smooth_part.hpp"

namespace psplit {
namespace {

// Products to be made: each adds factor * (matrix in) to out.
class Orders {
 public:
  void add(const LinearMap* matrix, In in, Out out, double factor = 1) {
    if (!matrix) return add_scaled(factor, in, out);
    // In order of first use, so that sums do not depend on addresses.
    const auto [slot, fresh] = slots_.emplace(matrix, groups_.size());
    if (fresh) groups_.push_back({matrix, {}});
    groups_[slot->second].orders.push_back({in, out, factor});
  }

  void fulfil(Side side) {
    for (const auto& [matrix, orders] : groups_) {
      const Index count = length(orders), inputs = length(orders[0].in),
                  outputs = length(orders[0].out);
      const Scratch X(count * inputs), Y(count * outputs);
      for (Index k = 0; k < count; ++k) copy(orders[k].in, X.subspan(k * inputs, inputs));
      matrix->apply_many(side, count, X, Y);
      for (Index k = 0; k < count; ++k)
        add_scaled(orders[k].factor, Y.subspan(k * outputs, outputs), orders[k].out);
    }
  }

 private:
  struct Order {
    In in;
    Out out;
    double factor;
  };
  struct Group {
    const LinearMap* matrix;
    std::vector<Order> orders;
  };
  std::map<const LinearMap*, std::size_t> slots_;
  std::vector<Group> groups_;
};

}  // namespace

void SmoothPart::evaluate_together(std::span<const Method::Request> requests) {
  Orders arguments, gradients, pullbacks;
  for (const auto& [part, x] : requests) {
    for (Piece& piece : part->pieces_) {
      fill(piece.argument, 0);
      // A matrix term's gradient is its gradient at zero, plus a product.
      if (piece.op->matrix()) piece.op->gradient(piece.argument, piece.gradient);
      arguments.add(piece.map.get(), x, piece.argument);
    }
  }
  arguments.fulfil(Side::plain);
  for (const auto& [part, x] : requests) {
    for (Piece& piece : part->pieces_) {
      if (part->is_rough(piece)) {
        copy(part->rough_->gradient, piece.gradient);
        gradients.add(part->rough_->copy, part->move_from_anchor(), piece.gradient,
                      piece.op->matrix_factor());
      } else if (const MapPtr P = piece.op->matrix()) {
        gradients.add(P.get(), piece.argument, piece.gradient, piece.op->matrix_factor());
      } else {
        piece.op->gradient(piece.argument, piece.gradient);
      }
    }
  }
  gradients.fulfil(Side::symmetric);
  for (const auto& [part, x] : requests) {
    part->supplied_ = part->offset_;
    part->supplied_.resize(part->size_);
    part->is_supplied_ = true;
    for (Piece& piece : part->pieces_)
      pullbacks.add(piece.map.get(), piece.gradient, part->supplied_);
  }
  pullbacks.fulfil(Side::adjoint);
}

}  // namespace psplit
