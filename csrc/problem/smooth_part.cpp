#include "problem/smooth_part.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/spectrum.hpp"

namespace psplit {
namespace {

constexpr double kDominance = 1.5;  // a term dominates if the whole costs less than this times it

}  // namespace

SmoothPart::SmoothPart(const Problem& problem, const BlockSpec& spec, Index size, Context& context)
    : problem_(problem), context_(context), size_(size), terms_(spec.smooth) {
  const bool behind_map = problem.map_of(spec) != nullptr;
  for (Index k = 0; k < length(terms_); ++k) {
    const Term& term = problem.terms[terms_[k]];
    const MapPtr map = !behind_map ? term.map : spec.inner.empty() ? nullptr : spec.inner[k];
    const Index rows = problem.size_of(term);
    SmoothTerm own{terms_[k], term.op.get(), map, zeros(rows), zeros(rows)};
    if (term.op->traits().linear) {
      offset_.resize(size);
      point_.resize(size);
      own.op->gradient(own.argument, own.gradient);
      add_adjoint(map, own.gradient, offset_);
      linear_.push_back(std::move(own));
    } else {
      cost_ += 2 * psplit::cost(map) + term.op->cost(rows);
      curved_.push_back(std::move(own));
    }
  }
}

bool SmoothPart::all(bool Traits::* trait) const {
  return std::ranges::all_of(terms_,
                             [&](Index i) { return problem_.terms[i].op->traits().*trait; });
}

void SmoothPart::evaluate(In x, Out b) {
  if (empty()) return fill(b, 0);
  context_.forward_evals.fetch_add(1, std::memory_order_relaxed);
  if (!linear_.empty()) copy(x, point_);
  if (std::exchange(is_supplied_, false)) return copy(supplied_, b);
  for (SmoothTerm& own : curved_) {
    apply_map(own.map, x, own.argument);
    if (is_quantised(own)) {
      quantised_->copy->apply(move_from_anchor(), own.gradient);
      scale(matrix_factor(*own.op), own.gradient);
      add_scaled(1, quantised_->gradient, own.gradient);
    } else {
      own.op->gradient(own.argument, own.gradient);
    }
    if (&own == &curved_.front()) {
      adjoint_map(own.map, own.gradient, b);
    } else {
      add_adjoint(own.map, own.gradient, b);
    }
  }
  if (!linear_.empty()) curved_.empty() ? copy(offset_, b) : add_scaled(1, offset_, b);
}

const SmoothPart::SmoothTerm* SmoothPart::dominant_term() const {
  for (const SmoothTerm& own : curved_) {
    if (matrix_of(*own.op) && kDominance * own.op->cost(length(own.argument)) > cost_) return &own;
  }
  return nullptr;
}

MapPtr SmoothPart::dominant_matrix() const {
  const SmoothTerm* own = dominant_term();
  return own ? matrix_of(*own->op) : nullptr;
}

void SmoothPart::use_quantised(const LinearMap& copy) {
  if (!anchor_) anchor_ = std::make_unique<Anchor>();
  quantised_ = anchor_.get();
  const SmoothTerm& own = *(quantised_->own = dominant_term());
  quantised_->copy = &copy;
  quantised_->move = quantised_->argument = own.argument;
  quantised_->gradient = own.gradient;
  quantised_->saving = own.op->cost(copy.rows()) * (1 - copy.cost() / matrix_of(*own.op)->cost());
}

In SmoothPart::move_from_anchor() {
  copy(quantised_->own->argument, quantised_->move);
  add_scaled(-1, quantised_->argument, quantised_->move);
  return quantised_->move;
}

double SmoothPart::value() const {
  double total = dot(offset_, point_);
  for (const SmoothTerm& own : curved_) {
    total += own.op->value_given_gradient(own.argument, own.gradient);
  }
  return total;
}

void SmoothPart::report(Point& point) const {
  for (const SmoothTerm& own : curved_) {
    copy(own.argument, point.p[own.term]);
    copy(own.gradient, point.y[own.term]);
  }
  for (const SmoothTerm& own : linear_) {
    apply_map(own.map, point_, point.p[own.term]);
    copy(own.gradient, point.y[own.term]);
  }
}

bool SmoothPart::curvature_bound(Out h) const {
  fill(h, 0);
  for (const SmoothTerm& own : curved_) {
    const Scratch bound(length(own.argument)), pulled_back(size_);
    if (!psplit::curvature_bound(*own.op, bound)) return false;
    adjoint_squared(own.map, bound, pulled_back);
    add_scaled(1, pulled_back, h);
  }
  return true;
}

double SmoothPart::lipschitz(Index steps) const {
  const auto product = [&](In x, Out y) {
    fill(y, 0);
    for (const SmoothTerm& own : curved_) {
      const Scratch argument(length(own.argument)), curved(length(argument));
      apply_curvature_bound(*own.op, image(own.map, x, argument), curved);
      add_adjoint(own.map, curved, y);
    }
  };
  return estimate_spectrum(size_, product, steps).greatest;
}

}  // namespace psplit
