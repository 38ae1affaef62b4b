#include "stopping/duality_gap.hpp"

#include "kernels/vector.hpp"

namespace psplit {
namespace {

constexpr double kSumRounding = 16 * kEps;  // of the sizes of what a sum is made of
constexpr double kEntryRounding = 64 * kEps;

// An entry made of nothing but rounding errors is held to this share of the rounding in the rest.
constexpr double kShareOfOthers = 1e-2;

// Of the largest dual: spares the passes that would tell.
constexpr double kSurelyNotRounding = 1e-8;
constexpr Index kMostFirstChoices = 4;

bool takes_remainder(const Term& term) {
  return is_direct(term) && term.op->as<Conjugable>() && !term.op->traits().linear;
}

bool is_strongly_convex(const Term& term) { return term.op->traits().affine; }

// The size of what makes up each entry of G' y, or of the gradient of a matrix term.
void add_parts_of_dual(const Evaluation& at, Index i, In y, bool with_count, Out parts) {
  const Term& term = at.problem.terms[i];
  const Index m = length(y), n = at.problem.n;
  const Scratch own(m), pulled_back(n);
  const bool mixes = !term.op->traits().separable && !term.op->traits().has_gradient;
  const double mean = mixes ? dot(y, y) / static_cast<double>(m) : 0;
  each(m, [=, own = own.view()](Index j) { own[j] = square(y[j]) + mean; });
  if (const Scratch diagonal(matrix_of(*term.op) ? m : 0);
      !diagonal.empty() && curvature_bound(*term.op, diagonal)) {
    add_scaled(curvature_size(*term.op, at.terms[i].a), diagonal, own);
  }
  adjoint_squared(term.map, own, pulled_back);
  const double count = !with_count       ? 1
                       : is_direct(term) ? (mixes ? static_cast<double>(m) : 1)
                                         : 1 + std::min(static_cast<double>(m),
                                                        term.map->cost() / static_cast<double>(n));
  each(n, [=, pulled_back = pulled_back.view()](Index j) {
    parts[j] += std::sqrt(count * pulled_back[j]);
  });
}

// What it may cost at `a` to take a dual for the one that is kept in its domain.
double price_of_keeping(In y, In kept, In a) {
  return sum(length(y), [=](Index j) { return std::abs((kept[j] - y[j]) * a[j]); });
}

class Closing {
 public:
  Closing(const Evaluation& at, const Duals& duals, std::span<const Index> takers)
      : at_(at), duals_(duals), takers_(takers), own_(length(at.terms)), memory_(rows_of(takers)) {}

  // With taker `first` given the first choice. Empty if some of the remainder has no taker.
  std::optional<double> gap(Index first) {
    if (!place_remainder(first)) return {};
    double shrink = 1;
    const double plain = gap_of_scaled(1, shrink);
    return shrink < 1 ? gap_of_scaled(shrink, shrink) : plain;
  }

  double left() const { return left_ + forgiven_; }

  // From now on, entries of v that are no more than rounding are not put anywhere: beside a column
  // of huge numbers even that can swamp a penalty. False if there can be none.
  bool ignore_rounding() { return may_be_rounding(duals_.v) && (find_parts(), true); }

 private:
  struct Own {
    Out y;  // empty while the dual is as given
    bool in_domain = false;
  };

  Index rows_of(std::span<const Index> takers) const {
    Index total = 0;
    for (const Index i : takers) total += length(duals_.terms[i].y);
    return total;
  }

  // False if more than rounding is left of it.
  bool place_remainder(Index first) {
    const Scratch left(at_.problem.n);
    Out unused = memory_;
    std::ranges::fill(own_, Own{});
    copy(duals_.v, left);
    for (Index j = 0; j < length(parts_); ++j)
      left[j] *= std::abs(left[j]) > kSumRounding * parts_[j];
    const In x = at_.point.x, v = duals_.v, rest = left;
    left_ = sum(length(parts_), [=](Index j) { return std::abs((v[j] - rest[j]) * x[j]); });
    const auto in_turn = [&](const auto& body) {
      for (Index k = 0; k < length(takers_) && count_nonzero(left) > 0; ++k)
        body(takers_[(first + k) % length(takers_)]);
    };
    in_turn([&](Index i) {
      own_[i].y = unused.first(duals_.terms[i].y.size());
      unused = unused.subspan(own_[i].y.size());
      copy(duals_.terms[i].y, own_[i].y);
      take(i, false, left);
    });
    in_turn([&](Index i) { take(i, true, left); });
    left_ += sum(length(x), [=](Index j) { return std::abs(rest[j] * x[j]); });
    return is_rounding(left);
  }

