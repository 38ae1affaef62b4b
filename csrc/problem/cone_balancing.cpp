#include "problem/cone_balancing.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/square.hpp"
#include "operators/conic.hpp"

namespace psplit {
namespace {

constexpr double kUnevenCone = 1e3;  // its largest size over its least, from which it is balanced
constexpr double kMostEntryPasses = 1e3;  // that listing the entries of a map may cost

// Powers of two round nothing.
double rounded(double factor) { return std::exp2(std::round(std::log2(factor))); }

// The change T of one term's cones. It shrinks nothing, so no violation is hidden by it.
class ConeChange {
 public:
  ConeChange(const Term& term, const ConicPart& part, const Param& metric, In x)
      : G_(*term.map), part_(part), metric_(metric), squares_(G_.rows()) {
    if (!x.empty()) G_.apply(x, at_x_ = Vec(G_.rows()));
    for (Index r = 0; r < length(at_x_); ++r) at_x_[r] -= part.center[r];
    const Scratch d(G_.cols());
    each(length(d), [out = d.view()](Index j, double value) { out[j] = value; }, metric);
    apply_squared(term.map, d, squares_);
    double logarithms = 0, count = 0;
    for (Index r = 0; r < G_.rows(); ++r) {
      const double size = square(part.center[r]) / squares_[r];
      if (std::isnormal(size)) logarithms += std::log(size), ++count;
    }
    x_squared_ = count > 0 ? std::exp(logarithms / count) : std::nan("");
    const Indices starts = part.cone_starts(G_.rows());
    for (Index k = 0; k + 1 < length(starts); ++k) {
      if (part.kind == ConicPart::Kind::cone) boost({starts[k], starts[k + 1]});
      if (part.kind == ConicPart::Kind::power) stretch(starts[k], part.upper[k]);
      // A diagonal that vanishes at a point is usual, and says nothing of units.
      if (part.kind == ConicPart::Kind::semidefinite && x.empty()) congruence();
    }
  }

  bool is_needed() const { return !diagonal_.empty(); }

  SparseRows matrix() const {
    SparseRows T;
    for (Index r = 0; r < G_.rows(); ++r) {
      T.add(r, diagonal_[r]);
      if (const auto other = mixed_.find(r); other != mixed_.end())
        T.add(other->second.first, other->second.second);
      T.end_row();
    }
    return T;
  }

  const SparseRows& entries() { return entries_ ? *entries_ : entries_.emplace(entries_of(G_)); }

 private:
  // NaN for a constant, if nothing says how it compares with a row.
  double size_of(double squares, double center) const {
    if (std::isnan(x_squared_)) return center == 0 ? std::sqrt(squares) : std::nan("");
    return std::sqrt(squares + square(center) / x_squared_);
  }
  double size_of(Index r) const {
    return at_x_.empty() ? size_of(squares_[r], part_.center[r]) : std::abs(at_x_[r]);
  }

  static bool are_uneven(double a, double b) {
    return std::isnormal(a / b) && greater(a / b, b / a) > kUnevenCone;
  }

  Out diagonal() {
    diagonal_.resize(G_.rows(), 1);
    return diagonal_;
  }

  void congruence() {
    const Index order = order_of_square(G_.rows());
    Vec sizes(order);
    double least = kInf, most = 0;
    for (Index i = 0; i < order; ++i) {
      if (!std::isnormal(sizes[i] = size_of(i * (order + 1)))) continue;
      least = lesser(least, sizes[i]), most = greater(most, sizes[i]);
    }
    if (!are_uneven(least, most)) return;
    for (double& s : sizes) s = std::isnormal(s) ? rounded(std::sqrt(most / s)) : 1;
    const Out T = diagonal();
    for (Index r = 0; r < G_.rows(); ++r) T[r] = sizes[r / order] * sizes[r % order];
  }

