// The Kronecker product of A and B: X -> A X B', with both matrices stored by rows.
#include <numeric>
#include <ranges>

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linops/interfaces.hpp"

namespace psplit {
namespace {

void transpose(In from, Index rows, Index cols, Out to) {
  constexpr Index kBand = 16;
  for (Index first = 0; first < rows; first += kBand) {
    for (Index j = 0; j < cols; ++j) {
      for (Index i = first; i < std::min(rows, first + kBand); ++i)
        to[j * rows + i] = from[i * cols + j];
    }
  }
}

bool is_identity(const MapPtr& G) {
  const Indices* picked = selection_of(G);
  return picked && std::ranges::equal(*picked, std::views::iota(Index{0}, G->cols()));
}

class Kronecker final : public MapWith<Entrywise, Repeating, Square> {
 public:
  Kronecker(MapPtr A, MapPtr B)
      : Implements(volume({A->rows(), B->rows()}), volume({A->cols(), B->cols()})),
        A_(std::move(A)),
        B_(std::move(B)) {
    volume({A_->cols() + A_->rows(), B_->rows() + B_->cols()});  // throws if a middle overflows
    offer_only_if<Repeating>(is_identity(B_) && B_->cols() > 0);
    offer_only_if<Square>(as<Repeating>() && A_->as<Square>());
  }

  const MapPtr& repeated() const override { return A_; }
  Index copies() const override { return B_->cols(); }

  void apply(In x, Out y) const override { both(Side::plain, Entries::plain, x, y); }
  void adjoint(In y, Out x) const override { both(Side::adjoint, Entries::plain, y, x); }
  void apply_squared(In x, Out y) const override { both(Side::plain, Entries::squared, x, y); }
  void adjoint_squared(In y, Out x) const override { both(Side::adjoint, Entries::squared, y, x); }
  void apply_symmetric(In x, Out y) const override { apply(x, y); }
  MapPtr submatrix(const Indices&) const override { return nullptr; }

  void diagonal(Out d) const override {
    const Scratch own(A_->rows());
    diagonal_of(*A_, own);
    for (Index j = 0; j < length(d); ++j) d[j] = own[j / copies()];
  }

  bool calls_python() const override { return A_->calls_python() || B_->calls_python(); }

  double cost() const override {
    return static_cast<double>(A_->cols()) * B_->cost() +
           static_cast<double>(B_->rows()) * A_->cost();
  }
  double cost_of_entries() const override {
    return psplit::cost_of_entries(*A_) * psplit::cost_of_entries(*B_) / 8;
  }

  SparseRows entries() const override {
    const SparseRows A = entries_of(*A_), B = entries_of(*B_);
    SparseRows result;
    for (Index r = 0; r < rows(); ++r) {
      const Index i = r / B.rows(), k = r % B.rows();
      for (Index p = A.start[i]; p < A.start[i + 1]; ++p) {
        for (Index q = B.start[k]; q < B.start[k + 1]; ++q) {
          result.add(A.column[p] * B_->cols() + B.column[q], A.value[p] * B.value[q]);
        }
      }
      result.end_row();
    }
    return result;
  }

 private:
  // Applies G to each of the `count` rows of X, and transposes the result.
  static void pass(const MapPtr& G, Side side, Entries entries, Index count, In X, Out Y) {
    const Index inputs = side == Side::plain ? G->cols() : G->rows(),
                outputs = G->rows() + G->cols() - inputs;
    if (is_identity(G)) return transpose(X, count, outputs, Y);
    const Scratch images(count * outputs);
    if (entries == Entries::plain) apply_many(*G, side, count, X, images);
    for (Index k = 0; entries == Entries::squared && k < count; ++k) {
      const auto product = side == Side::plain ? psplit::apply_squared : psplit::adjoint_squared;
      product(G, X.subspan(k * inputs, inputs), images.subspan(k * outputs, outputs));
    }
    transpose(images, count, outputs, Y);
  }

  void both(Side side, Entries entries, In x, Out y) const {
    const Index first = side == Side::plain ? A_->cols() : A_->rows();
    const Index second = side == Side::plain ? B_->rows() : B_->cols();
    const Scratch middle(first * second);
    pass(B_, side, entries, first, x, middle);
    pass(A_, side, entries, second, middle, y);
  }

  MapPtr A_, B_;
};

const bool kronecker_registered = Maps::add("kronecker", [](const Arguments& a) -> MapPtr {
  return std::make_shared<Kronecker>(a.get<MapPtr>(0), a.get<MapPtr>(1));
});

}  // namespace

MapPtr repeat(MapPtr G, Index copies) {
  Indices all(copies);
  std::iota(all.begin(), all.end(), 0);
  return std::make_shared<Kronecker>(
      std::move(G), Maps::make("selection", Arguments({all, static_cast<double>(copies)})));
}

}  // namespace psplit
