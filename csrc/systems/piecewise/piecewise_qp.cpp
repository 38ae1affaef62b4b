#include "systems/piecewise/piecewise_qp.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

constexpr Index kConvexityProbes = 30;

// A row that is only ever pulled back, and far quicker to make than a sparse matrix.
class NormalRow final : public LinearMap {
 public:
  NormalRow(const Param& normal, Index n) : LinearMap(1, n), normal_(normal) {}

  void apply(In x, Out y) const override {
    y[0] = sum(cols(), [=](Index j, double a) { return a * x[j]; }, normal_);
  }
  void adjoint(In y, Out x) const override {
    each(cols(), [=, mu = y[0]](Index j, double a) { x[j] = mu * a; }, normal_);
  }
  double cost() const override { return static_cast<double>(cols()); }

 private:
  Param normal_;
};

std::vector<ConicPart> parts_of(const Operator& op, Index size) {
  if (!op.traits().separable) {
    if (const Facets facets = facets_of(op); facets.normal && !facets.lower)
      return {{ConicPart::Kind::bounds, facets.low, facets.high, 0.0,
               std::make_shared<NormalRow>(*facets.normal, size)}};
  }
  return op.as<Conic>()->conic_parts(size);
}

bool is_piecewise_linear(const ConicPart& part) {
  return part.kind == ConicPart::Kind::bounds ||
         (part.kind == ConicPart::Kind::kinks && part.smoothing.max() == 0);
}

bool is_smooth_term(const Term& term) { return term.op->traits().has_gradient; }

bool is_known_quadratic(const Operator& op) {
  const Traits& traits = op.traits();
  return traits.affine && traits.potential && !traits.opaque && (traits.separable || matrix_of(op));
}

Subdifferential subdifferential_of_row(const ConicPart& part, Index k) {
  const double center = part.center[k];
  return part.is_set() ? Subdifferential::of_bounds(part.lower[k] + center, part.upper[k] + center)
                       : Subdifferential{part.lower[k], 0, part.upper[k], center, center};
}

}  // namespace

bool PiecewiseQp::suits(const Problem& problem) {
  return !problem.calls_python() && std::ranges::all_of(problem.terms, [](const Term& term) {
    return is_smooth_term(term) ? is_known_quadratic(*term.op) : term.op->as<Conic>() != nullptr;
  });
}

// A coordinate takes one kink, so a second becomes a row.
bool PiecewiseQp::lay_out(const Problem& problem, std::span<const Change> changes, Index most) {
  if (problem.n > most || !suits(problem)) return false;
  std::vector<char> kinked(problem.n);
  readings_.assign(problem.terms.size(), {});
  rows_ = 0, first_varying = most;
  for (Index i = 0; i < length(readings_); ++i) {
    const Term& term = problem.terms[i];
    if (is_smooth_term(term)) continue;
    const Index size = problem.size_of(term);
    if (size > most) return false;
    const Indices* picked = selection_of(term.map);
    for (const ConicPart& part : parts_of(*term.op, size)) {
      if (!is_piecewise_linear(part)) return false;
      bool direct = !part.map && is_direct(term);
      for (Index k = 0; direct && !part.is_set() && k < size; ++k)
        direct = !std::exchange(kinked[picked ? (*picked)[k] : k], true);
      const Place& place = readings_[i].places.emplace_back(
          Place{direct ? -1 : rows_, part.map ? part.map->rows() : size});
      if (changes[i].any()) first_varying = std::min(first_varying, direct ? 0 : problem.n + rows_);
      if (!direct) rows_ += place.size;
    }
  }
  subdiffs.resize(problem.n + rows_);
  return subdiffs.size() <= most;
}

bool PiecewiseQp::read_curvature(const Problem& problem, std::span<const Change> changes,
                                 std::shared_ptr<const ScaledHessian>& H) {
  bool changed = !kkt;
  for (Index i = 0, k = 0; i < length(problem.terms); ++i) {
    const Term& term = problem.terms[i];
    if (!is_smooth_term(term) || term.op->traits().linear) continue;
    if (k == length(hessian_terms_)) hessian_terms_.emplace_back();
    HessianTerm& own = hessian_terms_[k++];
    if ((kkt && !changes[i].any()) || !own.update(term, problem.size_of(term))) continue;
    if (!may_be_convex(*term.op, kConvexityProbes)) return own = {}, false;
    changed = true;
  }
  if (changed) H = std::make_shared<ScaledHessian>(hessian_terms_, problem.n);
  return true;
}

void PiecewiseQp::read_rows(const Term& term, const Reading& reading, Out rows) const {
  const Index n = subdiffs.size() - rows_;
  for (Index p = 0; p < length(reading.parts); ++p) {
    const auto [first, size] = reading.places[p];
    if (first < 0) continue;
    const Scratch unit(size), buffer(term.map ? term.map->rows() : n);
    fill(unit, 0);
    for (Index k = 0; k < size; unit[k++] = 0) {
      unit[k] = 1;
      adjoint_map(term.map, adjoint_image(reading.parts[p].map, unit, buffer),
                  rows.subspan((first + k) * n, n));
    }
  }
}

