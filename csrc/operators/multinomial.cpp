// sum_i w_i (log sum_c exp(v_ic) - v_iy), where row i of v holds the scores of sample i.
#include <numeric>

#include "kernels/scalar.hpp"
#include "kernels/vector.hpp"
#include "operators/interfaces.hpp"

namespace psplit {
namespace {

class Multinomial final : public OperatorWith<Curved, Hessian, Conjugable> {
 public:
  Multinomial(Indices labels, Index classes, Param weight)
      : OperatorWith({.has_gradient = true, .nonnegative = true}),
        labels_(std::move(labels)),
        classes_(classes),
        weight_(std::move(weight)) {
    require(weight_.uniform() || weight_.size() == samples(),
            "the weights do not match the labels");
    for (const Index label : labels_)
      require(label >= 0 && label < classes, "a label is out of range");
    fix_size(volume({samples(), classes}));
  }

  double value(In v) const override {
    double total = 0;
    for (Index i = 0; i < samples(); ++i) {
      const In scores = row(v, i);
      const auto top = std::ranges::max_element(scores);
      double others = 0;
      for (const double& score : scores) others += &score == &*top ? 0 : exp_negative(score - *top);
      total += weight_[i] * (*top - scores[labels_[i]] + std::log1p(others));
    }
    return total;
  }

  void gradient(In v, Out g) const override {
    weighted_softmax(v, g);
    for (Index i = 0; i < samples(); ++i) row(g, i)[labels_[i]] -= weight_[i];
  }

  void prox(In t, Step step, Out x) const override {
    copy(t, x);
    for (Index i = 0; i < samples(); ++i) {
      const double k = step[0] * weight_[i];
      if (k == 0) continue;
      row(x, i)[labels_[i]] += k;
      subtract_softmax(row(x, i), k);
    }
  }

  double cost(Index n) const override { return 30 * static_cast<double>(n); }

  // The Hessian is at most (I - 1 1' / classes) / 2, and this is its diagonal.
  bool curvature_bound(Out h) const override {
    const double share = (1 - 1 / static_cast<double>(classes_)) / 2;
    for (Index j = 0; j < length(h); ++j) h[j] = share * weight_[j / classes_];
    return true;
  }

  // diag(p) - p p': adding the same to every score changes nothing.
  void hessian(In v, Curvature& W) const override {
    weighted_softmax(v, W.diagonal);
    for (Index i = 0; i < samples(); ++i) {
      for (Index c = 0; c < classes_; ++c) W.downdates.add(i * classes_ + c, 1);
      W.downdates.end_row();
    }
  }

  void to_dual_domain(Out y) const override {
    for (Index i = 0; i < samples(); ++i) {
      const Out dual_steps = row(y, i);
      double total = dual_steps[labels_[i]] = 0;
      for (double& dual_step : dual_steps) total += dual_step = greater(dual_step, 0);
      const double factor = total > weight_[i] ? weight_[i] / total : 1;
      for (double& dual_step : dual_steps) dual_step *= factor;
      dual_steps[labels_[i]] = -factor * total;
    }
  }

  double minorant(In y, In v) const override {
    double total = dot(y, v);
    for (Index i = 0; i < samples(); ++i) {
      for (Index c = 0; c < classes_; ++c) {
        total -= relative_entropy(row(y, i)[c] + (c == labels_[i] ? weight_[i] : 0), weight_[i]);
      }
    }
    return total;
  }

 private:
  Index samples() const { return length(labels_); }

  template <class Span>
  Span row(Span v, Index i) const {
    return v.subspan(i * classes_, classes_);
  }

  // The exponentials have a loop of their own, since one row is too short for vectors.
  void weighted_softmax(In v, Out p) const {
    each_range(samples(), 4 * length(v), [=, this](Range range) {
      for (Index i = range.begin; i < range.end; ++i) {
        const double top = std::ranges::max(row(v, i));
        for (Index j = i * classes_; j < (i + 1) * classes_; ++j) p[j] = v[j] - top;
      }
      for (double& entry : p.subspan(range.begin * classes_, range.size() * classes_))
        entry = exp_negative(entry);
      for (Index i = range.begin; i < range.end; ++i) {
        const double factor = weight_[i] / std::reduce(row(p, i).begin(), row(p, i).end());
        for (double& entry : row(p, i)) entry *= factor;
      }
    });
  }

  // Solves x + k softmax(x) = s in place. The dual steps k p_c = omega(s_c - top + shift) sum to k.
  static void subtract_softmax(Out s, double k) {
    const double top = std::ranges::max(s), even = k / static_cast<double>(s.size());
    const auto excess = [=](double shift) {
      double total = -k, slope = 0;
      for (const double entry : s) {
        const double dual_step = wright_omega(entry - top + shift);
        total += dual_step;
        slope += dual_step / (1 + dual_step);
      }
      return std::pair{total, slope};
    };
    const double high = k + std::log(k);
    const double shift = increasing_root(excess, even + std::log(even), high, high);
    for (double& entry : s) entry -= wright_omega(entry - top + shift);
  }

  Indices labels_;
  Index classes_;
  Param weight_;
};

const bool multinomial_registered =
    Operators::add("multinomial", [](const Arguments& a) -> OperatorPtr {
      return std::make_shared<Multinomial>(a.get<Indices>(0), a.count(1), a.param(2));
    });

}  // namespace
}  // namespace psplit