  // Moves the remainder into a term's dual: as much as fits or, `beyond` that, wherever scaling can
  // bring it back.
  void take(Index i, bool beyond, Out left) {
    const Term& term = at_.problem.terms[i];
    const Out y = own_[i].y;
    const Index m = length(y);
    const Indices* at = selection_of(term.map);
    const In two_sided = beyond ? at_.scales.two_sided(i) : In();
    if (beyond && count_nonzero(two_sided) == 0) return;
    const Scratch wanted(m);
    if (!at && !beyond) {
      each(m, [=, wanted = wanted.view()](Index j) { y[j] = wanted[j] = y[j] - left[j]; });
      fill(left, 0);
    } else {
      // A coordinate that is picked twice goes to the first.
      for (Index k = 0; k < m; ++k) {
        if (!beyond || two_sided[k] > 0) y[k] -= std::exchange(left[at ? (*at)[k] : k], 0);
      }
      copy(y, wanted);
    }
    if (!(own_[i].in_domain = !beyond)) return;
    term.op->as<Conjugable>()->to_dual_domain(y);
    if (!was_outside(*term.op, wanted, y)) {
      left_ += price_of_keeping(wanted, y, at_.terms[i].a);
      return;
    }
    for (Index k = 0; k < m; ++k) left[at ? (*at)[k] : k] += y[k] - wanted[k];
  }

  bool may_be_rounding(In left) const {
    const Scaling& scaling = at_.scales.scaling;
    return duals_.balanced ||
           dual_norm(left, scaling.metric) <=
               kSurelyNotRounding * std::max(at_.y_size, scaling.firm_curvature * at_.x_size);
  }

  void find_parts() {
    if (!parts_.empty()) return;
    parts_.resize(at_.problem.n);
    for (Index i = 0; i < length(at_.terms); ++i) add_parts(i);
  }

  bool is_rounding(In left) {
    if (count_nonzero(left) == 0) return true;
    if (!may_be_rounding(left)) return false;
    find_parts();
    const auto excess = [=, parts = In(parts_)](Index j) {
      return std::abs(left[j]) - kSumRounding * parts[j];
    };
    return largest(length(left), excess) == 0;
  }

  void add_parts(Index i) {
    const In y = duals_.terms[i].y;
    add_parts_of_dual(at_, i, y, true, parts_);
    const Term& term = at_.problem.terms[i];
    const Traits& traits = term.op->traits();
    if (is_direct(term) || (traits.has_gradient && !traits.distance)) return;
    const double floor = kShareOfOthers * dual_norm(y, at_.scales.rows(i));
    const auto add = [=, parts = Out(parts_), used = at_.scales.columns(i)](Index j, double d) {
      parts[j] += used[j] > 0 ? floor / std::sqrt(d) : 0;
    };
    each(at_.problem.n, add, at_.scales.scaling.metric);
  }

  // The gap of the duals times `factor`. Where one is outside its domain, lowers `shrink` to the
  // factor that would bring it in.
  double gap_of_scaled(double factor, double& shrink) {
    double total = forgiven_ = 0;
    for (Index i = 0; i < length(at_.terms); ++i) {
      const Operator& op = *at_.problem.terms[i].op;
      const Duals::PerTerm& given = duals_.terms[i];
      const Evaluation::PerTerm& here = at_.terms[i];
      if (!op.as<Conjugable>()) {
        total += factor == 1 ? given.above_tangent
                             : gap_of_scaled_quadratic(op, here.value, given, factor);
        continue;
      }
      In y = own_[i].y.empty() ? given.y : own_[i].y;
      const Scratch scaled(factor < 1 ? length(y) : 0), kept(length(y));
      if (factor < 1) copy(y, scaled), scale(factor, scaled), y = scaled;
      copy(y, kept);
      if (!own_[i].in_domain || factor < 1) {
        op.as<Conjugable>()->to_dual_domain(kept);
        forgiven_ += price_of_keeping(y, kept, here.a);
      }
      if (was_outside(op, y, kept)) {
        total = kInf;
        const auto overshoot = [y, kept = kept.view()](Index j) {
          return kept[j] * y[j] > 0 ? y[j] / kept[j] : 0;
        };
        if (factor == 1 && has_full_domain(op))
          shrink = std::min(shrink, 1 / greater(largest(length(y), overshoot), 1));
      }
      if (total < kInf) total += here.value - op.as<Conjugable>()->minorant(kept, here.a);
    }
    return std::isnan(total) ? kInf : total;
  }

