// Most rows of a piecewise linear loss lie far from their kinks, and sum to one linear term. Which
// ones is learnt from samples of growing size, and checked on all rows. As in Portnoy and Koenker,
// the rows on each side also keep one kink between them, which holds the small problem bounded.
#include "kernels/scalar.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/conic.hpp"
#include "reductions/tall.hpp"

namespace psplit {
namespace {

constexpr Index kFewestRows = 4000, kFewestRowsPerColumn = 60;
constexpr double kFirstRowsPerColumn = 16, kSampleGrowth = 4;
// A fit to s / 4 rows leaves the side of about this many times sqrt(s n) of s rows in doubt.
constexpr double kDoubtful = 4;
constexpr double kSampleTarget = 1e-3;  // a sample's own error is larger

// All rows take over beyond this share of them, or after so many rounds or steps in one.
constexpr double kMostKeptShare = 0.5;
constexpr Index kMostRounds = 12, kMostStepsInRound = 400;

std::optional<ConicPart> tall_kinks(const Term& term, Index n) {
  if (!term.map || !term.op->as<Conic>() || !term.op->traits().separable ||
      term.map->rows() < std::max(kFewestRows, kFewestRowsPerColumn * n) ||
      cost_of_entries(*term.map) > 10 * term.map->cost())
    return {};
  const std::vector<ConicPart> parts = term.op->as<Conic>()->conic_parts(term.map->rows());
  const bool plain = parts.size() == 1 && parts[0].kind == ConicPart::Kind::kinks &&
                     !parts[0].map && parts[0].smoothing.max() == 0 && parts[0].lower.max() <= 0 &&
                     parts[0].upper.min() >= 0;
  return plain ? std::optional(parts[0]) : std::nullopt;
}

// Some rows of G, and then the rows of `extra`.
MapPtr rows_of(const LinearMap& G, const SparseRows& listed, const Indices& rows, In extra) {
  const Index n = G.cols(), count = length(rows) + length(extra) / n;
  if (const auto* view = dense_view(G)) {
    const auto data = std::make_shared<Vec>(count * n);
    view->matrix.visit([&](const auto* from) {
      const Index down = view->transposed ? 1 : view->matrix.stride,
                  along = view->transposed ? view->matrix.stride : 1;
      for (double* to = data->data(); const Index r : rows) {
        for (Index j = 0; j < n; ++j) *to++ = from[r * down + j * along];
      }
    });
    copy(extra, Out(*data).last(extra.size()));
    return dense_map({{data->data(), false, count, n, n}, false}, data);
  }
  SparseRows picked;
  for (const Index r : rows) {
    listed.along(r, [&](Index j, double entry) { picked.add(j, entry); });
    picked.end_row();
  }
  for (Index k = 0; k < length(extra); ++k) {
    if (extra[k] != 0) picked.add(k % n, extra[k]);
    if ((k + 1) % n == 0) picked.end_row();
  }
  return sparse_map(std::move(picked), n);
}

class OnRowsNearKinks final : public Method {
 public:
  OnRowsNearKinks(MethodMaker make, const Problem& problem, Index term, ConicPart kinks,
                  ScalingPtr scaling, const Start& start, Context& context)
      : make_(make),
        problem_(problem),
        context_(context),
        scaling_(std::move(scaling)),
        term_(term),
        G_(*problem.terms[term].map),
        kinks_(std::move(kinks)),
        sides_(G_.rows(), Side::unseen),
        start_{.x = start.x} {
    if (!dense_view(G_)) listed_ = entries_of(G_);
    Layout layout = *problem.layout;
    layout.back().smooth.push_back(length(problem.terms));
    layout_ = std::make_shared<Layout>(std::move(layout));
    context.used.insert("working_set");
    start_.x.resize(problem.n);
    while (share_ * static_cast<double>(G_.rows()) >
           kSampleGrowth * kFirstRowsPerColumn * static_cast<double>(problem.n))
      share_ /= kSampleGrowth;
    for (Index r = 0; r < G_.rows(); ++r) sides_[r] = is_sampled(r) ? Side::kept : Side::unseen;
    enter();
  }

