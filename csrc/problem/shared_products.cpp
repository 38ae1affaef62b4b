// Forward evaluations of several solves at once, so that one pass over a matrix serves them all.
#include "kernels/parallel.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "problem/smooth_part.hpp"

namespace psplit {
namespace {

// Products to be made, listed by who wants them: each adds factor * (matrix in) to out.
class Orders {
 public:
  explicit Orders(Index owners) : orders_(owners) {}

  void add(Index owner, const LinearMap* matrix, In in, Out out, double factor = 1) {
    orders_[owner].push_back({matrix, in, out, factor, {}, {}});
  }

  void fulfil(Side side) {
    std::map<const LinearMap*, std::vector<Order*>> groups;
    Index total = 0;
    for (auto& own : orders_) {
      for (Order& order : own) {
        if (!order.matrix) continue;
        groups[order.matrix].push_back(&order);
        total += length(order.in) + length(order.out);
      }
    }
    const Scratch memory(total);
    double* next = memory.data();
    const auto take = [&](std::size_t size) { return Out(std::exchange(next, next + size), size); };
    for (const auto& [matrix, group] : groups) {
      for (Order* order : group) order->x = take(order->in.size());
      for (Order* order : group) order->y = take(order->out.size());
      run_tasks(length(group), [&](Index k) { copy(group[k]->in, group[k]->x); });
      const Out x = group[0]->x, y = group[0]->y;
      apply_many(*matrix, side, length(group), {x.data(), x.size() * group.size()},
                 {y.data(), y.size() * group.size()});
    }
    run_tasks(length(orders_), [&](Index owner) {
      for (const Order& o : orders_[owner]) add_scaled(o.factor, o.matrix ? o.y : o.in, o.out);
    });
  }

 private:
  struct Order {
    const LinearMap* matrix;  // null for the identity
    In in;
    Out out;
    double factor;
    Out x, y;  // its places among the vectors of its matrix
  };
  std::vector<std::vector<Order>> orders_;
};

}  // namespace

void SmoothPart::evaluate_together(std::span<const Request> requests) {
  const auto stage = [&](Side side, const auto& order) {
    Orders orders(length(requests));
    run_tasks(length(requests), [&](Index k) {
      for (SmoothTerm& own : requests[k].smooth->curved_)
        order(orders, k, *requests[k].smooth, own);
    });
    orders.fulfil(side);
  };
  stage(Side::plain, [&](Orders& orders, Index k, SmoothPart& part, SmoothTerm& own) {
    fill(own.argument, 0);
    // A matrix term's gradient is its gradient at zero, or at the anchor, plus a product.
    if (part.is_quantised(own)) {
      copy(part.quantised_->gradient, own.gradient);
    } else if (matrix_of(*own.op)) {
      own.op->gradient(own.argument, own.gradient);
    }
    orders.add(k, own.map.get(), requests[k].x, own.argument);
  });
  stage(Side::symmetric, [](Orders& orders, Index k, SmoothPart& part, SmoothTerm& own) {
    const MapPtr P = matrix_of(*own.op);
    if (!P) return own.op->gradient(own.argument, own.gradient);
    const bool quantised = part.is_quantised(own);
    orders.add(k, quantised ? part.quantised_->copy : P.get(),
               quantised ? part.move_from_anchor() : own.argument, own.gradient,
               matrix_factor(*own.op));
  });
  stage(Side::adjoint, [](Orders& orders, Index k, SmoothPart& part, SmoothTerm& own) {
    if (!std::exchange(part.is_supplied_, true)) {
      part.supplied_ = part.offset_;
      part.supplied_.resize(part.size_);
    }
    orders.add(k, own.map.get(), own.gradient, part.supplied_);
  });
}
}  // namespace psplit