  // Scaling the gradient of a quadratic with a least value of zero scales the way to its minimiser.
  static double gap_of_scaled_quadratic(const Operator& op, double value,
                                        const Duals::PerTerm& given, double factor) {
    if (!matrix_of(op) || !op.traits().nonnegative) return kInf;
    return (1 - factor) * (value - factor * given.touching) + factor * given.above_tangent;
  }

  const Evaluation& at_;
  const Duals& duals_;
  std::span<const Index> takers_;
  ScratchOf<Own> own_;
  Scratch memory_;
  Vec parts_;
  double left_ = 0, forgiven_ = 0;  // what was taken for rounding in the sum, and in the domains
};

}  // namespace

bool gives_a_tight_gap(const Term& term) {
  return !term.map && takes_remainder(term) && is_strongly_convex(term);
}

bool was_outside(const Operator& op, In y, In kept) {
  const bool apart = op.traits().separable;
  const double shared =
      apart ? kShareOfOthers * max_abs(y) : std::sqrt(static_cast<double>(y.size())) * norm(y) / 4;
  const auto excess = [=](Index j) {
    return std::abs(kept[j] - y[j]) - kEntryRounding * (std::abs(y[j]) + shared);
  };
  return largest(length(y), excess) > 0;
}

Gap duality_gap(const Evaluation& at, const Duals& duals, double enough) {
  const std::vector<Term>& terms = at.problem.terms;
  const ScratchOf<Index> list(length(terms));
  Index count = 0;
  for (const bool strong : {true, false}) {
    for (Index i = 0; i < length(terms); ++i) {
      if (takes_remainder(terms[i]) && is_strongly_convex(terms[i]) == strong) list[count++] = i;
    }
  }
  Closing closing(at, duals, list.first(count));
  Gap best;
  const auto close = [&](Index first) {
    const std::optional<double> amount = closing.gap(first);
    if (amount && *amount < best.amount)
      best = {*amount, closing.left(), count > 0 && gives_a_tight_gap(terms[list[first]])};
    return amount.has_value();
  };
  bool is_placed = close(0);
  if (count > 0 && best.amount > enough && closing.ignore_rounding()) is_placed = close(0);
  for (Index first = 1;
       is_placed && first < std::min(count, kMostFirstChoices) && best.amount > enough; ++first)
    close(first);
  return best;
}

Rounding rounding_in_gap(const Evaluation& at, In distance, double enough) {
  const Index n = at.problem.n;
  const auto over_x = [&, x = In(at.point.x)](In sizes) {
    return kEps * sum(n, [=](Index j) { return sizes[j] * std::abs(x[j]); }) +
           kEps * sum(length(distance), [=](Index j) { return sizes[j] * std::abs(distance[j]); });
  };
  Rounding rounding{kSumRounding * (at.parts + std::abs(at.problem.constant)), 0};
  for (Index i = 0; i < length(at.terms); ++i) {
    const Term& term = at.problem.terms[i];
    const In y = at.terms[i].y;
    double& total = term.op->traits().constraint ? rounding.of_constraints : rounding.of_objective;
    double rough = kInf;
    if (term.map && !matrix_of(*term.op)) {
      if (const double bound = norm_bound(*term.map); bound < kInf)
        rough = max_abs(y) * bound * kEps * std::sqrt(static_cast<double>(n)) *
                (norm(at.point.x) + norm(distance));
      if (!(rough <= enough)) rough = max_abs(y) * over_x(at.scales.columns(i));
    }
    if (rough <= enough) {
      total += rough;
      continue;
    }
    const Scratch parts(n);
    fill(parts, 0);
    add_parts_of_dual(at, i, y, false, parts);
    total += over_x(parts);
  }
  return rounding;
}

}  // namespace psplit
