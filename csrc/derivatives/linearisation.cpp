#include "derivatives/linearisation.hpp"

#include "kernels/interrupt.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

// The penalty on an active constraint, beside the curvature: for a factor, and for products, whose
// steps grow with it.
constexpr double kFactorPenalty = 1e6, kKrylovPenalty = 1e3;
constexpr double kLeastShift = 1e-15;  // of the penalty: just above the rounding of the factor
constexpr double kSparseShift = 1e3;   // times that, for a factor with no pivoting

// A dual at the end of its range lets go when it is made this much larger, and so leaves the
// coordinate to a term that really holds it.
constexpr double kInflation = 1 + 1e-6;
constexpr double kWhollyHeld = 1 - 1e-10;

constexpr double kSlowRefinement = 0.2;  // of the last change
constexpr double kRoundedChange = 1e-8;
constexpr int kMostAccelerations = 2;
constexpr Index kAccelerationSteps = 40, kMostKeptEntries = 20'000'000;
constexpr double kAccelerationGain = 1e-7;
constexpr double kNewtonAccuracy = 1e-6;

// A factor is worth this many passes over the terms, or this much work.
constexpr double kFactorPasses = 3000, kCheapFactor = 1e8;
constexpr KrylovEffort kEffort{2000, 1e-7};

}  // namespace

void Linearisation::find_metrics(In x, std::span<const Out> duals) {
  const Problem& problem = *problem_;
  Scaling scaling = equilibrate(problem);
  metric_ = std::move(scaling.metric);
  double y_size = 0;
  for (Index i = 0; i < length(terms_); ++i) {
    const Term& term = problem.terms[i];
    if (term.op->traits().has_gradient && term.map) continue;
    const bool per_row = term.op->traits().diagonal_steps && is_second_order(*term.op);
    terms_[i].rows = row_metric(term.map, length(duals[i]), metric_, per_row);
    y_size = greater(y_size, dual_norm(duals[i], terms_[i].rows));
  }
  const double balance = y_size / primal_norm(x, metric_);
  omega_ = std::isnormal(balance) ? greater(balance, scaling.curvature) : scaling.curvature;
  if (!std::isnormal(omega_)) omega_ = guess_balance(problem, metric_, x);
}

double Linearisation::read(const Problem& problem, In x, std::span<const Out> duals) {
  problem_ = &problem, factored_.reset();
  terms_.resize(problem.terms.size()), residual_.assign(problem.n, 0);
  find_metrics(x, duals);
  const Scratch buffer(problem.n);
  double misses = 0, size = omega_ * primal_norm(x, metric_);
  for (Index i = 0; i < length(terms_); ++i) {
    const Term& term = problem.terms[i];
    PerTerm& own = terms_[i];
    const Index m = length(duals[i]);
    own.p.resize(m), own.y.resize(m), own.miss.resize(term.op->traits().has_gradient ? 0 : m);
    if (own.miss.empty()) {
      apply_map(term.map, x, own.p);
      term.op->gradient(own.p, own.y);
    } else {
      const Out p = own.p, y = own.y, a = own.miss;
      apply_map(term.map, x, a);
      const double s = 1 / omega_;
      each(
          m, [=, given = duals[i]](Index j, double d) { y[j] = a[j] + s * d * given[j]; },
          own.rows);
      term.op->prox(y, {s, own.rows}, p);
      misses += sum(
          m,
          [=](Index j, double d) {
            y[j] = (y[j] - p[j]) / (s * d), a[j] = p[j] - a[j];
            return square(a[j]) / d;
          },
          own.rows);
    }
    const In pulled = adjoint_image(term.map, own.y, buffer);
    const auto subtract = [=, r = Out(residual_)](Index j, double d) {
      return r[j] -= pulled[j], d * square(pulled[j]);
    };
    size = greater(std::sqrt(sum(problem.n, subtract, metric_)), size);
  }
  return ratio(omega_ * std::sqrt(misses) + dual_norm(residual_, metric_), size);
}

void Linearisation::linearise_term(Index i, bool transposed) {
  const Operator& op = *problem_->terms[i].op;
  const PerTerm& own = terms_[i];
  SystemBlock& block = blocks_[i];
  block.map = problem_->terms[i].map, block.rows = length(own.p), block.idle = op.traits().linear;
  block.matrix = matrix_of(op), block.factor = matrix_factor(op), block.product = nullptr;
  block.W.diagonal.assign(block.idle || block.matrix ? 0 : block.rows, 0);
  block.W.clear_corrections();
  if (block.idle || block.matrix) return;
  const bool is_listed = is_second_order(op);
  if (op.traits().has_gradient) {
    if (is_listed) return hessian(op, own.p, block.W);
    block.product = op.as<Linearisable>()->linearised(own.p, 0, transposed);
    return void(curvature_bound(op, block.W.diagonal));
  }
  const Scratch t(block.rows), x(block.rows);
  each(
      block.rows,
      [t = t.view(), p = In(own.p), y = In(own.y), s = kInflation * step_](Index j, double d) {
        t[j] = p[j] + s * d * y[j];
      },
      own.rows);
  if (!is_listed) {
    block.product = op.as<Linearisable>()->linearised(t, step_ * own.rows[0], transposed);
    return fill(block.W.diagonal, 1 / (step_ * own.rows[0]));
  }
  op.prox(t, {step_, own.rows}, x);
  op.as<ProxJacobian>()->envelope_hessian(t, {step_, own.rows}, x, block.W);
  if (is_direct(problem_->terms[i])) hold_coordinates(i);
}

