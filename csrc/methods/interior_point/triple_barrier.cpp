// Exponential and power cones, with the scaling and the corrector of Dahl and Andersen. Each has a
// slack s and a multiplier z = -y, whose shadows are -F'(s) and the point where -F' is z.
//
// The direction satisfies dz = q - W ds, where W maps s to z and one shadow to the other. With a
// dual regularisation g, ds is g dz more than the rows say, which puts (W^-1 + g)^-1 in place of W.
#include "kernels/vector.hpp"
#include "methods/interior_point/triple_shapes.hpp"
#include "methods/multipliers/barrier.hpp"

namespace psplit {
namespace {

// How far from the central path a cone may stray, as in Dahl and Andersen: 1 keeps it on the path.
constexpr double kNeighbourhood = 0.01;

// Below this distance from the central path, the two conditions on W are one, and mu F'' meets it.
constexpr double kCentred = 1e-6;
constexpr double kProbe = 1e-2;  // of the way to the surface: the step that differentiates F''

constexpr int kMostSmoothingSteps = 200;
constexpr double kSmallDecrement = 0.3;

constexpr double kReachFactor = 0.97, kShortestReach = 1e-12;  // of the search for the longest step

Triple triple_at(In v, Index k) { return {v[3 * k], v[3 * k + 1], v[3 * k + 2]}; }
void set_triple(Out v, Index k, const Triple& a) { std::ranges::copy(a, &v[3 * k]); }

// Nearly the longest step up to `most` that `holds`.
double longest_step(double most, const auto& holds) {
  if (!std::isnormal(square(kShortestReach * most))) return 0;
  if (holds(most)) return most;
  double low = kShortestReach * most;
  while (low < kReachFactor * most) {
    const double middle = std::sqrt(low * most);
    (holds(middle) ? low : most) = middle;
  }
  return low;
}

template <class Shape>
class TripleBarrier final : public Barrier {
 public:
  explicit TripleBarrier(const std::vector<Shape>& shapes) {
    for (const Shape& shape : shapes) cones_.push_back({shape});
  }

  double degree() const override { return 3 * static_cast<double>(cones_.size()); }

  void anchor(In r, Out way) const override {
    for (Index k = 0; k < length(cones_); ++k) {
      const Shape& shape = cones_[k].shape;
      set_triple(way, k, times(depth_outside(shape, triple_at(r, k)), shape.centre()));
    }
  }

  void natural_sizes(In r, Out slack, Out) const override {
    for (Index j = 0; j < length(r); ++j) slack[j] = std::abs(r[j]);
  }

  void start(In r, In y, double mu, const Param& lengths) override {
    for (Index k = 0; k < length(cones_); ++k) {
      Cone& c = cones_[k];
      const double length = std::max({lengths[3 * k], lengths[3 * k + 1], lengths[3 * k + 2]});
      c.s = smoothed_point(c.shape, plus(triple_at(r, k), square(length) / mu, triple_at(y, k)),
                           length);
      c.z = times(mu, c.shape.at(c.s).dual);
    }
  }

  void linearise(In, const Param& regularisation, Curvature& W) override {
    W.clear_corrections();
    W.has_diagonal = false;
    for (Index k = 0; k < length(cones_); ++k) {
      Cone& c = cones_[k];
      c.here = c.shape.at(c.s);
      c.regularisation =
          std::min({regularisation[3 * k], regularisation[3 * k + 1], regularisation[3 * k + 2]});
      for (const Triple& update : regularised(updates_of(c), c.regularisation)) {
        for (Index j = 0; j < 3; ++j) W.updates.add(3 * k + j, update[j]);
        W.updates.end_row();
      }
    }
  }

  void keep_second_order() override {
    for (Cone& c : cones_) c.second = second_order_part(c);
  }

  void aim(In r, const Aim& aim, SystemBlock& block) override {
    for (Index k = 0; k < length(cones_); ++k) {
      const Cone& c = cones_[k];
      const Triple q =
          plus(plus(times(aim.mu, c.here.dual), -aim.products, c.z), -aim.correction, c.second);
      set_triple(block.dual, k, times(-1, plus(c.z, 1, q)));
      set_triple(block.offset, k,
                 plus(times(aim.residuals, plus(c.s, -1, triple_at(r, k))), -c.regularisation, q));
    }
  }

  double resistance(In r) const override {
    double total = 0;
    for (Index k = 0; k < length(cones_); ++k)
      total += dot(plus(triple_at(r, k), -1, cones_[k].s), cones_[k].dz);
    return total;
  }

  StepLengths follow(In r, const Aim& aim, const SystemBlock& block) override {
    StepLengths most{aim.longest, aim.longest};
    for (Index k = 0; k < length(cones_); ++k) {
      Cone& c = cones_[k];
      c.dz =
          times(-1, plus(plus(triple_at(block.dual, k), 1, c.z), 1, triple_at(block.dual_step, k)));
      c.ds = plus(plus(triple_at(block.G_dx, k), aim.residuals, plus(triple_at(r, k), -1, c.s)),
                  c.regularisation, c.dz);
      most = {
          longest_step(most.primal, [&](double t) { return c.shape.holds(plus(c.s, t, c.ds)); }),
          longest_step(most.dual,
                       [&](double t) { return c.shape.dual_margin(plus(c.z, t, c.dz)) > 0; })};
    }
    const double both = 1 / lesser(most.primal, most.dual);
    return {both, both};
  }

