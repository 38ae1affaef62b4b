#include "systems/piecewise/parts.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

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

Subdifferential subdifferential_of_row(const ConicPart& part, Index k) {
  const double center = part.center[k];
  return part.is_set() ? Subdifferential::of_bounds(part.lower[k] + center, part.upper[k] + center)
                       : Subdifferential{part.lower[k], 0, part.upper[k], center, center};
}

}  // namespace

// The last stands for x.
std::vector<TermForm> form_of(const Problem& problem) {
  std::vector<TermForm> form;
  for (const Term& term : problem.terms) {
    const Indices* picked = selection_of(term.map);
    form.push_back({problem.size_of(term), Parts::is_smooth(term), term.op->traits().affine,
                    term.op->traits().linear, term.map != nullptr, picked ? *picked : Indices()});
  }
  form.push_back({problem.n});
  return form;
}

bool is_known_quadratic(const Operator& op) {
  const Traits& traits = op.traits();
  return traits.affine && traits.potential && !traits.opaque && (traits.separable || matrix_of(op));
}

bool Parts::is_known(const ConicPart& part) const {
  using enum ConicPart::Kind;
  return part.kind == bounds || (part.kind == kinks && part.smoothing.max() == 0) ||
         (part.kind == l1_ball && kinks_ == Kinks::many);
}

bool Parts::lay_out(const Problem& problem, std::span<const Change> changes, Index most) {
  *this = Parts(kinks_), n_ = problem.n, first_varying = n_ + most;
  std::vector<char> kinked(n_);
  for (Index i = 0; i < length(problem.terms); ++i) {
    const Term& term = problem.terms[i];
    if (is_smooth(term)) continue;
    const Index size = problem.size_of(term);
    if (size > n_ + most) return false;
    const Indices* picked = selection_of(term.map);
    for (ConicPart& given : parts_of(*term.op, size)) {
      if (!is_known(given)) return false;
      Part& part = all.emplace_back(Part{std::move(given), i});
      part.size = part.map ? part.map->rows() : size;
      part.is_direct = !part.map && is_direct(term);
      if (kinks_ == Kinks::many) std::ranges::fill(kinked, false);
      for (Index k = 0; part.is_direct && part.kind != ConicPart::Kind::bounds && k < size; ++k)
        part.is_direct = !std::exchange(kinked[picked ? (*picked)[k] : k], true);
      if (part.is_ball() && !part.is_direct) return false;
      if (changes[i].any()) first_varying = std::min(first_varying, part.is_direct ? 0 : n_ + rows);
      if (!part.is_direct) part.multiplier = std::exchange(rows, rows + part.size);
    }
  }
  subdiffs.resize(std::min(rows, most));
  for (Part& part : all) {
    if (part.is_ball()) part.multiplier = length(subdiffs), subdiffs.emplace_back();
  }
  return rows <= most;
}

// False unless its parts are of the same kinds as before.
bool Parts::read_term(const Problem& problem, std::span<Part> own) {
  const Term& term = problem.terms[own[0].term];
  std::vector<ConicPart> given = parts_of(*term.op, problem.size_of(term));
  if (given.size() != own.size()) return false;
  for (Index p = 0; p < length(own); ++p) {
    const ConicPart& part = given[p];
    if (part.kind != own[p].kind || !is_known(part) ||
        (part.map && part.map->rows() != own[p].size))
      return false;
    static_cast<ConicPart&>(own[p]) = std::move(given[p]);
  }
  return true;
}

void Parts::read_rows(const Problem& problem, const Part& part, Out entries) const {
  const Term& term = problem.terms[part.term];
  const Scratch unit(part.size), buffer(problem.size_of(term));
  fill(unit, 0);
  for (Index k = 0; k < part.size; unit[k++] = 0) {
    unit[k] = 1;
    adjoint_map(term.map, adjoint_image(part.map, unit, buffer), entries.subspan(k * n_, n_));
  }
}