  std::string_view name() const override { return inner_->name(); }

  Progress step(double target) override {
    if (!small_) return inner_->step(target);
    const double aim = share_ < 1 ? std::max(target, kSampleTarget) : target;
    Progress progress = inner_->step(aim);
    if (++steps_ > kMostStepsInRound || rounds_ > kMostRounds || !std::isfinite(progress.worst())) {
      take_all_rows();
      return {.primal = 1, .provisional = true};
    }
    const bool reached = !progress.provisional && (progress.worst() <= aim || progress.exact);
    if (reached && revise()) return {.primal = 1, .provisional = true};
    progress.provisional |= !reached;
    return progress;
  }

  void current(Out x) override {
    if (!inner_) return fill(x, std::nan(""));
    steps_ > 0 || !small_ ? inner_->current(x) : copy(start_.x, x);
  }

  void report(Point& point) override {
    if (!small_) return inner_->report(point);
    if (steps_++ == 0) inner_->step(0);
    Point inside(*small_);
    inner_->report(inside);
    point.x = inside.x, point.penalty = inside.penalty;
    for (Index i = 0; i < length(problem_.terms); ++i) {
      if (i != term_) point.p[i] = inside.p[i], point.y[i] = inside.y[i];
    }
    const Out p = point.p[term_], y = point.y[term_];
    G_.apply(point.x, p);
    const In shared = In(inside.y[term_]).last(2);
    for (Index r = 0, k = 0; r < G_.rows(); ++r) {
      const bool above = sides_[r] == Side::above;
      if (sides_[r] == Side::kept) {
        p[r] = inside.p[term_][k], y[r] = share_ * inside.y[term_][k], ++k;
      } else {
        y[r] = slope(r, above) + ratio(shared[above], jumps_[above]) * jump(r);
      }
    }
  }

  void save(State& state) const override {
    if (inner_) inner_->save(state);
    if (small_) state = {.z = std::move(state.z)};
  }
  double steps(Out rho) const override { return inner_->steps(rho); }
  void doubt() override { inner_->doubt(); }

 private:
  enum class Side : char { below, above, kept, unseen };

  double slope(Index r, bool above) const { return above ? kinks_.upper[r] : kinks_.lower[r]; }
  double jump(Index r) const { return kinks_.upper[r] - kinks_.lower[r]; }

  bool is_sampled(Index r) const { return evenly_spread(r) < share_; }

  // Sorts the rows by the present fit. False if that solves the whole problem.
  bool revise() {
    inner_->current(start_.x);
    const Scratch off(G_.rows());
    G_.apply(start_.x, off);
    context_.work += G_.cost();
    Index misplaced = 0, kept = 0;
    for (Index r = 0; r < G_.rows(); ++r) {
      off[r] -= kinks_.center[r];
      const bool wrong =
          jump(r) > 0 && sides_[r] == (off[r] > 0 ? Side::below : Side::above) && off[r] != 0;
      if (wrong) sides_[r] = Side::kept;
      misplaced += wrong, kept += sides_[r] == Side::kept;
    }
    if (misplaced == 0 && share_ == 1) return false;
    // A few misplaced rows hardly moved a sample's fit.
    if (share_ < 1 && 10 * misplaced < kept) {
      share_ *= kSampleGrowth;
      keep_nearest(off,
                   std::sqrt(share_ * static_cast<double>(G_.rows() * problem_.n)) * kDoubtful);
    }
    const double most = kMostKeptShare * static_cast<double>(G_.rows());
    static_cast<double>(std::ranges::count(sides_, Side::kept)) > most ? take_all_rows() : enter();
    return true;
  }

