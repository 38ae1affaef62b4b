// The joint prox of bounds, an L1 term and up to two linear rows. Given the rows' multipliers it
// is separable, and each row's level falls as its multiplier rises: a root search per row.
#include <map>

#include "kernels/vector.hpp"
#include "problem/resolvent.hpp"

namespace psplit {
namespace {

constexpr int kMostSearchRounds = 300;
constexpr double kStaleStepRatio = 1e3;  // a step over the last, from which multipliers start anew
// Relative: carries a multiplier across zero despite rounding.
constexpr double kPastRelease = 1e-9;

constexpr double kRowMet = 8 * kEps;  // its excess over its size

// Limits that are nearer than this may both be met within the tolerance, so the prox does its best
// and leaves them to the stopping test.
bool surely_clash(double gap, double size) { return gap > 1e-4 * size + 1e-9; }

// A rate or a slope below this share of its parts has cancelled to rounding. The last correction
// has no bracket to guard it, and asks for more.
constexpr double kCancelledShare = 1e-12, kSafeSlopeShare = 1e-6;

struct Row {
  Index term = -1;
  Param normal = kZeros;
  double low = 0, high = 0;
  double multiplier = 0;  // kept from call to call, so that one or two passes usually do

  bool binds(double mu) const { return mu != 0 || low == high; }
  double excess(double level, double mu) const {
    return level - (mu > 0 ? high : mu < 0 ? low : clip(level, low, high));
  }
};

using Pair = std::array<double, 2>;

// One pass at given multipliers. The slopes are sums over the coordinates that are free to move.
struct Sample {
  Pair level, size, noise;
  double h00, h01, h11;
};

class BoundsAndRows final : public Resolvent {
 public:
  BoundsAndRows(const Problem& problem, const Indices& terms, Index n) : n_(n) {
    for (const Index i : terms) absorb(i, facets_of(*problem.terms[i].op));
    // An equality goes inside, where it keeps the outer search well posed.
    if (count_ == 2 && rows_[1].low == rows_[1].high) std::swap(rows_[0], rows_[1]);
    const auto crossing = [](Index, double l, double u) {
      return surely_clash(l - u, std::abs(l)) ? 1.0 : 0.0;
    };
    if (bounds_.size() > 1 && sum(n, crossing, lower_, upper_) > 0) fail(0, {});
    if (bounds_.size() > 1) tighten(lower_, upper_, lesser);
    cost = 20 * static_cast<double>(count_ * n);
  }

  void apply(In t, Step step, Out x) override {
    if (count_ == 0) return clip_only(t, step, x);
    // Multipliers found under a far shorter step would be far too large.
    const double carried =
        step.rho < kStaleStepRatio * std::exchange(last_rho_, step.rho) ? step.rho : 0;
    Call call{t, step, x, {carried * rows_[0].multiplier, carried * rows_[1].multiplier}, {}};
    search(call, count_ - 1);
    correct(call);
    for (int k = 0; k < count_; ++k) {
      rows_[k].multiplier = std::isfinite(call.mu[k]) ? call.mu[k] / step.rho : 0;
    }
  }

  void report(In t, Step step, In x, Point& point) override {
    if (count_ > 0) apply(t, step, point.p[rows_[0].term]);  // a rejected trial may have come since
    const auto prepare = [&](Index i) {
      copy(x, point.p[i]);
      fill(point.y[i], 0);
    };
    for (const Bound& bound : bounds_) {
      prepare(bound.term);
      const auto own = [p = Out(point.p[bound.term])](Index j, double l) {
        p[j] = greater(p[j], l);
      };
      if (bounds_.size() > 1)
        each(n_, own, bound.lower);  // it may have given way to an upper bound
    }
    for (int k = 0; k < count_; ++k) prepare(rows_[k].term);
    if (l1_ >= 0) prepare(l1_);
    for (Index j = 0; j < n_; ++j) {
      double rest = (t[j] - x[j]) / step[j];
      for (int k = 0; k < count_; ++k) {
        rest -= point.y[rows_[k].term][j] = rows_[k].multiplier * rows_[k].normal[j];
      }
      if (l1_ >= 0) {
        const double w = weight_[j], side = x[j] - center_[j];
        rest -= point.y[l1_][j] = side == 0 ? clip(rest, -w, w) : std::copysign(w, side);
      }
      for (const Bound& bound : bounds_) {
        if (rest < 0 ? x[j] > bound.lower[j] : x[j] < bound.upper[j]) continue;
        point.y[bound.term][j] += rest;
        break;
      }
    }
  }

 private:
  struct Bound {
    Index term;
    Param lower, upper;
  };

  // mu is the multipliers times rho.
  struct Call {
    In t;
    Step step;
    Out x;
    Pair mu;
    Sample sample;
  };