  void stretch(Index first, double alpha) {
    const double a = size_of(first), b = size_of(first + 1);
    if (!are_uneven(a, b)) return;
    const Out T = diagonal().subspan(first, 3);
    T[0] = rounded(greater(b / a, 1)), T[1] = rounded(greater(a / b, 1));
    T[2] = std::pow(T[0], alpha) * std::pow(T[1], 1 - alpha);
  }

  // The size of the head plus `sign` times row r.
  double size_of_sum(Index head, Index r, double sign) {
    if (!at_x_.empty()) return std::abs(at_x_[head] + sign * at_x_[r]);
    const SparseRows& rows = entries();
    sum_.resize(G_.cols());
    rows.along(head, [&](Index j, double entry) { sum_[j] += entry; });
    rows.along(r, [&](Index j, double entry) { sum_[j] += sign * entry; });
    double squares = 0;
    for (const Index k : {head, r})
      rows.along(
          k, [&](Index j, double) { squares += square(std::exchange(sum_[j], 0)) * metric_[j]; });
    return size_of(squares, part_.center[head] + sign * part_.center[r]);
  }

  // A rotated cone |v|^2 <= p q has p + q at its head, and p - q in a row of nearly the same size.
  void boost(Range cone) {
    const Index head = cone.begin;
    const auto distance = [&](Index r) { return std::abs(size_of(r) / size_of(head) - 1); };
    Index r = head + 1;
    for (Index k = r; k < cone.end; ++k) r = distance(k) < distance(r) ? k : r;
    if (r >= cone.end || !(distance(r) < 2 / kUnevenCone)) return;
    const double p = size_of_sum(head, r, 1), q = size_of_sum(head, r, -1);
    if (!are_uneven(p, q)) return;
    const double root = rounded(std::sqrt(greater(p / q, q / p)));
    const Out T = diagonal();
    fill(T.subspan(head, cone.end - head), root);
    T[head] = T[r] = (square(root) + 1) / 2;
    const double across = std::copysign((square(root) - 1) / 2, q - p);
    mixed_[head] = {r, across}, mixed_[r] = {head, across};
  }

  const LinearMap& G_;
  const ConicPart& part_;
  const Param& metric_;
  const Scratch squares_;  // of the rows
  double x_squared_;       // the size of x that the offsets suggest
  std::optional<SparseRows> entries_;
  Vec at_x_, diagonal_, sum_;
  std::map<Index, std::pair<Index, double>> mixed_;  // the other entry in a row of T
};

}  // namespace

std::optional<Balanced> balance_cones(const Problem& problem, const Param& metric, In x) {
  std::optional<Balanced> balanced;
  for (Index i = 0; i < length(problem.terms); ++i) {
    const Term& term = problem.terms[i];
    const Traits& traits = term.op->traits();
    if (is_direct(term) || !traits.constraint || traits.separable || !term.op->as<Conic>())
      continue;
    const Index m = term.map->rows();
    const std::vector<ConicPart> parts = term.op->as<Conic>()->conic_parts(m);
    if (!parts[0].is_cone() || parts[0].map ||
        cost_of_entries(*term.map) > kMostEntryPasses * term.map->cost())
      continue;
    ConeChange change(term, parts[0], metric, x);
    if (!change.is_needed()) continue;
    if (!balanced) balanced = {problem, std::vector<MapPtr>(problem.terms.size())};
    const SparseRows T = change.matrix();
    Vec offset(m);
    for (Index r = 0; r < m; ++r) {
      T.along(r, [&](Index k, double entry) { offset[r] += entry * parts[0].center[k]; });
      offset[r] -= parts[0].center[r];
    }
    balanced->problem.terms[i] = {
        Operators::make("shifted", Arguments({std::move(offset), term.op})),
        sparse_map(product_of(T, change.entries(), problem.n), problem.n)};
    balanced->changes[i] = sparse_map(T, m);
  }
  return balanced;
}

}  // namespace psplit
