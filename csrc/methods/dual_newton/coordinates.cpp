#include "methods/dual_newton/coordinates.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {

// Until they are sorted, the slopes after the first are the rises at the knots.
bool Coordinates::read(const Problem& problem, const NearlySeparable& model, In squares) {
  n_ = problem.n, squares_ = squares;
  curve_ = model.curve < 0 ? nullptr : problem.terms[model.curve].op.get();
  const Index count = std::ranges::count_if(model.parts.all, [](const Parts::Part& part) {
    return part.is_direct && part.kind != ConicPart::Kind::bounds;
  });
  const Index balls = length(model.parts.subdiffs) - model.parts.rows;
  lower_.resize(n_), upper_.resize(n_);
  knots_.assign(count * n_, 0), slopes_.assign((count + 1) * n_, 0), levels_.resize(count * n_);
  centers_.assign(balls * n_, 0), members_.assign(balls * n_, 0);
  for (Index k = 0; const Parts::Part& part : model.parts.all) {
    if (!part.is_direct || part.kind == ConicPart::Kind::bounds) continue;
    const Out knot = row(knots_, k), first = row(slopes_, 0), rise = row(slopes_, k + 1);
    if (part.is_ball()) {
      const Out members = row(members_, part.multiplier - model.parts.rows);
      part.each_entry(
          problem, [=](Index, Index j, double, double, double c) { knot[j] = c, members[j] = 1; });
      copy(knot, row(centers_, part.multiplier - model.parts.rows));
    } else {
      part.each_entry(problem, [=](Index, Index j, double l, double u, double c) {
        knot[j] = c, first[j] += l, rise[j] = u - l;
      });
    }
    sort_knots(k++);
  }
  for (Index k = 0; k < count; ++k) {
    const Out level = row(levels_, k), knot = row(knots_, k), after = row(slopes_, k + 1);
    curve_ ? curve_->gradient(knot, level) : fill(level, 0);
    each(n_, [=, before = row(slopes_, k)](Index j) {
      after[j] += before[j], level[j] += squares[j] * knot[j];
    });
  }
  if (steps_.size() != n_) steps_ = Param(Vec(n_));
  each(n_, [=, steps = steps_.storage()](Index j) { steps[j] = 1 / squares[j]; });
  return model.parts.find_bounds(problem, lower_, upper_);
}

// The knots before the last are in order, so one round of exchanges finds its place.
void Coordinates::sort_knots(Index sorted) {
  for (Index k = sorted; k > 0; --k) {
    each(n_, [a = row(knots_, k - 1), b = row(knots_, k), r = row(slopes_, k),
              s = row(slopes_, k + 1)](Index j) {
      const double first = a[j], second = b[j], own = r[j], other = s[j];
      a[j] = lesser(first, second), b[j] = greater(first, second);
      r[j] = first > second ? other : own, s[j] = first > second ? own : other;
    });
  }
}

// A knot is passed if the function still falls there. That leaves a piece, with one slope.
void Coordinates::minimise(In t, In prices, Out x, Out weights) const {
  const Scratch memory(3 * n_);
  const Out slope = weights, low = row(memory, 0), high = row(memory, 1), work = row(memory, 2);
  each(n_, [=, first = row(slopes_, 0)](Index j) {
    slope[j] = first[j], low[j] = -kInf, high[j] = kInf;
  });
  for (Index b = 0; b < balls(); ++b) add_scaled(-prices[b], row(members_, b), slope);
  for (Index k = 0; k * n_ < length(knots_); ++k) {
    const In knot = row(knots_, k);
    In after = row(slopes_, k + 1);
    for (Index b = 0; b < balls(); ++b) {
      if (prices[b] == 0) continue;
      each(n_, [=, price = prices[b], c = row(centers_, b), m = row(members_, b)](Index j) {
        work[j] = after[j] + m[j] * (knot[j] >= c[j] ? price : -price);
      });
      after = work;
    }
    each(n_, [=, level = row(levels_, k)](Index j) {
      const bool is_passed = level[j] + t[j] + slope[j] < 0;
      const double at = knot[j], next = after[j], own = slope[j], floor = low[j], cap = high[j];
      slope[j] = is_passed ? next : own, low[j] = is_passed ? at : floor;
      high[j] = is_passed ? cap : lesser(cap, at);
    });
  }
  const In steps(steps_.tile(0), n_);
  each(n_, [=](Index j) { x[j] = -(t[j] + slope[j]) * steps[j], weights[j] = steps[j]; });
  if (curve_) {
    static thread_local Curvature W;
    W.diagonal.resize(n_);
    copy(x, work);
    curve_->prox(work, {1, steps_}, x);
    const bool has_hessian = curve_->traits().has_gradient;
    has_hessian ? hessian(*curve_, x, W)
                : curve_->as<ProxJacobian>()->envelope_hessian(work, {1, steps_}, x, W);
    each(n_, [=, h = In(W.diagonal), d = squares_](Index j) {
      weights[j] = has_hessian ? 1 / (d[j] + h[j]) : steps[j] * greater(1 - steps[j] * h[j], 0);
    });
  }
  each(n_, [=, lower = In(lower_), upper = In(upper_)](Index j) {
    const double root = x[j], weight = weights[j];
    x[j] = clip(clip(root, low[j], high[j]), lower[j], upper[j]) + 0.0;
    weights[j] = x[j] == root ? weight : 0;
  });
}

double Coordinates::size_in_ball(Index b, In x) const {
  return sum(n_, [=, c = row(centers_, b), m = row(members_, b)](Index j) {
    return m[j] * std::abs(x[j] - c[j]);
  });
}

void Coordinates::slope_in_ball(Index b, In x, Out signs) const {
  each(n_, [=, c = row(centers_, b), m = row(members_, b)](Index j) {
    signs[j] = x[j] < c[j] ? -m[j] : m[j];
  });
}

double Coordinates::cost() const {
  return static_cast<double>((6 + 2 * balls()) * length(slopes_)) +
         (curve_ ? 2 * curve_->cost(n_) : 0);
}

}  // namespace psplit