// False if some bounds cross.
bool PiecewiseQp::read_coordinates(const Problem& problem) {
  const ScratchOf<Subdifferential> all(problem.n);
  std::ranges::fill(all, Subdifferential{});
  bool crossed = false;
  for (Index i = 0; i < length(readings_); ++i) {
    const Indices* picked = selection_of(problem.terms[i].map);
    for (Index p = 0; p < length(readings_[i].parts); ++p) {
      const ConicPart& part = readings_[i].parts[p];
      const Place& place = readings_[i].places[p];
      for (Index k = 0; place.is_direct() && k < place.size; ++k) {
        Subdifferential& own = all[picked ? (*picked)[k] : k];
        if (part.is_set()) {
          own.lower = greater(own.lower, part.lower[k] + part.center[k]);
          own.upper = lesser(own.upper, part.upper[k] + part.center[k]);
          crossed |= own.lower > own.upper;
        } else {
          own.left = part.lower[k], own.center = part.center[k], own.right = part.upper[k];
        }
      }
    }
  }
  for (Index j = 0; j < problem.n; ++j) subdiffs.set(j, all[j]);
  return !crossed;
}

// After a failure, the next problem is read afresh.
bool PiecewiseQp::read(const Problem& problem, std::span<const Change> changes, Index most) {
  const auto fail = [&] { return kkt.reset(), hessian_terms_.clear(), false; };
  std::shared_ptr<const ScaledHessian> H;
  if ((!kkt && !lay_out(problem, changes, most)) || !read_curvature(problem, changes, H))
    return fail();
  const Index n = problem.n;
  const Scratch rows(rows_ * n);
  bool copied = !kkt;
  for (Index i = 0; i < length(readings_); ++i) {
    const Term& term = problem.terms[i];
    if (is_smooth_term(term) || (kkt && !changes[i].any())) continue;
    Reading& reading = readings_[i];
    reading.parts = parts_of(*term.op, problem.size_of(term));
    if (reading.parts.size() != reading.places.size()) return fail();
    bool rows_may_differ = !kkt || changes[i].map;
    for (Index p = 0; p < length(reading.parts); ++p) {
      const ConicPart& part = reading.parts[p];
      const auto [first, size] = reading.places[p];
      if (!is_piecewise_linear(part) || (part.map && part.map->rows() != size)) return fail();
      for (Index k = 0; first >= 0 && k < size; ++k)
        subdiffs.set(n + first + k, subdifferential_of_row(part, k));
      rows_may_differ |= part.map != nullptr;
    }
    if (!rows_may_differ) continue;
    if (!std::exchange(copied, true)) copy(kkt->given, rows);
    read_rows(term, reading, rows);
  }
  if ((!kkt || first_varying < n) && !read_coordinates(problem)) return fail();
  constant = 0;
  for (const Reading& reading : readings_) {
    for (const ConicPart& part : reading.parts) constant += part.constant;
  }
  hessian_uses = H ? 1 : hessian_uses + 1;
  if (H ||
      (copied && rows_ > 0 && std::memcmp(rows.data(), kkt->given.data(), rows.size_bytes()) != 0))
    kkt = std::make_shared<Kkt>(H ? H : kkt->H, copied ? In(rows) : In(kkt->given));
  return true;
}

// Kinks take their share first, and the bounds that x is at the rest.
void PiecewiseQp::share_duals(const Problem& problem, In z, Out w,
                              std::span<const Out> duals) const {
  for (const bool sets : {false, true}) {
    for (Index i = 0; i < length(readings_); ++i) {
      const Reading& reading = readings_[i];
      if (reading.parts.empty()) continue;
      const Out y = duals[i];
      const Indices* picked = selection_of(problem.terms[i].map);
      if (!sets) std::ranges::fill(y, 0.0);
      for (Index p = 0; p < length(reading.parts); ++p) {
        const ConicPart& part = reading.parts[p];
        const auto [first, size] = reading.places[p];
        if (part.is_set() != sets) continue;
        if (first >= 0) {
          add_adjoint(part.map, z.subspan(problem.n + first, size), y);
          continue;
        }
        const auto take = [&](const auto& position) {
          const auto body = [=](Index k, double lower, double upper, double center) {
            const Index j = position(k);
            const double least = sets            ? (z[j] == lower + center ? -kInf : 0)
                                 : z[j] > center ? upper
                                                 : lower;
            const double most = sets            ? (z[j] == upper + center ? kInf : 0)
                                : z[j] < center ? lower
                                                : upper;
            const double share = clip(w[j], least, most);
            y[k] += share, w[j] -= share;
          };
          if (!picked) return each(size, body, part.lower, part.upper, part.center);
          for (Index k = 0; k < size; ++k) body(k, part.lower[k], part.upper[k], part.center[k]);
        };
        picked ? take([=](Index k) { return (*picked)[k]; }) : take(std::identity{});
      }
    }
  }
}

}  // namespace psplit