// Those that cannot move leave the system. Of several terms, the one with the largest dual holds.
void Linearisation::hold_coordinates(Index i) {
  Curvature& W = blocks_[i].W;
  const Indices* picked = selection_of(blocks_[i].map);
  const PerTerm& own = terms_[i];
  const Scratch shares(length(own.p));
  each(
      length(shares),
      [out = shares.view(), w = In(W.diagonal), s = step_](Index k, double d) {
        out[k] = s * d * w[k];
      },
      own.rows);
  for (Index p = 0; p < length(W.downdates.value); ++p) {
    if (W.downdates.value[p] != 0) shares[W.downdates.column[p]] = 0;
  }
  for (Index k = 0; k < length(shares); ++k) {
    if (!(shares[k] >= kWhollyHeld)) continue;
    Held& held = held_[picked ? (*picked)[k] : k];
    if (held.term < 0 || std::abs(own.y[k]) > std::abs(terms_[held.term].y[held.entry]))
      held = {i, k};
    W.diagonal[k] = 0;
  }
}

bool Linearisation::factor(bool transposed, double penalty) {
  const Index n = problem_->n;
  step_ = 1 / (penalty * omega_), large_.reset();
  blocks_.resize(terms_.size(), SystemBlock(nullptr, n));
  held_.assign(n, {}), free_.resize(n), shift_.resize(n);
  for (Index i = 0; i < length(terms_); ++i) linearise_term(i, transposed);
  Index count = 0;
  for (Index j = 0; j < n; ++j) free_[count] = j, count += held_[j].term < 0;
  free_.resize(count);
  const Scratch floor(n);
  each(
      n,
      [shift = Out(shift_), floor = floor.view(), omega = omega_](Index j, double d) {
        shift[j] = kLeastShift * kFactorPenalty * omega / d,
        floor[j] = omega / (kFactorPenalty * d);
      },
      metric_);
  const bool is_symmetric = problem_->all(&Traits::potential);
  if (count == 0 || (is_symmetric && small_.factor(blocks_, free_, shift_, floor))) return true;

  large_ = std::make_unique<NormalSystem>(blocks_, count < n ? Columns(n, free_) : Columns(n));
  if (penalty == kKrylovPenalty) {
    large_->plan_iterative(kEffort, is_symmetric);
  } else if (!is_symmetric ||
             large_->plan(kFactorPasses * pass_cost(*problem_) + kCheapFactor, 1) == kInf) {
    return factor(transposed, kKrylovPenalty);
  }
  if (large_->kind() == NormalSystem::Kind::sparse) scale(kSparseShift, shift_);
  return large_->factor(shift_);
}

// r has an entry for every coordinate, and comes back with zeros in those that are held.
void Linearisation::solve_free(Out r) {
  const Scratch own(large_ ? length(r) : length(free_));
  if (large_) {
    each(length(r), [=, out = own.view()](Index j) { out[j] = -r[j]; });
    return large_->balance(own, r);
  }
  gather(r, free_, own);
  if (!free_.empty()) small_.solve(own);
  fill(r, 0), scatter(own, free_, r);
}

// dy = W (G dx - shift + s anchor). With `moves_on`, that becomes the anchor and is found again.
// r gets what the duals leave of the load.
void Linearisation::find_duals(In load, std::span<const In> shifts, In dx, bool moves_on,
                               std::span<const Out> dy, Out r) {
  const Scratch buffer(length(r));
  copy(load, r);
  for (Index i = 0; i < length(blocks_); ++i) {
    const SystemBlock& block = blocks_[i];
    if (block.idle) continue;
    PerTerm& own = terms_[i];
    const Scratch move(block.rows), t(length(own.anchor));
    apply_map(block.map, dx, move);
    if (!shifts.empty() && !shifts[i].empty()) add_scaled(-1, shifts[i], move);
    const auto apply = [&] {
      const auto body = [t = t.view(), v = move.view(), y = In(own.anchor), s = step_](
                            Index j, double d) { t[j] = v[j] + s * d * y[j]; };
      each(length(t), body, own.rows);
      block.apply(t.empty() ? move : t, dy[i]);
    };
    apply();
    if (moves_on && !t.empty()) copy(dy[i], own.anchor), apply();
    add_scaled(-1, adjoint_image(block.map, dy[i], buffer), r);
  }
}

