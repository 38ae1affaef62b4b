#include "methods/active_set/homotopy.hpp"

#include "kernels/interrupt.hpp"
#include "kernels/pack.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// Of the largest rate, those that are put down to rounding: in a step, and along a null direction.
constexpr double kStepNoise = 1e-13, kSlideNoise = 1e-9;

constexpr double kRoundedResidual = 16 * kEps;  // of the sizes that it is made of
constexpr int kMostPaths = 3;  // the later ones refine, the last with a new inverse

// A cold start lies inside its pieces by up to this share of the gradient, unevenly, to part ties.
constexpr double kUnevenness = 1e-3, kGoldenSection = 0.6180339887498949;

constexpr Index kPassesOfStep = 12;  // over the unknowns, beside the products

constexpr double kTightRow = 1e-7;  // of the level of a row: at a given start, it is then active

constexpr Index kStepsPerUnknown = 8;  // a safeguard, since rounding can make pivots cycle
constexpr Index kMostInversionsAtStart = 3;
constexpr Index kStepsBetweenPolls = 16;

constexpr int kWidth = 4;

double largest_of(In values) {
  Pack<double, kWidth> most{};
  Index j = 0;
  for (; j + kWidth <= length(values); j += kWidth) {
    const auto own = load<kWidth>(&values[j]);
    most = Greater{}(most, Greater{}(own, -own));
  }
  double result = reduce(most, Greater{});
  for (; j < length(values); ++j) result = greater(result, std::abs(values[j]));
  return result;
}

template <class Mask>
bool any_lane(const Mask& mask) {
  return reduce(mask, [](const auto& a, const auto& b) { return a | b; }) != 0;
}

}  // namespace

// The arguments z of these are in the user's units.
void Homotopy::hold(Index i, double z) {
  const Subdifferential subdiff = subdiffs_[i];
  const bool corner = subdiff.is_corner(z);
  const double scale = sign(i) * kkt_->inverse[i];
  const double below = scale * (corner ? subdiff.slope_below(z) : -kInf),
               above = scale * (corner ? subdiff.slope_above(z) : kInf);
  is_free_[i] = false, fixed_[i] = z * kkt_->unit[i];
  low_[i] = lesser(below, above), high_[i] = greater(below, above);
}

void Homotopy::release(Index i, double z, bool upward) {
  const Subdifferential subdiff = subdiffs_[i];
  const bool corner = subdiff.is_corner(z);
  const double unit = kkt_->unit[i];
  is_free_[i] = true, moving_[i] = z * unit;
  fixed_[i] =
      sign(i) * kkt_->inverse[i] * (upward ? subdiff.slope_above(z) : subdiff.slope_below(z));
  low_[i] = unit * (corner && upward ? z : subdiff.corner_below(z));
  high_[i] = unit * (corner && !upward ? z : subdiff.corner_above(z));
}

// Puts a pair that has reached an end of its piece on the next, and leaves the inverse as it was.
void Homotopy::cross(Index i, bool rising) {
  if (!is_free_[i]) return release(i, fixed_[i] * kkt_->inverse[i], rising == (sign(i) > 0));
  const double g = fixed_[i];
  hold(i, (rising ? high_[i] : low_[i]) * kkt_->inverse[i]);
  moving_[i] = g;
}

bool Homotopy::pivot(Index i, bool rising) {
  const bool upward = is_free_[i] ? rising : rising == (sign(i) > 0);
  cross(i, rising);
  return (is_free_[i] ? inverse_.add(*kkt_, i, way_) : inverse_.remove(*kkt_, i, way_)) ||
         slide(i, upward);
}

// The pivot of i is singular, so i goes on along its subdifferential at no cost until a pair blocks
// it. The two then pivot together.
bool Homotopy::slide(Index i, bool upward) {
  const Indices& members = inverse_.members();
  const Index s = inverse_.size();
  const double own = (upward ? 1 : -1) * (is_free_[i] ? 1 : sign(i));
  order_ = members;
  for (Index p = 0; p < s; ++p) picked_[p] = own * way_[p];
  if (is_free_[i]) order_.push_back(i), picked_[s] = own;
  std::ranges::fill(rate_, 0.0);
  add_product(rate_);
  for (Index p = 0; p < s; ++p) rate_[members[p]] = own * way_[p];
  rate_[i] = own;
  const auto [step, k] = first_block(kInf, kSlideNoise * greater(1, largest_of(In(way_).first(s))));
  if (k < 0) return false;
  add_multiple(step, rate_.data(), moving_.data(), kkt_->size);
  cross(k, rate_[k] > 0);
  if (k == i) return true;
  work_ += static_cast<double>(s * s * s), ++inversions_;
  is_singular_ = !inverse_.invert(*kkt_, is_free_);
  return !is_singular_;
}