  void absorb(Index term, Facets facets) {
    require(facets.normal || facets.weight || facets.lower,
            "the term is not a bound, a row or an L1 term");
    if (facets.normal) {
      require(count_ < 2, "a joint prox takes at most two rows");
      rows_[count_++] = {term, std::move(*facets.normal), facets.low, facets.high};
    }
    if (facets.weight) {
      require(std::exchange(l1_, term) < 0, "a joint prox takes at most one L1 term");
      weight_ = std::move(*facets.weight);
      center_ = std::move(*facets.center);
    }
    if (facets.lower) {
      const Bound& bound = bounds_.emplace_back(
          Bound{term, std::move(*facets.lower), std::move(facets.upper).value_or(kInf)});
      tighten(lower_, bound.lower, greater);
      tighten(upper_, bound.upper, lesser);
    }
  }

  void tighten(Param& bound, const Param& other, double (*pick)(double, double)) const {
    if (bounds_.size() == 1) return void(bound = other);
    if (bound.uniform() && other.uniform()) return void(bound = pick(bound[0], other[0]));
    Vec both(n_);
    for (Index j = 0; j < n_; ++j) both[j] = pick(bound[j], other[j]);
    bound = Param(std::move(both));
  }

  // The rows' multipliers can grow along `way` for ever. With no rows, it is bounds that cross.
  [[noreturn]] void fail(int rows, Pair way) const {
    std::map<Index, Vec> duals;
    for (const Bound& bound : bounds_) duals[bound.term] = zeros(n_);
    for (int k = 0; k < rows; ++k) duals[rows_[k].term] = zeros(n_);
    const auto push = [&](Index j, double y) {
      const auto slack = [=](const Bound& bound) {
        return y < 0 ? -bound.lower[j] : bound.upper[j];
      };
      const auto tightest = std::ranges::min_element(bounds_, {}, slack);
      if (tightest != bounds_.end() && slack(*tightest) < kInf) duals[tightest->term][j] += y;
    };
    for (Index j = 0; j < n_; ++j) {
      double rest = 0;
      for (int k = 0; k < rows; ++k) rest -= duals[rows_[k].term][j] = way[k] * rows_[k].normal[j];
      push(j, rest);
      if (rows == 0 && lower_[j] > upper_[j]) push(j, -1), push(j, 1);
    }
    Breakdown clash{Status::infeasible, "no point satisfies {}", {}};
    for (auto& [term, y] : duals) clash.terms.push_back(term), clash.farkas.push_back(std::move(y));
    throw clash;
  }

  // body(j, d, a0, a1, w, c, l, u), over every coordinate.
  template <class Loop, class Body>
  auto over(const Call& call, const Loop& loop, const Body& body) const {
    return loop(n_, body, call.step.metric, rows_[0].normal, rows_[1].normal, weight_, center_,
                lower_, upper_);
  }
  static constexpr auto kSum = [](const auto&... arguments) { return sum(arguments...); };
  static constexpr auto kEach = [](const auto&... arguments) { each(arguments...); };
  static constexpr auto kLargest = [](const auto&... arguments) { return largest(arguments...); };

  static bool is_free(double x, double w, double c, double l, double u) {
    return (x > l) & (x < u) & ((x != c) | (w == 0));
  }

  void clip_only(In t, Step step, Out x) const {
    const auto body = [=, rho = step.rho](Index j, double d, double w, double c, double l,
                                          double u) {
      x[j] = clip(clip(c, t[j] - rho * d * w, t[j] + rho * d * w), l, u);
    };
    each(n_, body, step.metric, weight_, center_, lower_, upper_);
  }

  template <int Rows>
  void evaluate(Call& call) const {
    const auto body = [t = call.t, x = call.x, rho = call.step.rho, mu0 = call.mu[0],
                       mu1 = call.mu[1]](Index j, double d, double a0, double a1, double w,
                                         double c, double l, double u) {
      const double s = t[j] - d * (Rows == 1 ? mu0 * a0 : mu0 * a0 + mu1 * a1);
      const double value = x[j] = clip(clip(c, s - rho * d * w, s + rho * d * w), l, u);
      const double moving = is_free(value, w, c, l, u) ? 1 : 0;
      const double size = std::abs(value),
                   noise = moving * (std::abs(t[j]) + std::abs(Rows == 1 ? 0 : d * mu1 * a1));
      if constexpr (Rows == 1) {
        return std::array{a0 * value, std::abs(a0) * size, std::abs(a0) * noise,
                          moving * d * a0 * a0};
      } else {
        return std::array{a0 * value,           std::abs(a0) * size,  std::abs(a0) * noise,
                          moving * d * a0 * a0, a1 * value,           std::abs(a1) * size,
                          std::abs(a1) * noise, moving * d * a1 * a1, moving * d * a0 * a1};
      }
    };
    std::array<double, 9> s{};
    std::ranges::copy(over(call, kSum, body), s.begin());
    call.sample = {{s[0], s[4]}, {s[1], s[5]}, {s[2], s[6]}, s[3], s[8], s[7]};
  }

