// Most rows of a piecewise linear loss lie far from their kinks, and can be added up, as in Portnoy
// and Koenker. Which ones is learnt from samples of growing size, and checked on all rows. A kink
// is a rising and a falling hinge, and the rows on one side share one of each, so that the small
// problem is never negative.
#include "kernels/scalar.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "operators/conic.hpp"
#include "reductions/reductions.hpp"

namespace psplit {
namespace {

constexpr Index kFewestRows = 4000, kFewestRowsPerColumn = 200;
constexpr double kFirstRowsPerColumn = 16, kSampleGrowth = 4;
// A fit to s / 4 rows leaves the side of about this many times sqrt(s n) of s rows in doubt.
constexpr double kDoubtful = 4;
constexpr double kWarmDoubtful = 0.5;
constexpr double kSampleTarget = 1e-2;  // a sample's own error is larger

// All rows take over beyond this share of them, or after so many rounds.
constexpr double kMostKeptShare = 0.5;
constexpr Index kMostRounds = 12;

constexpr double kKinkPasses = 30;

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

// The term, if there is one, and its kinks.
std::pair<Index, std::optional<ConicPart>> find_tall_kinks(const Problem& problem) {
  for (const BlockSpec& block : *problem.layout) {
    if (block.carrier < 0) continue;
    if (auto kinks = tall_kinks(problem.terms[block.carrier], problem.n))
      return {block.carrier, kinks};
  }
  return {};
}

class RowsNearKinks final : public Reduction {
 public:
  RowsNearKinks(const Task& whole, Index term, ConicPart kinks, const Start& given)
      : whole_(whole.problem),
        context_(whole.context),
        term_(term),
        G_(*whole_.terms[term].map),
        kinks_(std::move(kinks)),
        sides_(G_.rows(), Side::unseen) {
    if (!dense_view(G_)) listed_ = entries_of(G_);
    scaling = whole.scaling, start.x = given.x;
    if (given.method.empty() || given.x.empty()) {
      begin_sampling();
      return;
    }
    // The answer to a problem like this tells the sides better than a sample would.
    const Scratch off(G_.rows());
    find_distances(given.x, off);
    keep_nearest(off, kWarmDoubtful * std::sqrt(static_cast<double>(G_.rows() * whole_.n)));
    start.method = given.method;
  }

  void reduce() override {
    const Index n = whole_.n;
    Indices rows;
    Vec center, lower, upper, means(4 * n);
    slopes_ = {};
    for (Index r = 0; r < G_.rows(); ++r) {
      for (const bool rising : {false, true}) {
        if (sides_[r] < Side::kept)
          slopes_[sides_[r] == Side::above][rising] += slope(r, rising) / share_;
      }
      if (sides_[r] != Side::kept) continue;
      rows.push_back(r);
      center.push_back(kinks_.center[r]);
      lower.push_back(kinks_.lower[r] / share_);
      upper.push_back(kinks_.upper[r] / share_);
    }
    for (const bool above : {false, true}) {
      for (const bool rising : {false, true}) {
        center.push_back(mean_row(above, rising, Out(means).subspan((2 * above + rising) * n, n)));
        lower.push_back(rising ? 0 : slopes_[above][rising]);
        upper.push_back(rising ? slopes_[above][rising] : 0);
      }
    }
    problem = whole_;
    problem.terms[term_] = {Operators::make("kink", Arguments({center, lower, upper})),
                            rows_of(G_, listed_, rows, means)};
    reduced_sides_ = sides_, reduced_share_ = share_;
    context_.used.insert("working_set");
    if (rounds_++ > 0) start.x = std::move(next_x_);
  }

  double aim(double target) const override {
    return share_ < 1 ? std::max(target, kSampleTarget) : target;
  }
  double patience(double) const override { return kInf; }

  // Sorts the rows by the present fit.
  Finding check(Method& inner, bool, double) override {
    Vec x(whole_.n);
    inner.current(x);
    const Scratch off(G_.rows());
    find_distances(x, off);
    Index misplaced = 0, kept = 0;
    for (Index r = 0; r < G_.rows(); ++r) {
      const bool wrong =
          jump(r) > 0 && sides_[r] == (off[r] > 0 ? Side::below : Side::above) && off[r] != 0;
      if (wrong) sides_[r] = Side::kept;
      misplaced += wrong, kept += sides_[r] == Side::kept;
    }
    if (misplaced == 0 && share_ == 1) return Finding::complete;
    next_x_ = std::move(x);
    if (share_ < 1 && 10 * misplaced < kept) {
      // A few misplaced rows hardly moved a sample's fit.
      share_ *= kSampleGrowth, sorted_by_ = next_x_;
      keep_nearest(off, std::sqrt(share_ * static_cast<double>(G_.rows() * whole_.n)) * kDoubtful);
    } else if (2 * misplaced > kept && share_ == 1 && sorted_by_.empty()) {
      begin_sampling(), start.method.clear();
    } else if (2 * misplaced > kept && !sorted_by_.empty()) {
      // The band was too narrow to hold the fit, which then says less than the one before.
      find_distances(next_x_ = sorted_by_, off);
      keep_nearest(off, 2 * static_cast<double>(kept - misplaced));
    }
    const double most = kMostKeptShare * static_cast<double>(G_.rows());
    const auto count = static_cast<double>(std::ranges::count(sides_, Side::kept));
    return count > most || rounds_ >= kMostRounds ? Finding::useless : Finding::incomplete;
  }

