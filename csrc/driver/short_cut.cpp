#include "driver/short_cut.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {

ShortCut::ShortCut(const Stack& stack, const Settings& settings, bool path)
    : stack_(&stack), settings_(&settings), path_(path) {
  for (const StackedTerm& term : stack.terms)
    changes_.push_back({term.op.varies(), term.map.varies()});
}

std::unique_ptr<ShortCut> ShortCut::tried_on(const Stack& stack, const Problem& first,
                                             const Settings& settings, bool path) {
  if (settings.method != "auto" || settings.tol == 0 || settings.history ||
      !settings.uses("polish"))
    return nullptr;
  std::array kinds{std::pair{price_of_stacked_pivots(first, path), &make_stacked_pivots},
                   std::pair{price_of_stacked_ascent(first), &make_stacked_ascent}};
  if (kinds[1].first < kinds[0].first) std::swap(kinds[0], kinds[1]);
  for (const auto& [price, make] : kinds) {
    if (price == kInf) break;
    if (auto own = make(stack, settings, path); own->begin_with(first)) return own;
  }
  return nullptr;
}

bool ShortCut::begin_with(const Problem& first) {
  shared_slope_.resize(first.n);
  Vec slope(first.n);
  double value = 0;
  for (Index i = 0; i < length(first.terms); ++i) {
    if (!Parts::is_smooth(first.terms[i])) continue;
    smooth_.push_back(i);
    if (!first.terms[i].op->traits().affine) continue;
    const bool varies = stack_->terms[i].varies();
    const Scratch y(first.size_of(first.terms[i]));
    add_smooth_term(i, {&first, 1}, {}, y, {varies ? &value : &shared_value_, 1},
                    varies ? slope : shared_slope_);
  }
  add_scaled(1, shared_slope_, slope);
  return try_first(first, slope);
}

// Adds to the value and gradient of each problem, at the rows of X or else at the origin. Y gets
// the term's own gradients.
void ShortCut::add_smooth_term(Index i, std::span<const Problem> problems, In X, Out Y, Out values,
                               Out gradients) const {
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

void ShortCut::solve(Index first, std::span<const Problem> problems, std::span<const In> starts,
                     const Table& table, std::span<Fate> fates) {
  const Clock::time_point began = Clock::now();
  const Index count = length(problems), n = stack_->n, size = unknowns_;
  const Range all{first, first + count};
  const Scratch memory(count * (2 * n + size + 3));
  double* next = memory.data();
  const auto take = [&](Index entries) {
    return Out(std::exchange(next, next + entries), entries);
  };
  const Out slopes = take(count * n), gradients = take(count * n), Z = take(count * size);
  const Out origins = take(count), values = take(count), steps = take(count), X = table.x_of(all);
  const auto row = [](auto rows, Index k, Index width) { return rows.subspan(k * width, width); };

  std::ranges::fill(gradients, 0.0), std::ranges::fill(values, 0.0);
  for (Index k = 0; k < count; ++k)
    std::ranges::copy(shared_slope_, &slopes[k * n]), origins[k] = shared_value_;
  for (const Index i : smooth_) {
    if (stack_->terms[i].varies() && problems[0].terms[i].op->traits().affine)
      add_smooth_term(i, problems, {}, table.duals_of(i, all), origins, slopes);
  }
  for (Index k = 0; k < count; ++k) {
    const auto taken = find(k, problems[k], row(slopes, k, n), starts[k], row(Z, k, size));
    fates[k] = taken ? Fate::unproven : Fate::failed;
    if (!taken) fill(row(Z, k, size), 0);
    std::copy_n(&Z[k * size], n, &X[k * n]);
    steps[k] = static_cast<double>(taken.value_or(0));
  }
  for (const Index i : smooth_)
    add_smooth_term(i, problems, X, table.duals_of(i, all), values, gradients);

  const double time = seconds_since(began) / static_cast<double>(count);
  const ScratchOf<Out> duals(length(table.duals));
  for (Index k = 0; k < count; ++k) {
    if (fates[k] == Fate::failed) continue;
    for (Index i = 0; i < length(duals); ++i)
      duals[i] = table.duals_of(i, {first + k, first + k + 1});
    const auto verdict = prove(k, problems[k], row(Z, k, size), {values[k], row(gradients, k, n)},
                               {origins[k], row(slopes, k, n)}, duals);
    if (!verdict) continue;
    table.write(first + k, Status::solved, *verdict, static_cast<Index>(steps[k]), time);
    fates[k] = Fate::solved;
  }
}

}  // namespace psplit