  void keep_nearest(In off, double count) {
    Vec distances;
    for (Index r = 0; r < G_.rows(); ++r) {
      if (is_sampled(r)) distances.push_back(std::abs(off[r]));
    }
    const auto edge =
        distances.begin() + std::min(static_cast<Index>(count), length(distances) - 1);
    std::ranges::nth_element(distances, edge);
    for (Index r = 0; r < G_.rows(); ++r) {
      if (is_sampled(r))
        sides_[r] = std::abs(off[r]) <= *edge ? Side::kept : off[r] > 0 ? Side::above : Side::below;
    }
  }

  // G' and the centers, summed over the rows that are set aside with these weights.
  template <class Weight>
  double sum_rows(const Weight& weight, Out row) const {
    const Scratch y(G_.rows());
    double center = 0;
    for (Index r = 0; r < G_.rows(); ++r) {
      y[r] = sides_[r] < Side::kept ? weight(r, sides_[r] == Side::above) / share_ : 0;
      center += y[r] * kinks_.center[r];
    }
    G_.adjoint(y, row);
    context_.work += share_ * G_.cost();
    return center;
  }

  void enter() {
    const Index n = problem_.n;
    Indices rows;
    Vec center, lower, upper, means(2 * n), linear(n);
    jumps_ = {0, 0};
    for (Index r = 0; r < G_.rows(); ++r) {
      if (sides_[r] < Side::kept) jumps_[sides_[r] == Side::above] += jump(r) / share_;
      if (sides_[r] != Side::kept) continue;
      rows.push_back(r);
      center.push_back(kinks_.center[r]);
      lower.push_back(kinks_.lower[r] / share_);
      upper.push_back(kinks_.upper[r] / share_);
    }
    for (const bool side : {false, true}) {
      const auto weight = [&](Index r, bool above) {
        return above == side ? ratio(jump(r), jumps_[side]) : 0;
      };
      center.push_back(sum_rows(weight, Out(means).subspan(side * n, n)));
      lower.push_back(side ? -jumps_[side] : 0);
      upper.push_back(side ? 0 : jumps_[side]);
    }
    const double level = sum_rows([&](Index r, bool above) { return slope(r, above); }, linear);
    inner_.reset();
    small_ = {n, problem_.terms, layout_, problem_.constant - level};
    small_->terms[term_] = {Operators::make("kink", Arguments({center, lower, upper})),
                            rows_of(G_, listed_, rows, means)};
    small_->terms.push_back({Operators::make("linear", Arguments({linear})), nullptr});
    inner_ = make_(*small_, scaling_, start_, context_);
    ++rounds_, steps_ = 0;
  }

  void take_all_rows() {
    inner_.reset();
    small_.reset();
    if (!all_finite(start_.x)) start_.x.clear();
    inner_ = make_(problem_, scaling_, start_, context_);
    inner_->step(0);
  }

  MethodMaker make_;
  const Problem& problem_;
  Context& context_;
  ScalingPtr scaling_;
  Index term_;
  const LinearMap& G_;
  ConicPart kinks_;
  std::vector<Side> sides_;
  Start start_;
  SparseRows listed_;
  std::shared_ptr<const Layout> layout_;
  std::optional<Problem> small_;  // empty once all rows have taken over
  std::unique_ptr<Method> inner_;
  std::array<double, 2> jumps_{};  // in slope, summed over the rows below and above
  double share_ = 1;               // of the rows that are in the sample
  Index rounds_ = 0, steps_ = 0;
};

}  // namespace

std::unique_ptr<Method> on_rows_near_kinks(MethodMaker make, const Problem& problem,
                                           const ScalingPtr& scaling, const Start& start,
                                           Context& context) {
  if (!problem.all(is_second_order) || !context.settings.uses("working_set") ||
      !context.settings.uses("polish"))
    return nullptr;
  for (const BlockSpec& block : *problem.layout) {
    if (block.carrier < 0) continue;
    if (auto kinks = tall_kinks(problem.terms[block.carrier], problem.n))
      return std::make_unique<OnRowsNearKinks>(make, problem, block.carrier, std::move(*kinks),
                                               scaling, start, context);
  }
  return nullptr;
}

}  // namespace psplit