// sum += K times the vector that is `picked_` at the unknowns `order_`. It disorders both.
void Homotopy::add_product(Out sum) {
  const Kkt& K = *kkt_;
  Index count = 0;
  for (Index p = 0; p < length(order_); ++p) {
    const Index i = order_[p];
    const double factor = picked_[p];
    if (i >= K.n) {
      add_multiple(factor, &K.by_rows[(i - K.n) * K.n], sum.data(), K.n);
    } else {
      order_[count] = i, picked_[count++] = factor;
    }
  }
  const In factors = In(picked_).first(count);
  add_combination(factors, [&](Index p) { return K.H->row(order_[p]); }, sum.data(), K.n);
  add_combination(
      factors, [&](Index p) { return K.by_columns.data() + order_[p] * K.rows; }, sum.data() + K.n,
      K.rows);
  work_ +=
      static_cast<double>((count + kPassesOfStep) * K.size + 3 * inverse_.size() * inverse_.size());
}

Homotopy::Block Homotopy::first_block(double longest, double noise) const {
  Block first{longest, -1};
  const double *moving = moving_.data(), *rate = rate_.data(), *low = low_.data(),
               *high = high_.data();
  const auto look_at = [&](Index i) {
    const double reached = moving[i] + first.step * rate[i];
    if (!(reached < low[i] || reached > high[i]) || !(std::abs(rate[i]) > noise)) return;
    const double step = greater(((rate[i] > 0 ? high[i] : low[i]) - moving[i]) / rate[i], 0);
    if (step < first.step) first = {step, i};
  };
  const Index size = kkt_->size;
  Index i = 0;
  for (; i + kWidth <= size; i += kWidth) {
    const auto reached = load<kWidth>(moving + i) + first.step * load<kWidth>(rate + i);
    if (!any_lane((reached < load<kWidth>(low + i)) | (reached > load<kWidth>(high + i))))
        [[likely]]
      continue;
    for (Index j = i; j < i + kWidth; ++j) look_at(j);
  }
  for (; i < size; ++i) look_at(i);
  return first;
}

// Returns the sizes that it is made of. The product is kept, as the next problem starts at this
// point.
double Homotopy::find_residual() {
  const Index size = kkt_->size;
  const Out z = rate_;
  std::ranges::copy(fixed_, z.begin());
  for (const Index i : inverse_.members()) z[i] = moving_[i];
  if (parts_ < 0 || std::memcmp(z.data(), z_.data(), z.size_bytes()) != 0) {
    z_.swap(rate_);
    order_.clear();
    parts_ = 0;
    for (Index first = 0; first < size; first += kWidth) {
      if (first + kWidth <= size && !any_lane(load<kWidth>(&z[first]) != 0)) continue;
      for (Index i = first; i < std::min(size, first + kWidth); ++i) {
        if (z[i] == 0) continue;
        picked_[order_.size()] = z[i], parts_ += std::abs(z[i]);
        order_.push_back(i);
      }
    }
    std::ranges::fill(product_, 0.0);
    add_product(product_);
  }
  const double *product = product_.data(), *slope = slope_.data(), *g = moving_.data();
  double* residual = residual_.data();
  PSPLIT_INDEPENDENT
  for (Index i = 0; i < size; ++i) residual[i] = product[i] + slope[i] - g[i];
  for (const Index i : inverse_.members()) residual[i] = product[i] + slope[i] - fixed_[i];
  return parts_;
}

