// Second-order cones, with the scaling of Nesterov and Todd. Each has a slack s = (height, r_g) and
// a multiplier z = (z_0, -y_g). For a norm the height is free and z_0 is the weight; for a ball the
// height is the radius; for the cone itself it is r_0, and y_0 = -z_0.
//
// With V z = V^-1 s = lambda, the direction satisfies dz = q - V^-2 ds, where V^-2 is
// (2 w w' - J) / eta^2, J = diag(1, -1, -1, ...), and q = V^-1 (target / lambda). The cone itself
// is regularised: its ds is g dz more than the rows say, which puts (V^2 + g)^-1 in place of V^-2.
#include <numeric>

#include "kernels/scratch.hpp"
#include "methods/multipliers/barrier.hpp"

namespace psplit {
namespace {

// A cone counts as this many bounds for each of its rows. As one among many, a large cone would be
// so near its surface that only short steps could follow the curve.
constexpr double kWeightOfRow = 0.3;

double tail_dot(In a, In b) {
  return std::inner_product(a.begin() + 1, a.end(), b.begin() + 1, 0.0);
}

double determinant(In a) {
  const double tail = std::sqrt(tail_dot(a, a));
  return greater(a[0] - tail, kEps * a[0]) * (a[0] + tail);
}

// out = factor times the hyperbolic rotation by (w_0, sign w_1) of a, which may be out.
void rotate(In w, double sign, double factor, In a, Out out) {
  const double along = sign * tail_dot(w, a), head = a[0],
               carry = sign * (head + along / (1 + w[0]));
  for (Index j = 1; j < length(a); ++j) out[j] = factor * (a[j] + carry * w[j]);
  out[0] = factor * (w[0] * head + along);
}

// The inverse of the longest step from a along d that stays in the cone.
double inverse_reach_in_cone(In a, In d) {
  const double root = std::sqrt(determinant(a)), head = (a[0] * d[0] - tail_dot(a, d)) / root;
  const double carry = (head + d[0]) / (a[0] + root);
  double squares = 0;
  for (Index j = 1; j < length(a); ++j) squares += square(d[j] - carry * a[j]);
  return (std::sqrt(squares) - head) / root;
}

class ConeBarrier final : public Barrier {
  using Kind = ConicPart::Kind;

 public:
  ConeBarrier(const ConicPart& part, Index rows) : kind_(part.kind) {
    Indices all(kind_ == Kind::norms ? 0 : rows);
    std::iota(all.begin(), all.end(), 0);
    if (kind_ == Kind::l2_ball) add_cone(all, part.upper[0]);
    for (Index g = 0; g + 1 < length(part.start); ++g) {
      if (const Index first = part.start[g]; kind_ == Kind::cone) {
        add_cone(std::span(all).subspan(first + 1, part.start[g + 1] - first - 1), 0, first);
        continue;
      }
      const auto group =
          std::span(part.members).subspan(part.start[g], part.start[g + 1] - part.start[g]);
      if (part.upper[g] > 0 && !group.empty()) add_cone(group, part.upper[g]);
    }
    for (Vec* vector : {&s_, &z_, &ds_, &dz_, &w_, &q_, &lambda_, &second_})
      vector->resize(rows_.size());
  }

  double degree() const override {
    double total = 0;
    for (const Cone& c : cones_) total += c.weight();
    return total;
  }

  double value(In r) const override {
    double total = 0;
    for (const Cone& c : cones_) total += kind_ == Kind::norms ? c.level * tail_norm(c, r) : 0;
    return total;
  }

  void anchor(In r, Out way) const override {
    std::ranges::fill(way, 0.0);
    for (const Cone& c : cones_) {
      const double size = tail_norm(c, r), allowed = kind_ == Kind::norms ? 0 : height(c, r);
      if (size <= allowed) continue;
      if (kind_ == Kind::cone) way[rows_[c.begin]] = size - allowed;
      for (Index k = c.begin + 1; kind_ != Kind::cone && k < c.end; ++k)
        way[rows_[k]] = (allowed / size - 1) * r[rows_[k]];
    }
  }