  double products_after(StepLengths steps) const override {
    double total = 0;
    for (const Cone& c : cones_)
      total += dot(plus(c.s, steps.primal, c.ds), plus(c.z, steps.dual, c.dz));
    return total;
  }

  bool is_central(StepLengths steps, double mu) const override {
    return std::ranges::all_of(cones_, [&](const Cone& c) {
      const Triple s = plus(c.s, steps.primal, c.ds), z = plus(c.z, steps.dual, c.dz);
      return kNeighbourhood * mu * dot(c.shape.at(s).dual, c.shape.shadow(z)) <= 3;
    });
  }

  void move(StepLengths steps) override {
    for (Cone& c : cones_) c.s = plus(c.s, steps.primal, c.ds), c.z = plus(c.z, steps.dual, c.dz);
  }

  void duals(Out y) const override {
    for (Index k = 0; k < length(cones_); ++k) set_triple(y, k, times(-1, cones_[k].z));
  }

  void residual(In r, Out off) const override {
    for (Index k = 0; k < length(cones_); ++k)
      set_triple(off, k, plus(triple_at(r, k), -1, cones_[k].s));
  }

 private:
  struct Cone {
    Shape shape;
    Triple s{}, z{}, ds{}, dz{}, second{};
    Derivatives here;
    double regularisation = 0;
  };

  // The least of |s - given|^2 / 2 + length^2 F(s), by damped Newton steps as the length shrinks.
  static Triple smoothed_point(const Shape& shape, const Triple& given, double length) {
    double own = greater(length, std::sqrt(dot(given, given)));
    Triple s = times(own, shape.centre());
    for (int round = 0; round < kMostSmoothingSteps; ++round) {
      Derivatives here = shape.at(s);
      for (const Triple& unit : {Triple{1, 0, 0}, Triple{0, 1, 0}, Triple{0, 0, 1}})
        here.add_square(times(1 / own, unit));
      const Triple descent = plus(here.dual, 1 / square(own), plus(given, -1, s)),
                   step = here.over_hessian(descent);
      const double decrement = std::sqrt(dot(descent, step));
      const Triple next = plus(s, 1 / (1 + decrement), step);
      if (!shape.holds(next)) break;
      s = next;
      if (decrement > kSmallDecrement) continue;
      if (own == length) break;
      own = greater(own / 2, length);
    }
    return s;
  }

  // How far along the centre the point must go to be inside.
  static double depth_outside(const Shape& shape, const Triple& v) {
    constexpr double kAmple = 10;  // times its length
    const double size = std::sqrt(dot(v, v));
    if (shape.holds(v) || size == 0) return 0;
    const auto is_outside = [&](double t) { return !shape.holds(plus(v, t, shape.centre())); };
    return longest_step(kAmple * size, is_outside) / kReachFactor;
  }

  // W is the BFGS update of mu F'' by both conditions.
  static std::array<Triple, 3> updates_of(const Cone& c) {
    const double product = greater(dot(c.s, c.z), kEps * std::abs(c.s[1] * c.z[1]));
    const double mu = product / 3;
    const Triple off_s = plus(c.s, -mu, c.shape.shadow(c.z)), off_z = plus(c.z, -mu, c.here.dual);
    const double off = dot(off_s, off_z);
    const Triple across = cross(c.s, off_s), own = c.here.over_transposed_root(across);
    if (off > kCentred * product && dot(own, own) > 0 && off < kInf) {
      return {times(1 / std::sqrt(product), c.z), times(1 / std::sqrt(off), off_z),
              times(std::sqrt(mu / dot(own, own)), across)};
    }
    std::array<Triple, 3> updates = c.here.root;
    for (Triple& update : updates) update = times(std::sqrt(mu), update);
    return updates;
  }

  // B (I + regularisation B' B)^-1 B', for the matrix B of updates.
  static std::array<Triple, 3> regularised(const std::array<Triple, 3>& B, double regularisation) {
    Derivatives sum{.root = {{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}}};
    const auto row = [&](int j) { return Triple{B[0][j], B[1][j], B[2][j]}; };
    for (int j = 0; j < 3; ++j) sum.add_square(times(std::sqrt(regularisation), row(j)));
    std::array<Triple, 3> updates;
    for (int j = 0; j < 3; ++j) {
      const Triple own = sum.over_transposed_root(row(j));
      for (int l = 0; l < 3; ++l) updates[l][j] = own[l];
    }
    return updates;
  }

  // -F'''[ds, dz / F''] / 2, which for a bound would be ds dz / s.
  static Triple second_order_part(const Cone& c) {
    const Triple own = c.here.by_root(c.ds), v = c.here.over_hessian(c.dz);
    const double step = kProbe / std::sqrt(dot(own, own));
    const auto curved = [&](double t) { return c.shape.at(plus(c.s, t, c.ds)).by_hessian(v); };
    const Triple part = times(1 / (4 * step), plus(curved(-step), -1, curved(step)));
    return std::isfinite(dot(part, part)) ? part : Triple{};
  }

  std::vector<Cone> cones_;
};

}  // namespace

std::unique_ptr<Barrier> make_triple_barrier(const ConicPart& part, Index rows) {
  if (part.kind == ConicPart::Kind::exponential)
    return std::make_unique<TripleBarrier<ExponentialShape>>(
        std::vector<ExponentialShape>(rows / 3));
  std::vector<PowerShape> shapes;
  for (Index k = 0; k < rows / 3; ++k) shapes.emplace_back(part.upper[k]);
  return std::make_unique<TripleBarrier<PowerShape>>(shapes);
}

}  // namespace psplit