// Held pairs need values inside their pieces. They are all moved by one multiple of what an
// equality can take up, so that they come loose in the order of their gradients.
void Homotopy::spread_inside() {
  const Kkt& K = *kkt_;
  const Out lean = rate_;
  std::ranges::fill(lean, 0.0);
  double size = largest_of(moving_), shift = 0;
  for (Index i = K.n; i < K.size; ++i) {
    const Subdifferential subdiff = subdiffs_[i];
    size = greater(size, std::abs(moving_[i] -
                                  K.inverse[i] * subdiff.nearest_slope(0, moving_[i] * K.unit[i])));
    for (Index j = 0; !subdiff.is_corner(0) && j < K.n; ++j)
      lean[j] = greater(lean[j], std::abs(K.entry(i, j)));
  }
  for (Index j = 0; j < K.n; ++j) {
    if (lean[j] == 0) lean[j] = 1;
    if ((low_[j] > -kInf) != (high_[j] < kInf))
      shift = greater(shift, greater(low_[j] - moving_[j], moving_[j] - high_[j]) / lean[j]);
  }
  double uneven = 0;
  for (Index i = 0; i < K.size; ++i) {
    uneven += uneven + kGoldenSection > 1 ? kGoldenSection - 1 : kGoldenSection;
    const double margin = kUnevenness * size * (1 + uneven), g = moving_[i];
    if (low_[i] > -kInf && high_[i] < kInf) {
      if (i < K.n || g <= low_[i] || g >= high_[i]) moving_[i] = (low_[i] + high_[i]) / 2;
    } else if (low_[i] > -kInf) {
      moving_[i] = (i < K.n ? g + shift * lean[i] : greater(g, 2 * low_[i] - g)) + margin;
    } else if (high_[i] < kInf) {
      moving_[i] = (i < K.n ? g - shift * lean[i] : lesser(g, 2 * high_[i] - g)) - margin;
    }
  }
}

// For a pair that is at no corner. If it can neither be freed nor slid, it stays where it is.
void Homotopy::free_at_start(Index i) {
  const double z = fixed_[i] * kkt_->inverse[i], g = moving_[i];
  release(i, z, true);
  const bool upward = sign(i) * (g - fixed_[i]) > 0;
  work_ += 2 * square(static_cast<double>(inverse_.size()));
  if (inverse_.add(*kkt_, i, way_) || slide(i, upward) || is_singular_ || slide(i, !upward) ||
      is_singular_)
    return;
  hold(i, z);
  moving_[i] = g;
}

void Homotopy::begin_at(In x) {
  const Kkt& K = *kkt_;
  inverse_.clear(), is_singular_ = false;
  for (Index i = 0; i < K.size; ++i) {
    const Subdifferential subdiff = subdiffs_[i];
    const double z = i >= K.n ? 0 : !x.empty() ? x[i] : subdiff.is_kinked() ? subdiff.center : 0;
    hold(i, clip(z, subdiff.lower, subdiff.upper));
    moving_[i] = 0;
  }
  find_residual();
  moving_ = residual_;
  spread_inside();
  for (int pass = 0; pass < 2; ++pass) {  // rows can make a pivot of x regular
    for (Index i = 0; i < K.size; ++i) {
      if (i % kStepsBetweenPolls == kStepsBetweenPolls - 1) poll_interrupt();
      if (!is_free_[i] && !subdiffs_[i].is_corner(fixed_[i] * K.inverse[i])) free_at_start(i);
      // The loose variables of a vertex are independent. Any other start is dearer than none.
      if (!x.empty() && (is_singular_ || inversions_ > kMostInversionsAtStart)) return begin_at({});
      if (is_singular_) return;
    }
  }
  for (Index i = K.n; i < K.size && !x.empty(); ++i) {
    const double level = residual_[i], slack = kTightRow * std::abs(level);
    const bool upward = level + slack >= high_[i];
    if (!is_free_[i] && (upward || level - slack <= low_[i]) && inverse_.add(K, i, way_))
      cross(i, upward);
  }
}

// Keeps a pair on the same sort of piece of a subdifferential that has changed.
void Homotopy::reseat(Index i) {
  const Subdifferential subdiff = subdiffs_[i];
  const double was = (is_free_[i] ? moving_[i] : fixed_[i]) * kkt_->inverse[i],
               z = clip(was, subdiff.lower, subdiff.upper);
  if (is_free_[i])
    return release(i, z, z < subdiff.upper && (z == subdiff.lower || moving_[i] < high_[i]));
  const double below = subdiff.corner_below(z), above = subdiff.corner_above(z);
  const double corner = subdiff.is_corner(z) ? z : z - below < above - z ? below : above;
  hold(i, std::isfinite(corner) ? corner : z);
  moving_[i] = clip(moving_[i], low_[i], high_[i]);
}