  void natural_sizes(In r, Out slack, Out dual) const override {
    for (const Cone& c : cones_) {
      const double root = std::sqrt(static_cast<double>(c.end - c.begin));
      const double size =
          kind_ == Kind::norms ? tail_norm(c, r) : greater(std::abs(height(c, r)), tail_norm(c, r));
      for (Index k = c.begin + 1; k < c.end; ++k)
        slack[rows_[k]] = size / root, dual[rows_[k]] = kind_ == Kind::norms ? c.level / root : 0;
    }
  }

  void start(In r, In y, double mu, const Param& lengths) override {
    for (const Cone& c : cones_) {
      double length = 0;
      for (Index k = c.begin + (kind_ != Kind::cone); k < c.end; ++k)
        length = greater(length, lengths[rows_[k]]);
      const double own = c.weight() * mu, rho = square(length) / mu, y_size = tail_norm(c, y);
      const Out s = c.of(s_);
      // Beyond r, the central path of a norm has the share `theta` of its weight for a dual.
      const double half = own / (2 * c.level);
      const double theta =
          lesser(y_size / c.level, greater(1 - 2 * half / (length * std::sqrt(c.weight())), 0));
      const double move =
          kind_ == Kind::norms ? ratio(2 * half * theta / (1 - square(theta)), y_size) : rho;
      for (Index k = c.begin + 1; k < c.end; ++k) s_[k] = r[rows_[k]] + move * y[rows_[k]];
      const double size = std::sqrt(tail_dot(s, s));
      double product = 0;
      if (kind_ == Kind::norms) {
        s[0] = half + std::hypot(half, size), product = 2 * half * s[0];
      } else {
        const double head =
            height(c, r) + rho * (kind_ == Kind::cone ? y[rows_[c.begin]] : -y_size);
        const double most = smoothed(head + size, std::sqrt(rho * own)),
                     least = smoothed(head - size, std::sqrt(rho * own));
        for (double& entry : s) entry *= ratio((most - least) / 2, size);
        s[0] = (most + least) / 2, product = most * least;
      }
      for (Index k = c.begin; k < c.end; ++k) z_[k] = (k == c.begin ? own : -own) / product * s_[k];
    }
  }

  void linearise(In, const Param& regularisation, Curvature& W) override {
    W.clear_corrections();
    for (Cone& c : cones_) {
      const In s = c.of(s_), z = c.of(z_);
      const Out w = c.of(w_);
      const double s_root = std::sqrt(determinant(s)), z_root = std::sqrt(determinant(z));
      const double twice_gamma =
          std::sqrt(2 + 2 * greater((s[0] * z[0] + tail_dot(s, z)) / (s_root * z_root), 1));
      for (Index j = 1; j < length(w); ++j) w[j] = (z[j] / z_root - s[j] / s_root) / twice_gamma;
      w[0] = std::sqrt(1 + tail_dot(w, w));
      c.inverse_eta_squared = z_root / s_root;
      c.regularisation = kind_ == Kind::cone ? kInf : 0;
      for (Index k = c.begin; k < c.end && c.regularisation > 0; ++k)
        c.regularisation = lesser(c.regularisation, regularisation[rows_[k]]);
      rotate(w, -1, 1 / std::sqrt(c.inverse_eta_squared), z, c.of(lambda_));
      describe(c, W);
    }
  }

  // In the Jordan product of the scaled directions.
  void keep_second_order() override {
    for (const Cone& c : cones_) {
      const Out a = c.of(second_), b = c.of(q_);
      const double inverse_eta = std::sqrt(c.inverse_eta_squared);
      rotate(c.of(w_), 1, inverse_eta, c.of(ds_), a);
      rotate(c.of(w_), -1, 1 / inverse_eta, c.of(dz_), b);
      const double head = a[0] * b[0] + tail_dot(a, b);
      for (Index j = 1; j < length(a); ++j) a[j] = a[0] * b[j] + b[0] * a[j];
      a[0] = head;
    }
  }

