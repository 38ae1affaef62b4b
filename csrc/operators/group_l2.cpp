// sum_g w_g |v_g| over disjoint groups. Coordinates in no group are free.
#include <mutex>

#include "kernels/scalar.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/conic.hpp"

namespace psplit {
namespace {

constexpr double kOwnScore =
    1e-6;  // ranks the members of a group, which may be too large to take whole

// r / (r + dual_step), also where the step has underflowed or r has overflowed.
double share(double r, double dual_step) { return r == kInf ? 1 : r > 0 ? r / (r + dual_step) : 0; }

class GroupL2 final
    : public OperatorWith<Sparsifying, ProxJacobian, Restrictable, Conjugable, Conic> {
 public:
  // Group g is members[start[g]] .. members[start[g + 1] - 1].
  GroupL2(Indices start, Indices members, Param weight)
      : OperatorWith({.nonnegative = true, .diagonal_steps = true}),
        start_(std::move(start)),
        members_(std::move(members)),
        weight_(std::move(weight)) {
    require(!start_.empty() && start_[0] == 0 && start_.back() == length(members_) &&
                std::ranges::is_sorted(start_) && (weight_.uniform() || weight_.size() == groups()),
            "the groups are malformed");
    if (members_.empty()) return;
    const auto [least, greatest] = std::ranges::minmax(members_);
    require(least >= 0 && greatest < INT64_MAX, "a group index is out of range");
    need_size(greatest + 1);
  }

  double value(In v) const override {
    double total = 0;
    for (Index g = 0; g < groups(); ++g) total += weight_[g] * size_of(v, g);
    return total;
  }

  // x_j = t_j r / (r + w step_j), where r = |x_g|. The radii come first and the entries follow in
  // order, because threads that wrote whole groups would fight over cache lines.
  void prox(In t, Step step, Out x) const override {
    const bool uniform = step.metric.uniform();
    const Scratch radii(groups() + 1), dual_steps(groups() + 1);
    radii[groups()] = 1, dual_steps[groups()] = 0;  // for coordinates in no group
    const Index shards = shard_count(length(members_), kVectorGrain);
    run_tasks(shards, [&](Index s) {
      const Range range = shard(groups(), shards, s);
      for (Index g = range.begin; g < range.end; ++g) {
        dual_steps[g] = step.rho * weight_[g];
        radii[g] = dual_steps[g] == 0 ? 1 : radius(g, t, dual_steps[g], step.metric);
        if (uniform) radii[g] = share(radii[g], dual_steps[g] * step.metric[0]);
      }
    });
    const std::span<const Index> label = labels();
    const In r = radii, k = dual_steps;
    if (uniform) {
      each(length(label), [=](Index j) { x[j] = t[j] * r[label[j]] + 0.0; });  // never -0
    } else {
      const auto shrink = [=](Index j, double d) {
        x[j] = t[j] * share(r[label[j]], k[label[j]] * d) + 0.0;
      };
      each(length(label), shrink, step.metric);
    }
    copy(t.subspan(label.size()), x.subspan(label.size()));
  }

  double cost(Index n) const override { return 12 * static_cast<double>(n + 4 * groups()); }

  void snap(In p, In, Out v) const override {
    for (Index g = 0; g < groups(); ++g) {
      if (weight_[g] == 0 || size_of(p, g) > 0) continue;
      for (const Index j : group(g)) v[j] = 0;
    }
  }

  // At x != 0 the norm has curvature w / |x| across x and none along it.
  void envelope_hessian(In, Step step, In x, Curvature& W) const override {
    fill(W.diagonal, 0);
    for (Index g = 0; g < groups(); ++g) {
      if (weight_[g] == 0) continue;
      const double size = size_of(x, g);
      if (length(group(g)) == 1 && size > 0) continue;
      for (const Index j : group(g)) W.diagonal[j] = 1 / (step[j] + size / weight_[g]);
      if (length(group(g)) == 1) continue;
      for (const Index j : group(g)) W.downdates.add(j, ratio(x[j], size));
      W.downdates.end_row();
    }
  }

  OperatorPtr restricted(const Indices& keep) const override {
    Indices renamed(keep.empty() ? 0 : keep.back() + 1, -1), start{0}, members;
    for (Index k = 0; k < length(keep); ++k) renamed[keep[k]] = k;
    Vec weight;
    for (Index g = 0; g < groups(); ++g) {
      for (const Index j : group(g)) {
        if (j < length(renamed) && renamed[j] >= 0) members.push_back(renamed[j]);
      }
      if (length(members) == start.back()) continue;
      start.push_back(length(members));
      weight.push_back(weight_[g]);
    }
    return std::make_shared<GroupL2>(std::move(start), std::move(members),
                                     Param(std::move(weight)));
  }

  void share_scores(Out score) const override {
    for (Index g = 0; g < groups(); ++g) {
      const double best = size_of(score, g);
      for (const Index j : group(g)) score[j] = score[j] > 0 ? best + kOwnScore * score[j] : 0;
    }
  }

  void to_dual_domain(Out y) const override {
    const Scratch factors(groups() + 1);
    for (Index g = 0; g < groups(); ++g) {
      const double size = size_of(y, g);
      factors[g] = size > weight_[g] ? weight_[g] / size : 1;
    }
    factors[groups()] = 0;
    const std::span<const Index> label = labels();
    each(length(label), [=, k = factors.view()](Index j) { y[j] *= k[label[j]]; });
    fill(y.subspan(label.size()), 0);
  }

  double minorant(In y, In v) const override { return dot(y, v); }

  std::vector<ConicPart> conic_parts(Index) const override {
    return {{ConicPart::Kind::norms, 0.0, weight_, 0.0, nullptr, start_, members_}};
  }

 private:
  Index groups() const { return length(start_) - 1; }

  std::span<const Index> group(Index g) const {
    return {members_.data() + start_[g], members_.data() + start_[g + 1]};
  }

  double size_of(In v, Index g) const {
    double squares = 0;
    for (const Index j : group(g)) squares += square(v[j]);
    return std::sqrt(squares);
  }

  // The group of each coordinate, up to the last that has one. Made on first use, since only then
  // are the indices known to fit a vector.
  std::span<const Index> labels() const {
    std::call_once(labelled_, [&] {
      labels_.assign(members_.empty() ? 0 : std::ranges::max(members_) + 1, groups());
      for (Index g = 0; g < groups(); ++g) {
        for (const Index j : group(g)) labels_[j] = g;
      }
    });
    return labels_;
  }

  // The norm of the group after a step of k times the metric.
  double radius(Index g, In t, double k, const Param& metric) const {
    const double size = size_of(t, g);
    if (size == 0) return 0;
    double least = metric[group(g)[0]], most = least;
    if (!metric.uniform()) {
      for (const Index j : group(g)) {
        least = lesser(least, metric[j]);
        most = greater(most, metric[j]);
      }
    }
    double r = greater(size - k * most, 0);
    if (least == most || size <= k * least) return r;
    // Newton on (sum t^2 / (r + w step)^2)^(-1/2) = 1, which is concave, so r only rises.
    for (int round = 0; round < kMostNewtonRounds; ++round) {
      double squares = 0, slope = 0;
      for (const Index j : group(g)) {
        const double inverse = 1 / (r + k * metric[j]);
        squares += square(t[j] * inverse);
        slope += square(t[j] * inverse) * inverse;
      }
      const double rise = (std::sqrt(squares) - 1) * squares / slope;
      r += greater(rise, 0);
      if (!(rise > kLastNewtonStep * r)) break;
    }
    return r;
  }

  Indices start_, members_;
  Param weight_;
  mutable std::once_flag labelled_;
  mutable Indices labels_;
};

const bool group_l2_registered = Operators::add("group_l2", [](const Arguments& a) -> OperatorPtr {
  return std::make_shared<GroupL2>(a.get<Indices>(0), a.get<Indices>(1), a.param(2));
});

}  // namespace
}  // namespace psplit
