#include "driver/stack_pivots.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "stopping/piecewise_gap.hpp"

namespace psplit {
namespace {

// Pivots may cost this many iterations of a first-order method; those of the first problem more, if
// the others inherit its inverse.
constexpr double kPivotIterations = 300, kSharedPivots = 10;

constexpr double kWorkBetweenClocks = 1e5;
constexpr Index kMostStackedUnknowns = 512;  // beyond this, the dense matrix leaves the cache

constexpr double kBundledMatrix = 1 << 15;  // entries from which products of matrices pay
constexpr Index kBundle = 16;

}  // namespace

// Adds to the value and gradient of each problem, at the rows of X or else at the origin. Y gets
// the term's own gradients.
void StackPivots::add_smooth_term(Index i, std::span<const Problem> problems, In X, Out Y,
                                  Out values, Out gradients) const {
  const Index count = length(problems), m = length(Y) / count;
  const MapPtr& G = problems[0].terms[i].map;
  const Scratch images(X.empty() ? m : G ? count * m : 0), pulled_back(G ? length(gradients) : 0);
  const auto multiply = [&](Side side, In in, Out out) {
    count > 1             ? apply_many(*G, side, count, in, out)
    : side == Side::plain ? G->apply(in, out)
                          : G->adjoint(in, out);
  };
  if (X.empty()) std::ranges::fill(images, 0.0);
  if (!X.empty() && G) multiply(Side::plain, X, images);
  for (Index k = 0; k < count; ++k) {
    const In v = X.empty() ? In(images) : (G ? In(images) : X).subspan(k * m, m);
    const Operator& op = *problems[k].terms[i].op;
    op.gradient(v, Y.subspan(k * m, m));
    values[k] += op.value_given_gradient(v, Y.subspan(k * m, m));
  }
  if (G) multiply(Side::adjoint, Y, pulled_back);
  add_scaled(1, G ? In(pulled_back) : In(Y), gradients);
}

std::optional<StackPivots> StackPivots::tried_on(const Stack& stack, const Problem& first,
                                                 const Settings& settings, bool path) {
  PiecewiseQp qp;
  StackPivots own(stack, settings, path);
  for (const StackedTerm& term : stack.terms)
    own.changes_.push_back({term.op.varies(), term.map.varies()});
  if (settings.method != "auto" || settings.tol == 0 || settings.history ||
      !settings.uses("polish") || !qp.read(first, own.changes_, kMostStackedUnknowns))
    return {};
  own.shared_slope_.resize(first.n);
  Vec slope(first.n);
  double value = 0, largest_map = 0;
  bool maps_vary = false;
  for (Index i = 0; i < length(first.terms); ++i) {
    if (!first.terms[i].op->traits().has_gradient) continue;
    own.smooth_.push_back(i);
    const bool varies = stack.terms[i].varies();
    const Scratch y(first.size_of(first.terms[i]));
    own.add_smooth_term(i, {&first, 1}, {}, y, {varies ? &value : &own.shared_value_, 1},
                        varies ? slope : own.shared_slope_);
    const MapPtr& G = first.terms[i].map;
    maps_vary |= stack.terms[i].map.varies();
    if (G && G->as<Batched>()) largest_map = greater(largest_map, G->cost());
  }
  add_scaled(1, own.shared_slope_, slope);
  own.most_work_ = kPivotIterations * pass_cost(first);
  own.homotopy_.start(qp, slope, {});
  if (own.follow((maps_vary ? 1 : kSharedPivots) * own.most_work_, own.now()) ==
      Homotopy::End::paused)
    return {};
  own.cold_.add(own.homotopy_.work());
  if (!maps_vary && largest_map >= kBundledMatrix) own.bundle_ = kBundle;
  own.qps_.assign(own.bundle_, qp);
  return own;
}

// With a time limit, it pauses now and then to read the clock.
Homotopy::End StackPivots::follow(double most_work, Clock::time_point began) {
  if (settings_->time_limit == kInf) return homotopy_.follow(most_work, settings_->max_iter);
  Homotopy::End end = Homotopy::End::paused;
  while (end == Homotopy::End::paused && seconds_since(began) < settings_->time_limit &&
         homotopy_.work() <= most_work && homotopy_.steps() < settings_->max_iter)
    end = homotopy_.follow(std::min(most_work, homotopy_.work() + kWorkBetweenClocks),
                           settings_->max_iter);
  return end;
}

// The last answer is the better start along a path, and wherever it has proved so.
bool StackPivots::pivot(const PiecewiseQp& qp, In slope, In start) {
  using enum Homotopy::End;
  const Clock::time_point began = now();
  Homotopy::End end = lost;
  if (!start.empty()) {
    homotopy_.start(qp, slope, start);
    end = follow(most_work_, began);
  } else if (homotopy_.has_answer() && (path_ || warm_.value() <= cold_.value())) {
    homotopy_.resume(qp, slope);
    end = follow(most_work_, began);
    warm_.add(homotopy_.work());
  }
  if (end != arrived) {
    homotopy_.start(qp, slope, {});
    end = follow(most_work_, began);
    cold_.add(homotopy_.work());
  }
  arrivals_ += end == arrived, too_long_ += end == paused;
  return end == arrived;
}

void StackPivots::solve(Index first, std::span<const Problem> problems, std::span<const In> starts,
                        const Table& table, std::span<Fate> fates) {
  const Clock::time_point began = Clock::now();
  const Index count = length(problems), n = stack_->n, size = qps_[0].subdiffs.size();
  const Range all{first, first + count};
  const Scratch memory(count * (2 * n + size + 3) + n);
  double* next = memory.data();
  const auto take = [&](Index entries) {
    return Out(std::exchange(next, next + entries), entries);
  };
  const Out slopes = take(count * n), gradients = take(count * n), Z = take(count * size);
  const Out origins = take(count), values = take(count), steps = take(count), w = take(n),
            X = table.x_of(all);
  const auto row = [](auto rows, Index k, Index width) { return rows.subspan(k * width, width); };

  std::ranges::fill(gradients, 0.0), std::ranges::fill(values, 0.0);
  for (Index k = 0; k < count; ++k)
    std::ranges::copy(shared_slope_, &slopes[k * n]), origins[k] = shared_value_;
  for (const Index i : smooth_) {
    if (stack_->terms[i].varies())
      add_smooth_term(i, problems, {}, table.duals_of(i, all), origins, slopes);
  }
  for (Index k = 0; k < count; ++k) {
    const bool arrived = qps_[k].read(problems[k], changes_, kMostStackedUnknowns) &&
                         pivot(qps_[k], row(slopes, k, n), starts[k]);
    fates[k] = arrived ? Fate::unproven : Fate::failed;
    arrived ? copy(homotopy_.answer(), row(Z, k, size)) : fill(row(Z, k, size), 0);
    std::copy_n(&Z[k * size], n, &X[k * n]);
    steps[k] = static_cast<double>(homotopy_.steps());
  }
  for (const Index i : smooth_)
    add_smooth_term(i, problems, X, table.duals_of(i, all), values, gradients);

  const double time = seconds_since(began) / static_cast<double>(count);
  const ScratchOf<Out> duals(length(table.duals));
  for (Index k = 0; k < count; ++k) {
    if (fates[k] == Fate::failed) continue;
    const In z = row(Z, k, size);
    const auto verdict = judge_piecewise(problems[k], qps_[k], z, {values[k], row(gradients, k, n)},
                                         {origins[k], row(slopes, k, n)}, settings_->tol, w);
    if (!verdict) continue;
    for (Index i = 0; i < length(duals); ++i)
      duals[i] = table.duals_of(i, {first + k, first + k + 1});
    qps_[k].parts.share_duals(problems[k], z.first(n), z.subspan(n), w, duals);
    table.write(first + k, Status::solved, *verdict, static_cast<Index>(steps[k]), time);
    fates[k] = Fate::solved;
  }
}

}  // namespace psplit