  void aim(In r, const Aim& aim, SystemBlock& block) override {
    duals(block.dual);
    for (const Cone& c : cones_) {
      find_q(c, aim);
      const In w = c.of(w_), q = c.of(q_);
      // What the change of height adds along w, beyond the part that W holds.
      const double lift = kind_ == Kind::norms ? q[0] / (2 * square(w[0]) - 1)
                          : kind_ == Kind::cone
                              ? 0
                              : c.inverse_eta_squared * aim.residuals * (c.level - s_[c.begin]);
      for (Index k = c.begin + (kind_ != Kind::cone); k < c.end; ++k) {
        block.dual[rows_[k]] += 2 * w[0] * w_[k] * lift - q_[k];
        block.offset[rows_[k]] = aim.residuals * (s_[k] - r[rows_[k]]) - c.regularisation * q_[k];
      }
    }
  }

  StepLengths follow(In r, const Aim& aim, const SystemBlock& block) override {
    StepLengths most{0, 0};
    for (const Cone& c : cones_) {
      for (Index k = c.begin + (kind_ != Kind::cone); k < c.end; ++k) {
        const Index j = rows_[k];
        dz_[k] = -(block.dual[j] + z_[k]) - block.dual_step[j];
        ds_[k] = block.G_dx[j] + aim.residuals * (r[j] - s_[k]) + c.regularisation * dz_[k];
      }
      const In w = c.of(w_);
      const Out ds = c.of(ds_), dz = c.of(dz_);
      const double top = 2 * square(w[0]) - 1, across = 2 * w[0] * tail_dot(w, ds);
      if (kind_ == Kind::norms) ds[0] = (q_[c.begin] / c.inverse_eta_squared - across) / top;
      if (kind_ == Kind::l2_ball) {
        // From the rest of dz, since a large W would magnify the error in ds.
        const double moved = 2 * w[0] * (tail_dot(w, c.of(q_)) - tail_dot(w, dz));
        ds[0] = aim.residuals * (c.level - s_[c.begin]);
        dz[0] = q_[c.begin] - (c.inverse_eta_squared * ds[0] + moved) / top;
      }
      most = {greater(most.primal, inverse_reach_in_cone(c.of(s_), ds)),
              greater(most.dual, inverse_reach_in_cone(c.of(z_), dz))};
    }
    // Sides that move apart leave a cone off centre, which shortens the next step.
    const double both = greater(most.primal, most.dual);
    return {both, both};
  }

  double resistance(In r) const override {
    double total = 0;
    for (const Cone& c : cones_) {
      for (Index k = c.begin + (kind_ != Kind::cone); k < c.end; ++k)
        total += (r[rows_[k]] - s_[k]) * dz_[k];
      if (kind_ == Kind::l2_ball) total += (c.level - s_[c.begin]) * dz_[c.begin];
    }
    return total;
  }

  double products_after(StepLengths steps) const override {
    double total = 0;
    for (Index k = 0; k < length(s_); ++k)
      total += (s_[k] + steps.primal * ds_[k]) * (z_[k] + steps.dual * dz_[k]);
    return total;
  }

  void move(StepLengths steps) override {
    for (Index k = 0; k < length(s_); ++k)
      s_[k] += steps.primal * ds_[k], z_[k] += steps.dual * dz_[k];
  }

  void duals(Out y) const override {
    std::ranges::fill(y, 0.0);
    for (const Cone& c : cones_) {
      for (Index k = c.begin + (kind_ != Kind::cone); k < c.end; ++k) y[rows_[k]] = -z_[k];
    }
  }

  void residual(In r, Out off) const override {
    std::ranges::fill(off, 0.0);
    for (const Cone& c : cones_) {
      const double lift =
          kind_ == Kind::l2_ball
              ? std::abs(c.level - s_[c.begin]) / std::sqrt(static_cast<double>(c.end - c.begin))
              : 0;
      for (Index k = c.begin + (kind_ != Kind::cone); k < c.end; ++k)
        off[rows_[k]] = std::abs(r[rows_[k]] - s_[k]) + lift;
    }
  }