  void expand(In inside, Out x) const override { copy(inside, x); }
  void expand(State& state) const override { state = {.z = std::move(state.z)}; }

  void expand(Method& inner, Point& point) override {
    Point inside(problem);
    inner.report(inside);
    point.x = inside.x, point.penalty = inside.penalty, point.is_interior = inside.is_interior;
    for (Index i = 0; i < length(whole_.terms); ++i) {
      if (i != term_) point.p[i] = inside.p[i], point.y[i] = inside.y[i];
    }
    const Out p = point.p[term_], y = point.y[term_];
    G_.apply(point.x, p);
    const In shared = In(inside.y[term_]).last(4);
    for (Index r = 0, k = 0; r < G_.rows(); ++r) {
      const bool above = reduced_sides_[r] == Side::above;
      if (reduced_sides_[r] == Side::kept) {
        p[r] = inside.p[term_][k], y[r] = reduced_share_ * inside.y[term_][k], ++k;
      } else {
        y[r] = 0;
        for (const bool rising : {false, true})
          y[r] += share_of(r, above, rising) * shared[2 * above + rising];
      }
    }
  }

 private:
  enum class Side : char { below, above, kept, unseen };

  double slope(Index r, bool rising) const { return rising ? kinks_.upper[r] : kinks_.lower[r]; }
  double jump(Index r) const { return kinks_.upper[r] - kinks_.lower[r]; }

  double share_of(Index r, bool above, bool rising) const {
    return slopes_[above][rising] == 0 ? 0 : slope(r, rising) / slopes_[above][rising];
  }

  bool is_sampled(Index r) const { return evenly_spread(r) < share_; }

  void begin_sampling() {
    while (share_ * static_cast<double>(G_.rows()) >
           kSampleGrowth * kFirstRowsPerColumn * static_cast<double>(whole_.n))
      share_ /= kSampleGrowth;
    for (Index r = 0; r < G_.rows(); ++r) sides_[r] = is_sampled(r) ? Side::kept : Side::unseen;
  }

  void find_distances(In x, Out off) const {
    G_.apply(x, off);
    each(length(off), [=](Index r, double center) { off[r] -= center; }, kinks_.center);
    context_.work += G_.cost();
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

  // The row of a shared hinge. Returns its center.
  double mean_row(bool above, bool rising, Out row) const {
    if (slopes_[above][rising] == 0) return 0;
    const Scratch y(G_.rows());
    double center = 0;
    for (Index r = 0; r < G_.rows(); ++r) {
      y[r] = sides_[r] == (above ? Side::above : Side::below) ? share_of(r, above, rising) / share_
                                                              : 0;
      center += y[r] * kinks_.center[r];
    }
    G_.adjoint(y, row);
    context_.work += share_ * G_.cost();
    return center;
  }

  const Problem& whole_;
  Context& context_;
  Index term_;
  const LinearMap& G_;
  ConicPart kinks_;
  SparseRows listed_;
  Vec next_x_, sorted_by_;
  std::vector<Side> sides_, reduced_sides_;        // for the next smaller problem, and of this one
  double share_ = 1, reduced_share_ = 1;           // of the rows that are in the sample, likewise
  std::array<std::array<double, 2>, 2> slopes_{};  // of the shared hinges, by side and by half
  Index rounds_ = 0;
};

}  // namespace

double price_of_kinks(const Task& task) {
  const Settings& settings = task.context.settings;
  const bool applies = task.problem.all(is_second_order) && settings.uses("working_set") &&
                       settings.uses("polish") && find_tall_kinks(task.problem).second;
  return applies ? kKinkPasses * pass_cost(task.problem) : kInf;
}

std::unique_ptr<Reduction> make_rows_near_kinks(const Task& task, const Start& start) {
  auto [term, kinks] = find_tall_kinks(task.problem);
  return std::make_unique<RowsNearKinks>(task, term, std::move(*kinks), start);
}

}  // namespace psplit