  // How both multipliers change with that of row k, while the row inside it stays satisfied.
  Pair direction(const Call& call, int k) const {
    if (k == 0) return {1, 0};
    const bool follows = rows_[0].binds(call.mu[0]) && call.sample.h00 > 0;
    return {follows ? -call.sample.h01 / call.sample.h00 : 0, 1};
  }

  // Where the level seems flat: how far along `way` until it is not. Infinite proves that the
  // row cannot be met.
  double distance_to_slope(const Call& call, Pair way, double excess) const {
    const auto body = [t = call.t, x = call.x, rho = call.step.rho, mu0 = call.mu[0],
                       mu1 = call.mu[1], way0 = way[0], way1 = way[1],
                       excess](Index j, double d, double a0, double a1, double w, double c,
                               double l, double u) {
      const double rate = way0 * a0 + way1 * a1;
      const bool still =
          std::abs(rate) <= kCancelledShare * (std::abs(way0 * a0) + std::abs(way1 * a1));
      const bool blocked = x[j] == (rate < 0 ? u : l);
      const double side = (rate < 0 ? x[j] >= c : x[j] > c) ? 1 : -1;
      const double s = t[j] - d * (mu0 * a0 + mu1 * a1);
      const double gap = greater((s - x[j] - side * rho * d * w) / (d * rate), 0);
      return (still | blocked) ? 0 : 1 / (gap + excess / (d * rate * rate));
    };
    const double released = way[1] != 0 && rows_[0].low < rows_[0].high && call.mu[0] * way[0] < 0
                                ? -call.mu[0] / way[0] * (1 + kPastRelease)
                                : kInf;
    return std::min(1 / over(call, kLargest, body), released);
  }

  // Newton's method on the piecewise linear level of row k, kept inside a bracket.
  void search(Call& call, int k) const {
    const Row& row = rows_[k];
    const Sample& s = call.sample;
    double &mu = call.mu[k], low = -kInf, high = kInf, jump = 0;
    for (int round = 0; round < kMostSearchRounds; ++round) {
      k == 1 ? search(call, 0) : count_ == 1 ? evaluate<1>(call) : evaluate<2>(call);
      const double excess = row.excess(s.level[k], mu), sign = excess > 0 ? 1 : -1;
      if (!(std::abs(excess) > kRowMet * (s.size[k] + s.noise[k]))) return;
      (excess > 0 ? low : high) = mu;
      const Pair way = direction(call, k);
      const double slope = k == 0 ? s.h00 : s.h11 + way[0] * s.h01;
      double move = std::abs(excess) / slope;
      if (!(slope > kCancelledShare * (k == 0 ? 0 : s.h11))) {
        move = distance_to_slope(call, {sign * way[0], sign * way[1]}, std::abs(excess));
        move = jump = std::max(move, 2 * jump);
      }
      double next = mu + sign * move;
      if (row.low < row.high && next * mu < 0) next = 0;
      if (!(next > low && next < high)) next = next == mu ? mu : low / 2 + high / 2;
      if (std::isinf(next) && surely_clash(std::abs(excess), s.size[k] + std::abs(excess)))
        fail(k + 1, {sign * way[0], sign * way[1]});
      if (!std::isfinite(next) || next == mu || round == kMostSearchRounds - 1) return;
      if (k == 1) {
        const double inner = call.mu[0] + way[0] * (next - mu);
        call.mu[0] = rows_[0].low == rows_[0].high || inner * call.mu[0] > 0 ? inner : 0;
      }
      mu = next;
    }
  }

  // Rounding in t - mu a can be large beside x. One more Newton step, applied to x, removes it.
  void correct(const Call& call) const {
    const Sample& s = call.sample;
    Pair excess{}, move{};
    for (int k = 0; k < count_; ++k) excess[k] = rows_[k].excess(s.level[k], call.mu[k]);
    if (excess == Pair{}) return;
    const Pair way = direction(call, 1);
    const double slope = s.h11 + way[0] * s.h01;
    if (count_ == 2 && rows_[1].binds(call.mu[1]) && slope > kSafeSlopeShare * s.h11) {
      move[1] = (excess[1] + way[0] * excess[0]) / slope;
    }
    if (s.h00 > 0) move[0] = excess[0] / s.h00 + way[0] * move[1];
    over(call, kEach,
         [x = call.x, m0 = move[0], m1 = move[1]](Index j, double d, double a0, double a1, double w,
                                                  double c, double l, double u) {
           x[j] = is_free(x[j], w, c, l, u) ? clip(x[j] - d * (m0 * a0 + m1 * a1), l, u) : x[j];
         });
  }

  Index n_, l1_ = -1;
  Param lower_{-kInf}, upper_{kInf}, weight_ = kZeros, center_ = kZeros;
  std::vector<Bound> bounds_;
  std::array<Row, 2> rows_;
  int count_ = 0;
  double last_rho_ = 0;
};

}  // namespace

std::unique_ptr<Resolvent> make_bounds_and_rows(const Problem& problem, const Indices& terms,
                                                Index size) {
  return std::make_unique<BoundsAndRows>(problem, terms, size);
}

}  // namespace psplit