 private:
  struct Cone {
    Index begin, end;
    double level;                    // the weight or the radius
    double inverse_eta_squared = 0;  // 1 / eta^2
    double regularisation = 0;

    double weight() const {
      return greater(1, kWeightOfRow * static_cast<double>(end - begin - 1));
    }
    Out of(Vec& all) const { return Out(all).subspan(begin, end - begin); }
    In of(const Vec& all) const { return In(all).subspan(begin, end - begin); }
  };

  void add_cone(std::span<const Index> tail, double level, Index head = 0) {
    cones_.push_back({length(rows_), length(rows_) + 1 + length(tail), level});
    rows_.push_back(head);
    rows_.insert(rows_.end(), tail.begin(), tail.end());
  }

  double height(const Cone& c, In r) const {
    return kind_ == Kind::cone ? r[rows_[c.begin]] : c.level;
  }
  double tail_norm(const Cone& c, In r) const {
    double squares = 0;
    for (Index k = c.begin + 1; k < c.end; ++k) squares += square(r[rows_[k]]);
    return std::sqrt(squares);
  }

  // V^-2 with the height eliminated. The cone's has the eigenvalues (w_0 +- |w_1|)^2 beside ones.
  void describe(const Cone& c, Curvature& W) const {
    const In w = c.of(w_);
    const auto regularised = [&](double factor) {
      return 1 / (c.regularisation + 1 / (factor * c.inverse_eta_squared));
    };
    const double D = regularised(1), tail = std::sqrt(tail_dot(w, w)), most = square(w[0] + tail);
    const auto add = [&](SparseRows& rows, double head, double factor) {
      if (kind_ == Kind::cone) rows.add(rows_[c.begin], head);
      for (Index k = c.begin + 1; k < c.end; ++k) rows.add(rows_[k], factor * w_[k]);
      rows.end_row();
    };
    for (Index k = c.begin + (kind_ != Kind::cone); k < c.end; ++k) W.diagonal[rows_[k]] = D;
    if (kind_ == Kind::l2_ball) return add(W.updates, 0, std::sqrt(2 * D));
    if (kind_ == Kind::norms) return W.damping.push_back(D / 2), add(W.downdates, 0, 1);
    const double update = std::sqrt(greater(regularised(most) - D, 0) / 2);
    const double downdate = std::sqrt(greater(D / regularised(1 / most) - 1, 0) / 2);
    add(W.updates, update, tail > 0 ? update / tail : 0);
    add(W.downdates, downdate, tail > 0 ? -downdate / tail : 0);
    W.damping.push_back(D);
  }

  // The part -lambda o lambda of the target gives -z.
  void find_q(const Cone& c, const Aim& aim) {
    const Out q = c.of(q_);
    const In lambda = c.of(lambda_), second = c.of(second_);
    std::ranges::fill(q, 0.0);
    if (aim.mu != 0 || aim.correction != 0) {
      for (Index j = 0; j < length(q); ++j) q[j] = -aim.correction * second[j];
      q[0] = (lambda[0] * (q[0] + c.weight() * aim.mu) - tail_dot(lambda, q)) / determinant(lambda);
      for (Index j = 1; j < length(q); ++j) q[j] = (q[j] - q[0] * lambda[j]) / lambda[0];
      rotate(c.of(w_), 1, std::sqrt(c.inverse_eta_squared), q, q);
    }
    for (Index j = 0; j < length(q); ++j) q[j] -= aim.products * z_[c.begin + j];
  }

  Kind kind_;
  std::vector<Cone> cones_;
  Indices rows_;  // of each entry; only the cone itself reads that of a height
  Vec s_, z_, ds_, dz_, w_, q_, lambda_, second_;
};

}  // namespace

std::unique_ptr<Barrier> make_cone_barrier(const ConicPart& part, Index rows) {
  return std::make_unique<ConeBarrier>(part, rows);
}

}  // namespace psplit