// After a failure, the next problem is read afresh.
bool Parts::read(const Problem& problem, std::span<const Change> changes, Index most) {
  const bool is_first = !matrix;
  if (is_first && !lay_out(problem, changes, most)) return false;
  for (auto part = all.begin(); !is_first && part != all.end();) {
    const auto end =
        std::find_if(part, all.end(), [&](auto& own) { return own.term != part->term; });
    if (changes[part->term].any() && !read_term(problem, {part, end})) return matrix.reset(), false;
    part = end;
  }
  std::shared_ptr<Vec> changed = is_first ? std::make_shared<Vec>(rows * n_) : nullptr;
  constant = 0;
  for (const Part& part : all) {
    constant += part.constant;
    if (part.is_ball())
      subdiffs[part.multiplier] = Subdifferential::of_bounds(-kInf, part.upper[0]);
    if (part.is_direct || !(is_first || changes[part.term].any())) continue;
    for (Index k = 0; k < part.size; ++k)
      subdiffs[part.multiplier + k] = subdifferential_of_row(part, k);
    if (!is_first && !changes[part.term].map && !part.map) continue;
    const Scratch entries(part.size * n_);
    read_rows(problem, part, entries);
    if (!changed &&
        !std::ranges::equal(entries, In(*matrix).subspan(part.multiplier * n_, entries.size())))
      changed = std::make_shared<Vec>(*matrix);
    if (changed) std::ranges::copy(entries, changed->begin() + part.multiplier * n_);
  }
  if (changed) matrix = std::move(changed);
  return true;
}

bool Parts::find_bounds(const Problem& problem, Out lower, Out upper) const {
  fill(lower, -kInf), fill(upper, kInf);
  for (const Part& part : all) {
    if (!part.is_direct || part.kind != ConicPart::Kind::bounds) continue;
    part.each_entry(problem, [=](Index, Index j, double l, double u, double c) {
      lower[j] = greater(lower[j], l + c), upper[j] = lesser(upper[j], u + c);
    });
  }
  return largest(n_, [=](Index j) { return lower[j] > upper[j] ? 1.0 : 0.0; }) == 0;
}

// A part can take any subgradient that it has at x. `price` is the multiplier of a ball.
void Parts::take_share(const Problem& problem, const Part& part, Turn turn, In x, double price,
                       Out w, Out y) {
  const auto take = [&](const auto& range) {
    part.each_entry(problem, [=](Index k, Index j, double lower, double upper, double center) {
      const double share = range(x[j], w[j], lower, upper, center);
      y[k] += share, w[j] -= share;
    });
  };
  if (turn == Turn::bounds) {
    return take([](double at, double wanted, double lower, double upper, double center) {
      return clip(wanted, at == lower + center ? -kInf : 0, at == upper + center ? kInf : 0);
    });
  }
  take([=, is_ball = part.is_ball()](double at, double wanted, double lower, double upper,
                                     double center) {
    const double left = is_ball ? -price : lower, right = is_ball ? price : upper;
    const double least = at > center ? right : left, most = at < center ? left : right;
    const double settled = clip(0, least, most);
    return turn == Turn::settled ? settled : clip(wanted, least - settled, most - settled);
  });
}

// Kinks first take what they must, then what they can, and the bounds that x is at take the rest.
void Parts::share_duals(const Problem& problem, In x, In multipliers, Out w,
                        std::span<const Out> duals) const {
  for (const Part& part : all) std::ranges::fill(duals[part.term], 0.0);
  for (const Turn turn : {Turn::settled, Turn::kinks, Turn::bounds}) {
    for (const Part& part : all) {
      const Out y = duals[part.term];
      if (part.is_direct && (part.kind == ConicPart::Kind::bounds) == (turn == Turn::bounds)) {
        take_share(problem, part, turn, x, part.is_ball() ? multipliers[part.multiplier] : 0, w, y);
      } else if (!part.is_direct && turn == Turn::settled) {
        add_adjoint(part.map, multipliers.subspan(part.multiplier, part.size), y);
      }
    }
  }
}

void Parts::complete(const Problem& problem, In multipliers, Point& point) const {
  const Scratch w(n_);
  fill(w, 0);
  for (Index r = 0; r < rows; ++r) {
    if (multipliers[r] != 0) add_scaled(multipliers[r], row(r), w);
  }
  const ScratchOf<Out> duals(length(point.y));
  for (Index i = 0; i < length(duals); ++i) {
    const Term& term = problem.terms[i];
    apply_map(term.map, point.x, point.p[i]);
    duals[i] = point.y[i];
    if (!is_smooth(term)) continue;
    term.op->gradient(point.p[i], duals[i]);
    add_adjoint(term.map, duals[i], w);
  }
  scale(-1, w);
  share_duals(problem, point.x, multipliers, w, duals);
  // Rows hold only to rounding, or on the way not at all.
  for (Index i = 0; i < length(duals); ++i) {
    const Operator& op = *problem.terms[i].op;
    if (has_full_domain(op)) continue;
    const Scratch a(length(duals[i]));
    copy(point.p[i], a);
    project_domain(op, a, point.p[i]);
  }
  point.penalty = 0;
}

}  // namespace psplit
