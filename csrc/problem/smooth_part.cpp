#include "problem/smooth_part.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/spectrum.hpp"

namespace psplit {
namespace {

constexpr double kDominance = 1.5;  // a piece dominates if the whole costs less than this times it

}  // namespace

SmoothPart::SmoothPart(const Problem& problem, const BlockSpec& spec, Index size, Context& context)
    : problem_(problem), context_(context), size_(size), terms_(spec.smooth) {
  const bool behind_map = problem.map_of(spec) != nullptr;
  for (Index k = 0; k < length(terms_); ++k) {
    const Term& term = problem.terms[terms_[k]];
    const MapPtr map = !behind_map ? term.map : spec.inner.empty() ? nullptr : spec.inner[k];
    const Index rows = problem.size_of(term);
    Piece piece{terms_[k], term.op.get(), map, Vec(rows), Vec(rows)};
    if (term.op->traits().linear) {
      offset_.resize(size);
      point_.resize(size);
      piece.op->gradient(piece.argument, piece.gradient);
      add_adjoint(map, piece.gradient, offset_);
      linear_.push_back(std::move(piece));
    } else {
      cost_ += 2 * psplit::cost(map) + term.op->cost(rows);
      pieces_.push_back(std::move(piece));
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
  for (Piece& piece : pieces_) {
    apply_map(piece.map, x, piece.argument);
    if (is_sketched(piece)) {
      sketched_->copy->apply(move_from_anchor(), piece.gradient);
      scale(matrix_factor(*piece.op), piece.gradient);
      add_scaled(1, sketched_->gradient, piece.gradient);
    } else {
      piece.op->gradient(piece.argument, piece.gradient);
    }
    if (&piece == &pieces_.front()) {
      adjoint_map(piece.map, piece.gradient, b);
    } else {
      add_adjoint(piece.map, piece.gradient, b);
    }
  }
  if (!linear_.empty()) pieces_.empty() ? copy(offset_, b) : add_scaled(1, offset_, b);
}

const SmoothPart::Piece* SmoothPart::dominant_piece() const {
  for (const Piece& piece : pieces_) {
    if (matrix_of(*piece.op) && kDominance * piece.op->cost(length(piece.argument)) > cost_)
      return &piece;
  }
  return nullptr;
}

MapPtr SmoothPart::dominant_matrix() const {
  const Piece* piece = dominant_piece();
  return piece ? matrix_of(*piece->op) : nullptr;
}

void SmoothPart::use_sketch(const LinearMap& copy) {
  if (!anchor_) anchor_ = std::make_unique<Anchor>();
  sketched_ = anchor_.get();
  const Piece& piece = *(sketched_->piece = dominant_piece());
  sketched_->copy = &copy;
  sketched_->move = sketched_->argument = piece.argument;
  sketched_->gradient = piece.gradient;
  sketched_->saving =
      piece.op->cost(copy.rows()) * (1 - copy.cost() / matrix_of(*piece.op)->cost());
}

In SmoothPart::move_from_anchor() {
  copy(sketched_->piece->argument, sketched_->move);
  add_scaled(-1, sketched_->argument, sketched_->move);
  return sketched_->move;
}

double SmoothPart::value() const {
  double total = dot(offset_, point_);
  for (const Piece& piece : pieces_) {
    total += piece.op->value_given_gradient(piece.argument, piece.gradient);
  }
  return total;
}

void SmoothPart::report(Point& point) const {
  for (const Piece& piece : pieces_) {
    copy(piece.argument, point.p[piece.term]);
    copy(piece.gradient, point.y[piece.term]);
  }
  for (const Piece& piece : linear_) {
    apply_map(piece.map, point_, point.p[piece.term]);
    copy(piece.gradient, point.y[piece.term]);
  }
}

bool SmoothPart::curvature_bound(Out h) const {
  fill(h, 0);
  for (const Piece& piece : pieces_) {
    const Scratch own(length(piece.argument)), pulled(size_);
    if (!psplit::curvature_bound(*piece.op, own)) return false;
    adjoint_squared(piece.map, own, pulled);
    add_scaled(1, pulled, h);
  }
  return true;
}

double SmoothPart::lipschitz(Index steps) const {
  const auto product = [&](In x, Out y) {
    fill(y, 0);
    for (const Piece& piece : pieces_) {
      const Scratch argument(length(piece.argument)), bent(length(argument));
      apply_curvature_bound(*piece.op, image(piece.map, x, argument), bent);
      add_adjoint(piece.map, bent, y);
    }
  };
  return estimate_spectrum(size_, product, steps).greatest;
}

}  // namespace psplit
