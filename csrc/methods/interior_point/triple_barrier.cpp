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

// Below this distance from the central path, the two conditions on W are one, and mu F'' meets it.
constexpr double kCentred = 1e-6;
constexpr double kProbe = 1e-2;  // of the way to the surface: the step that differentiates F''

constexpr double kReachFactor = 0.97, kShortestReach = 1e-12;  // of the search for the longest step

Triple triple_at(In v, Index k) { return {v[3 * k], v[3 * k + 1], v[3 * k + 2]}; }
void set_triple(Out v, Index k, const Triple& a) { std::ranges::copy(a, &v[3 * k]); }

// Nearly the longest step up to `most` that `holds`.
double longest_step(double most, const auto& holds) {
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

  void start(In r, double mu, const Param& lengths) override {
    for (Index k = 0; k < length(cones_); ++k) {
      Cone& c = cones_[k];
      const Triple given = triple_at(r, k);
      const double slack = std::max(
          {lengths[3 * k], lengths[3 * k + 1], lengths[3 * k + 2], std::sqrt(dot(given, given))});
      c.s = plus(given, depth_outside(c.shape, given) + slack, c.shape.centre());
      c.z = times(mu, c.shape.at(c.s).dual);
    }
  }

  void linearise(In, const Param& regularisation, Curvature& W) override {
    W.clear_corrections();
    for (Index k = 0; k < length(cones_); ++k) {
      Cone& c = cones_[k];
      c.here = c.shape.at(c.s);
      c.regularisation =
          std::min({regularisation[3 * k], regularisation[3 * k + 1], regularisation[3 * k + 2]});
      for (const Triple& update : regularised(updates_of(c), c.regularisation)) {
        for (Index j = 0; j < 3; ++j) W.updates.add(3 * k + j, update[j]);
        W.updates.end_row();
      }
      // Far below rounding: it only marks the rows as taking part.
      set_triple(W.diagonal, k, times(square(kEps) * dot(c.z, c.s) / dot(c.s, c.s), {1, 1, 1}));
    }
  }

  void aim(In r, double mu, double correction, SystemBlock& block) override {
    for (Index k = 0; k < length(cones_); ++k) {
      const Cone& c = cones_[k];
      Triple dual = times(-mu, c.here.dual);
      if (correction != 0) dual = plus(dual, correction, second_order_part(c));
      set_triple(block.dual, k, dual);
      set_triple(block.offset, k,
                 plus(plus(c.s, -1, triple_at(r, k)), c.regularisation, plus(dual, 1, c.z)));
    }
  }

  StepLengths follow(In r, const SystemBlock& block) override {
    StepLengths most{2, 2};  // any that is longer makes no difference
    for (Index k = 0; k < length(cones_); ++k) {
      Cone& c = cones_[k];
      c.dz =
          times(-1, plus(plus(triple_at(block.dual, k), 1, c.z), 1, triple_at(block.dual_step, k)));
      c.ds = plus(plus(triple_at(block.G_dx, k), 1, plus(triple_at(r, k), -1, c.s)),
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
    return greater(total, 0);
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
    Triple s{}, z{}, ds{}, dz{};
    Derivatives here;
    double regularisation = 0;
  };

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
