#include "methods/dual_newton/ascent.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/dense/small.hpp"
#include "systems/factorisation.hpp"

namespace psplit {
namespace {

constexpr double kExactResidual = 1e-13;
constexpr double kRoundedDualResidual = 1e-9;  // below this, one that no longer halves has arrived
constexpr double kShareOfSlopes = 1e-2;        // x is rounded beside t, even where it is small

// The dual is flat where too few coordinates are free. As in Levenberg and Marquardt's method, its
// Hessian gets the square of the residual times that with all of them free, within these limits.
constexpr double kLeastDamping = 1e-13, kMostDamping = 1e-3;
constexpr double kBolder = 20;  // by which it falls after a step that ended too soon

// Of the squared slopes, beside their first size and that of x: the rows then seem to clash.
constexpr double kRunawaySlopes = 1e12;

constexpr double kFlatEnough = 0.02;  // of the slope at the start of a line
constexpr int kMostLineTrials = 30;
constexpr double kBacktrack = 8;

constexpr double kExpectedAscents = 8, kAscentsByShare = -0.3;  // a fit to the benchmarks
constexpr Index kMostAscents = 100;

}  // namespace

double DualAscent::expected_work(const Problem& problem, const NearlySeparable::Outline& outline,
                                 double share) {
  const auto n = static_cast<double>(problem.n);
  const auto m = static_cast<double>(std::max<Index>(outline.factors, 0) + outline.rows);
  double step = 4 * overhead(problem.n) + 12 * n * static_cast<double>(outline.kinks) + 2 * m * n +
                kDenseFlopCost * m * m * (m + n / 4);
  if (outline.factors < 0) step += 4 * n * n + kDenseFlopCost * n * square(n / 2 + m);
  if (outline.curve >= 0) step += 4 * problem.terms[outline.curve].op->cost(problem.n);
  return kExpectedAscents * std::pow(share, kAscentsByShare) * step;
}

Subdifferential DualAscent::subdiff_of(Index r) const {
  return r < dualised_->factors ? Subdifferential{}
                                : model_->parts.subdiffs[r - dualised_->factors];
}

bool DualAscent::start(const Problem& problem, const NearlySeparable& model, In slope, In x,
                       In multipliers) {
  model_ = &model, steps_ = 0, caution_ = 1, work_ = hessian_.work = 0;
  if (!dualised_ || !dualised_->is_of(model)) dualised_ = std::make_shared<Dualised>(model);
  const Dualised& C = *dualised_;
  if (!coordinates_.read(problem, model, C.squares)) return false;
  for (Vec* own : {&t_, &x_, &weights_, &dt_}) own->resize(C.n);
  for (Vec* own : {&y_, &levels_, &dy_, &reached_}) own->resize(C.size);
  for (Vec* own : {&z_, &dz_, &misfit_}) own->resize(C.is_dense() ? C.n : 0);
  signs_.resize((C.size - C.lines) * C.n), centers_.resize(C.flat.size());
  kept_x_.resize(C.n), kept_y_.resize(model.parts.subdiffs.size());

  if (x.empty()) x = kept_x_;
  if (C.factors > 0)
    multiply({C.rows.data(), false, C.factors, C.n, C.n}, x, Out(y_).first(C.factors));
  for (Index r = C.factors; r < C.size; ++r) {
    const Subdifferential subdiff = subdiff_of(r);
    y_[r] = clip((multipliers.empty() ? In(kept_y_) : multipliers)[r - C.factors], subdiff.lower,
                 subdiff.upper);
  }
  C.lines > 0 ? multiply_transposed(C.by_rows(), In(y_).first(C.lines), t_) : fill(t_, 0);
  add_scaled(1, slope, t_);
  if (C.is_dense()) copy(x, z_), multiply_symmetric(C.dense(), z_, dt_), add_scaled(1, dt_, t_);
  fill(centers_, 0), copy(x, x_);
  recenter();
  measure();
  return true;
}

// Moves the proximal terms to x, and minimises again.
void DualAscent::recenter() {
  const Dualised& C = *dualised_;
  for (Index k = 0; const Index j : C.flat)
    t_[j] -= (C.squares[j] - C.H->diagonal[j]) * (x_[j] - std::exchange(centers_[k++], x_[j]));
  coordinates_.minimise(t_, prices(y_), x_, weights_);
  work_ += coordinates_.cost();
}

// The residual of each row is beside the most that a point as large as x could make of it.
void DualAscent::measure() {
  const Dualised& C = *dualised_;
  if (C.lines > 0) multiply(C.by_rows(), x_, Out(levels_).first(C.lines));
  for (Index r = 0; r < C.factors; ++r) levels_[r] -= y_[r];
  for (Index b = 0; b < coordinates_.balls(); ++b) {
    levels_[C.lines + b] = coordinates_.size_in_ball(b, x_);
    coordinates_.slope_in_ball(b, x_, Out(signs_).subspan(b * C.n, C.n));
  }
  double worst = 0;
  for (Index r = 0; r < C.size; ++r) {
    const double left = levels_[r] - subdiff_of(r).nearest_slope(y_[r], levels_[r]);
    worst = greater(ratio(square(left), C.lengths[r]), worst);
  }
  if (C.is_dense()) {
    each(C.n, [out = Out(dz_), x = In(x_), z = In(z_)](Index j) { out[j] = x[j] - z[j]; });
    multiply_symmetric(C.dense(), dz_, misfit_);
    worst = greater(dot(dz_, misfit_), worst);
  }
  const auto [size, slopes] = sum(C.n, [x = In(x_), t = In(t_), d = In(C.metric),
                                        w = In(weights_)](Index j) {
    const double slope = square(t[j]) / d[j];
    return std::array{d[j] * square(x[j]) + (w[j] > 0 ? square(kShareOfSlopes) * slope : 0), slope};
  });
  if (steps_ == 0) first_slopes_ = slopes;
  residual_ = slopes <= kRunawaySlopes * (first_slopes_ + size + worst) && size < kInf
                  ? std::sqrt(lesser(ratio(worst, size), 1))
                  : kInf;
  work_ += static_cast<double>(2 * (C.size + length(z_)) * C.n) + 4 * overhead(C.n);
}

// Maximises the quadratic model with each multiplier on its piece. One that reaches an end is held
// there, and the others go on.
bool DualAscent::solve_on_pieces() {
  const Dualised& C = *dualised_;
  const double damping = greater(caution_ * lesser(square(residual_), kMostDamping), kLeastDamping);
  while (!pieces_.empty()) {
    const Index count = length(pieces_), order = small::padded(count), width = order + small::kRows;
    const Scratch K(order * width), move(count);
    std::ranges::fill(K, 0.0);
    for (Index p = count; p < order; ++p) K[p * width + p] = 1;
    for (Index p = 0; p < count; ++p) {
      const Index r = pieces_[p].multiplier;
      for (Index q = p; q < count; ++q) K[p * width + q] = hessian_(r, pieces_[q].multiplier);
      K[p * width + p] += (r < C.factors) + damping * (C.lengths[r] + hessian_(r, r));
      K[p * width + order] = pieces_[p].gradient;
    }
    work_ += cholesky_cost(order) + static_cast<double>(order * width);
    if (!small::factor(order, width, K.data())) return false;
    for (Index p = 0; p < count; ++p) move[p] = K[p * width + order];
    small::solve_upper(K.data(), width, move);

    const auto end_of = [&](Index p) { return move[p] > 0 ? pieces_[p].high : pieces_[p].low; };
    const auto room_of = [&](Index p) {
      return move[p] == 0 ? kInf
                          : greater((end_of(p) - reached_[pieces_[p].multiplier]) / move[p], 0);
    };
    double share = 1;
    for (Index p = 0; p < count; ++p) share = lesser(room_of(p), share);
    Index kept = 0;
    for (Index p = 0; p < count; ++p) {
      const Piece piece = pieces_[p];
      const bool is_held = room_of(p) <= share;
      double& y = reached_[piece.multiplier];
      y = is_held ? end_of(p) : y + share * move[p];
      if (!is_held) pieces_[kept] = piece, pieces_[kept++].gradient *= 1 - share;
    }
    pieces_.resize(share < 1 ? kept : 0);
  }
  return true;
}

bool DualAscent::find_direction() {
  const Dualised& C = *dualised_;
  if (!hessian_.update(dualised_, weights_, signs_, misfit_)) return false;
  pieces_.clear(), reached_ = y_;
  for (Index r = 0; r < C.size; ++r) {
    const Subdifferential subdiff = subdiff_of(r);
    const double y = y_[r], gradient = levels_[r] - subdiff.nearest_slope(y, levels_[r]);
    const bool is_corner = subdiff.is_corner(y);
    levels_[r] = gradient;
    if ((is_corner && gradient == 0) || C.lengths[r] == 0) continue;
    pieces_.push_back({r, gradient - (C.is_dense() ? hessian_.correction(r) : 0),
                       is_corner && gradient > 0 ? y : subdiff.corner_below(y),
                       is_corner && gradient < 0 ? y : subdiff.corner_above(y)});
  }
  if (!solve_on_pieces()) return false;
  rise_ = curvature_ = 0;
  for (Index r = 0; r < C.size; ++r) {
    dy_[r] = reached_[r] - y_[r];
    rise_ += dy_[r] * levels_[r], curvature_ += r < C.factors ? square(dy_[r]) : 0;
  }
  C.lines > 0 ? multiply_transposed(C.by_rows(), In(dy_).first(C.lines), dt_) : fill(dt_, 0);
  if (C.is_dense()) {
    const Scratch dx(C.n), product(C.n);
    hessian_.find_move(dy_, dx);
    multiply_transposed(C.dense(), dx, product);
    const auto [rise, curvature] =
        sum(C.n, [dx = dx.view(), product = product.view(), dz = Out(dz_), misfit = In(misfit_),
                  dt = Out(dt_)](Index j) {
          const double change = misfit[j] + product[j];
          dz[j] += dx[j], dt[j] += change;
          return std::array{dz[j] * misfit[j], dz[j] * change};
        });
    rise_ += rise, curvature_ += curvature;
  }
  return true;
}

// Seeks a zero of the slope along the step, by Newton's method within a bracket, and moves there.
// Slopes are compared, since near a solution the values differ only by rounding.
double DualAscent::search_line() {
  const Dualised& C = *dualised_;
  const Scratch t(C.n), from(C.n), pull(C.n), y(C.size), sizes(coordinates_.balls());
  copy(x_, from), copy(dt_, pull);
  for (Index b = 0; b < length(sizes); ++b) {
    sizes[b] = coordinates_.size_in_ball(b, x_);
    add_scaled(dy_[C.lines + b], In(signs_).subspan(b * C.n, C.n), pull);
  }
  double step = 1, slope = 0, low = 0, high = 1, low_slope = rise_, high_slope = 0;
  for (int trial = 1;; ++trial) {
    each(C.n,
         [=, out = t.view(), t = In(t_), dt = In(dt_)](Index j) { out[j] = t[j] + step * dt[j]; });
    for (Index r = 0; r < C.size; ++r) y[r] = step == 1 ? reached_[r] : y_[r] + step * dy_[r];
    coordinates_.minimise(t, prices(y), x_, weights_);
    work_ += coordinates_.cost();
    const auto [fall, curvature] = sum(
        C.n, [x = In(x_), w = In(weights_), dt = In(dt_), from = from.view(), pull = pull.view()](
                 Index j) { return std::array{dt[j] * (x[j] - from[j]), w[j] * square(pull[j])}; });
    slope = rise_ + fall - step * curvature_;
    for (Index b = 0; b < length(sizes); ++b)
      slope += dy_[C.lines + b] * (coordinates_.size_in_ball(b, x_) - sizes[b]);
    if (!(slope < -kFlatEnough * rise_ || (step < 1 && slope > kFlatEnough * rise_)) ||
        residual_ <= kRoundedDualResidual || trial == kMostLineTrials)
      break;
    (slope > 0 ? low : high) = step, (slope > 0 ? low_slope : high_slope) = slope;
    step += slope / (curvature + curvature_);
    if (!(step > low && step < high)) {
      const double secant = low + (high - low) * low_slope / (low_slope - high_slope);
      step = low == 0 ? lesser(secant, high / 2) : (secant + std::sqrt(low * high)) / 2;
      if (low == 0 && trial > 2) step = lesser(step, high / kBacktrack);
    }
  }
  if (step == 1 && slope > kFlatEnough * rise_) caution_ /= kBolder;
  copy(t, t_), copy(y, y_), add_scaled(step, dz_, z_);
  return step;
}

DualAscent::End DualAscent::step() {
  const double before = residual_;
  if (before > kExactResidual || !dualised_->flat.empty()) {
    if (++steps_ > kMostAscents || !find_direction()) return End::lost;
    if (search_line() == 1 && !dualised_->flat.empty()) recenter();
    measure();
  }
  if (residual_ == kInf) return End::lost;
  if (residual_ > kExactResidual && (residual_ > kRoundedDualResidual || residual_ < before / 2))
    return End::moved;
  kept_x_ = x_, kept_y_.assign(multipliers().begin(), multipliers().end());
  return End::arrived;
}

}  // namespace psplit