// Constraints that meet at a narrow angle leave a few modes that the rounds hardly reduce. A round
// is an affine map of dx and the anchors, so GMRES finds its fixed point.
void Linearisation::accelerate(In load, std::span<const In> shifts, Out dx,
                               std::span<const Out> dy) {
  const Index n = length(dx);
  Index size = n;
  for (const PerTerm& own : terms_) size += length(own.anchor);
  const auto each_entry = [&](const auto& body) {
    for (Index j = 0; j < n; ++j) body(j, dx[j], omega_ / std::sqrt(metric_[j]));
    for (Index at = n; PerTerm& own : terms_) {
      for (Index k = 0; k < length(own.anchor); ++k)
        body(at++, own.anchor[k], std::sqrt(own.rows[k]));
    }
  };
  const auto pack = [&](Out v) {
    each_entry([=](Index at, double entry, double unit) { v[at] = entry * unit; });
  };
  const auto unpack = [&](In v) {
    each_entry([=](Index at, double& entry, double unit) { entry = v[at] / unit; });
  };
  Vec r(n), zeros(n), start(size), step(size), correction(size);
  const auto round = [&](In own_load, std::span<const In> own_shifts, Out reached) {
    find_duals(own_load, own_shifts, dx, false, dy, r);
    solve_free(r), add_scaled(1, r, dx);
    find_duals(own_load, own_shifts, dx, true, dy, r);
    pack(reached);
  };
  pack(start), round(load, shifts, step), add_scaled(-1, start, step);
  const auto fall = [&](In error, Out out) {
    poll_interrupt();
    unpack(error), round(zeros, {}, out), scale(-1, out), add_scaled(1, error, out);
  };
  gmres(fall, Vec(size, 1.0), step, correction,
        {std::min(kAccelerationSteps, kMostKeptEntries / size + 1), kAccelerationGain});
  if (all_finite(correction)) add_scaled(1, correction, start);
  unpack(start);
}

// Each round is a step of the method of multipliers. It leaves an error of about its own change
// times the rate at which those fall.
bool Linearisation::solve(In load, std::span<const In> shifts, bool transposed, Out dx,
                          std::span<const Out> dy, double accuracy) {
  transposed &= !problem_->all(&Traits::potential);
  if (std::exchange(factored_, std::nullopt) != transposed && !factor(transposed, kFactorPenalty))
    return false;
  factored_ = transposed;
  const Index n = problem_->n;
  const Scratch r(n);
  fill(dx, 0), copy(load, r);
  for (const Out own : dy) fill(own, 0);
  for (PerTerm& own : terms_) own.anchor.assign(own.miss.size(), 0);
  for (Index j = 0; !shifts.empty() && j < n; ++j) {
    const auto [i, k] = held_[j];
    if (i >= 0 && !shifts[i].empty()) dx[j] = shifts[i][k];
  }
  if (!shifts.empty()) find_duals(load, shifts, dx, false, dy, r);
  const double least = dual_norm(load, metric_) / omega_;
  double last = 1;
  for (int round = 0, accelerations = 0;; ++round) {
    poll_interrupt();
    solve_free(r);
    add_scaled(1, r, dx);
    const double change =
        round == 0 ? 1 : ratio(primal_norm(r, metric_), least + primal_norm(dx, metric_));
    const bool is_slow = round > 0 && change > kSlowRefinement * last;
    const bool is_last =
        round > 0 &&
        (!(square(change) > accuracy * last) ||
         (is_slow && (change < kRoundedChange || accelerations == kMostAccelerations)));
    find_duals(load, shifts, dx, !is_last, dy, r);
    if (is_last) break;
    last = change;
    if (!is_slow) continue;
    accelerate(load, shifts, dx, dy), ++accelerations, last = 1;
    find_duals(load, shifts, dx, false, dy, r);
  }
  for (Index j = 0; j < n; ++j) {
    if (held_[j].term >= 0) dy[held_[j].term][held_[j].entry] += r[j];
  }
  return all_finite(dx) && all_finite(r);
}

bool Linearisation::improve(Out x, std::span<const Out> duals) {
  const Scratch dx(length(x));
  const ScratchOf<In> shifts(length(terms_));
  for (Index i = 0; i < length(terms_); ++i) shifts[i] = terms_[i].miss;
  if (!solve(residual_, shifts, false, dx, duals, kNewtonAccuracy)) return false;
  add_scaled(1, dx, x);
  for (Index i = 0; i < length(terms_); ++i) add_scaled(1, terms_[i].y, duals[i]);
  return true;
}

}  // namespace psplit