Homotopy::End Homotopy::follow_path(double most_work, Index most_steps) {
  const Index size = kkt_->size;
  double left = largest_of(residual_);
  for (;;) {
    if (work_ > most_work || steps_ >= most_steps) return End::paused;
    if (is_singular_ || ++steps_ > kStepsPerUnknown * size) return End::lost;
    if (steps_ % kStepsBetweenPolls == 0) poll_interrupt();
    const Indices& members = inverse_.members();
    const Index s = inverse_.size();
    for (Index p = 0; p < s; ++p) picked_[p] = -residual_[members[p]];
    inverse_.apply(picked_, way_);
    order_ = members;
    std::copy_n(way_.data(), s, picked_.data());
    rate_ = residual_;
    add_product(rate_);
    for (Index p = 0; p < s; ++p) rate_[members[p]] = way_[p];
    const auto [step, k] =
        first_block(1, kStepNoise * greater(left, largest_of(In(way_).first(s))));
    add_multiple(step, rate_.data(), moving_.data(), size);
    if (k < 0) return End::arrived;
    for (double& entry : residual_) entry *= 1 - step;
    left *= 1 - step;
    if (!pivot(k, rate_[k] > 0)) return End::lost;
  }
}

// A free unknown within rounding of a corner is given it exactly.
void Homotopy::write_answer() {
  for (Index i = 0; i < kkt_->size; ++i) answer_[i] = fixed_[i] * kkt_->inverse[i];
  double most = 0;
  for (const Index i : inverse_.members())
    most = greater(most, i < kkt_->n ? std::abs(moving_[i]) : 0);
  for (const Index i : inverse_.members()) {
    const double z = moving_[i], near = i < kkt_->n ? kRoundedResidual * most : 0;
    answer_[i] = kkt_->inverse[i] * (z <= low_[i] + near    ? low_[i]
                                     : z >= high_[i] - near ? high_[i]
                                                            : z);
  }
}

In Homotopy::answer() {
  if (!arrived_) write_answer();
  return answer_;
}

void Homotopy::begin(const PiecewiseQp& qp, In slope, In x, bool resumes) {
  if (kkt_ != qp.kkt) kkt_ = qp.kkt, parts_ = -1;
  const Kkt& K = *kkt_;
  subdiffs_ = qp.subdiffs.view();
  work_ = 0, steps_ = paths_ = inversions_ = 0, arrived_ = false;
  if (length(is_free_) != K.size) {
    is_free_.resize(K.size);
    for (Vec* own : {&moving_, &low_, &high_, &rate_, &fixed_, &z_, &product_, &slope_, &residual_,
                     &way_, &picked_, &answer_})
      own->resize(K.size);
  }
  // A free unknown whose bounds have met has no piece left to lie on.
  for (Index i = qp.parts.first_varying; resumes && i < K.size; ++i)
    resumes = !is_free_[i] || subdiffs_[i].lower < subdiffs_[i].upper;
  vectorised([&](auto) {
    for (Index j = 0; j < K.n; ++j) slope_[j] = slope[j] * K.inverse[j];
    if (!resumes) begin_at(x);
    for (Index i = qp.parts.first_varying; resumes && i < K.size; ++i) reseat(i);
    find_residual();
  });
}

void Homotopy::resume(const PiecewiseQp& qp, In slope) {
  begin(qp, slope, In(answer_).first(qp.kkt->n), kkt_ == qp.kkt);
}

Homotopy::End Homotopy::follow(double most_work, Index most_steps) {
  const End end = vectorised([&](auto) {
    for (;;) {
      if (const End reached = follow_path(most_work, most_steps); reached != End::arrived)
        return reached;
      if (++paths_ == kMostPaths) break;
      const double parts = largest_of(slope_) + find_residual();
      if (largest_of(residual_) <= kRoundedResidual * parts) break;
      if (paths_ + 1 == kMostPaths && !inverse_.invert(*kkt_, is_free_)) return End::lost;
    }
    write_answer();
    return all_finite(answer_) ? End::arrived : End::lost;
  });
  arrived_ = end == End::arrived;
  return end;
}

// A third of the variables are expected to come loose, or twice those of the start.
double Homotopy::expected_work(Index n, Index rows, Index nonzeros) {
  const auto size = static_cast<double>(n + rows);
  const auto free = static_cast<double>(std::clamp(2 * nonzeros, n / 3, n) + std::min(n, rows) / 2);
  return (free + static_cast<double>(rows) / 2) * ((free / 2 + kPassesOfStep) * size + free * free);
}

}  // namespace psplit
