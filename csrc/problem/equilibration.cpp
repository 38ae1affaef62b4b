#include "problem/equilibration.hpp"

#include "kernels/memo.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"

namespace psplit {
namespace {

constexpr double kEvenEnough = 4;  // a spread this small is not worth a metric
constexpr int kRounds = 4;

constexpr double kLinearRowShare = 1e-3;  // of the load that the smooth terms get

// A prox of a far point finds a bound; one beyond kLargestBound stands for none. A long step that
// moves beyond kFarthestMinimiser has found no minimiser.
constexpr double kFarPoint = 1e100, kLargestBound = 1e19, kFarthestMinimiser = 1e40;

double mean_product(In a, const Param& b) {
  return sum(
             length(a), [=](Index j, double d) { return a[j] * d; }, b) /
         static_cast<double>(a.size());
}

struct Spread {
  double least, most;  // of the positive entries
  bool even() const { return most <= kEvenEnough * least; }
};

Spread spread_of(In values) {
  const auto both = [=](Index j) {
    return std::array{values[j] > 0 ? 1 / values[j] : 0, values[j]};
  };
  const auto [inverse, most] = largest(length(values), both);
  return {1 / inverse, most};
}

bool add_curvature(const Problem& problem, const Term& term, Out h) {
  const Scratch own(problem.size_of(term)), pulled_back(problem.n);
  if (!curvature_bound(*term.op, own)) return false;
  adjoint_squared(term.map, own, pulled_back);
  add_scaled(1, pulled_back, h);
  return true;
}

// The squared column norms of G once its rows have norm one.
void add_columns(const MapPtr& G, In d, Out columns, Out pulled_back) {
  const Scratch rows(G->rows());
  apply_squared(G, d, rows);
  each(length(rows), [r = rows.view()](Index i) { r[i] = r[i] > 0 ? 1 / r[i] : 0; });
  adjoint_squared(G, rows, pulled_back);
  add_scaled(1, pulled_back, columns);
}

// No step changes the load of a row with one entry. If each counted, a variable that stands alone
// in many cones would lose its step round after round. These are the rows beyond the first.
Vec surplus_of_lone_rows(const Problem& problem) {
  Vec surplus;
  std::vector<bool> is_seen;
  for (const Term& term : problem.terms) {
    const Traits& traits = term.op->traits();
    if (!is_loading(term) || !traits.constraint || traits.separable ||
        !(term.map->as<SparseStorage>() || term.map->as<Selecting>()))
      continue;
    const SparseRows rows = entries_of(*term.map);
    surplus.resize(problem.n), is_seen.resize(problem.n);
    for (Index r = 0; r < rows.rows(); ++r) {
      if (rows.row_length(r) != 1 || rows.value[rows.start[r]] == 0) continue;
      const Index j = rows.column[rows.start[r]];
      surplus[j] += is_seen[j], is_seen[j] = true;
    }
  }
  return surplus;
}

// load += share * d * part / mean(d * part).
void add_share(double share, In part, In d, Out load) {
  const double total = dot(part, d) / static_cast<double>(d.size());
  if (total > 0) each(length(d), [=](Index j) { load[j] += share / total * d[j] * part[j]; });
}

std::optional<Param> normal_of(const Term& term) {
  if (term.map || !term.op->traits().constraint || term.op->traits().separable) return {};
  return facets_of(*term.op).normal;
}

// How hard the terms hold each coordinate, under the steps d. Zero where nothing is known.
void find_load(const Problem& problem, In h, In surplus, In d, Out load) {
  const Scratch columns(problem.n);
  fill(columns, 0);
  for (const Term& term : problem.terms) {
    if (is_loading(term)) add_columns(term.map, d, columns, load);
  }
  each(length(surplus), [=, c = columns.view()](Index j) {
    c[j] = d[j] > 0 ? greater(c[j] - surplus[j] / d[j], 0) : c[j];
  });
  fill(load, 0);
  add_share(1, h, d, load);
  add_share(1, columns, d, load);
  // A small share for a linear row, lest a flat coordinate's long step swamp its root search.
  for (const Term& term : problem.terms) {
    const std::optional<Param> normal = normal_of(term);
    if (!normal) continue;
    const auto squares = [=, s = columns.view()](Index j, double a) {
      s[j] = load[j] > 0 ? a * a : 0;
    };
    each(problem.n, squares, *normal);
    add_share(kLinearRowShare, columns, d, load);
  }
}

Param even_metric(const Problem& problem, In diagonal) {
  const Scratch steps(problem.n), loads(problem.n);
  const Out d = steps, load = loads;
  const Vec surplus = surplus_of_lone_rows(problem);
  fill(d, 1);
  for (int round = 0; round < kRounds; ++round) {
    find_load(problem, diagonal, surplus, d, load);
    if (spread_of(load).even()) break;
    each(problem.n, [=](Index j) { d[j] = load[j] > 0 ? d[j] / load[j] : 0; });
  }
  return spread_of(d).even() ? kOnes : tidy_metric(d);
}

Param shared_even_metric(const Problem& problem, In diagonal) {
  double price = 0;
  for (const Term& term : problem.terms)
    price += is_loading(term) ? 2 * kRounds * term.map->cost() : 0;
  const auto describe = [&](MemoKey& key) {
    key.add(diagonal);
    for (const Term& term : problem.terms) {
      if (is_loading(term)) key.objects.push_back(term.map);
      if (const std::optional<Param> normal = normal_of(term))
        key.add(In(normal->tile(0), normal->uniform() ? 1 : problem.n));
    }
  };
  return *Memo::recall("metric", price, describe, [&] { return even_metric(problem, diagonal); });
}

// Whether the way of a long step from a is much longer than that of a shorter one, as under 1 / x.
bool keeps_falling(const Operator& op, In a, In way) {
  if (!op.as<Domain>()) return false;
  const Scratch nearer(length(a));
  op.prox(a, {std::sqrt(kLongStep)}, nearer);
  return 2 * distance(nearer, a) < norm(way);
}

// -log det X + <C, X> is least at the inverse of C, so X_ij is about 1 / sqrt(c_ii c_jj).
// These are the c_ii, if the problem has that form.
Vec variances_of(const Problem& problem) {
  const auto is_log_det = [](const Term& term) {
    return !term.map && term.op->as<Congruent>() && !term.op->traits().constraint;
  };
  if (std::ranges::none_of(problem.terms, is_log_det)) return {};
  const Index order = std::llround(std::sqrt(static_cast<double>(problem.n)));
  const Scratch origin(problem.n), slope(problem.n);
  Vec variances(order);
  fill(origin, 0);
  for (const Term& term : problem.terms) {
    if (term.map || !term.op->traits().linear) continue;
    term.op->gradient(origin, slope);
    for (Index i = 0; i < order; ++i) variances[i] += slope[i * (order + 1)];
  }
  const auto usable = [](double c) { return c > 0 && std::isnormal(1 / (c * c)); };
  return std::ranges::all_of(variances, usable) ? variances : Vec();
}

std::optional<Param> correlation_metric(const Problem& problem) {
  const Vec variances = variances_of(problem);
  if (variances.empty() || spread_of(variances).even()) return {};
  const Index order = length(variances);
  Vec metric(problem.n);
  for (Index i = 0; i < order; ++i) {
    for (Index j = 0; j < order; ++j) metric[i * order + j] = 1 / (variances[i] * variances[j]);
  }
  return Param(std::move(metric));
}

}  // namespace

bool is_loading(const Term& term) { return !term.op->traits().has_gradient && !is_direct(term); }

double mean_product(Index n, const Param& a, const Param& b) {
  return sum(
             n, [](Index, double first, double second) { return first * second; }, a, b) /
         static_cast<double>(n);
}

Scaling equilibrate(const Problem& problem) {
  Scaling scaling{kOnes};
  const Scratch diagonal(problem.n);
  const auto add_all = [&](bool affine) {
    for (const Term& term : problem.terms) {
      const Traits& traits = term.op->traits();
      if (!traits.has_gradient || traits.linear || traits.affine != affine) continue;
      scaling.curvature_known &= add_curvature(problem, term, diagonal);
    }
  };
  fill(diagonal, 0);
  add_all(true);
  const Param firm = Param::compact(diagonal);
  add_all(false);
  if (std::optional<Param> metric = correlation_metric(problem)) {
    scaling.metric = std::move(*metric);
    scaling.congruent = true;
  } else if (scaling.curvature_known) {
    scaling.metric = shared_even_metric(problem, diagonal);
  }
  scaling.diagonal = Param::compact(diagonal);
  scaling.curvature = mean_product(diagonal, scaling.metric);
  scaling.firm_curvature = mean_product(problem.n, firm, scaling.metric);
  return scaling;
}

Scaling Scaling::flattened() const {
  const double mean = mean_product(std::max<Index>(diagonal.size(), 1), diagonal, kOnes);
  return {kOnes, diagonal, mean, curvature_known};
}

Scaling Scaling::pick(const Indices& keep) const {
  return {metric.pick(keep), diagonal.pick(keep), curvature, curvature_known};
}

// Keeps three bits of each entry relative to the largest, so that entries equal but for rounding
// become equal, whatever the units. Zeros, which say nothing, take the middle of the range.
Param tidy_metric(In values) {
  const Spread spread = spread_of(values);
  if (!(spread.most > 0 && spread.most < kInf)) return kOnes;
  if (spread.even()) return spread.most;
  Vec rounded(values.size());
  const double top = spread.most, middle = std::sqrt(spread.least / top);
  each(length(values), [=, out = Out(rounded)](Index j) {
    const auto bits = std::bit_cast<std::uint64_t>(values[j] > 0 ? values[j] / top : middle);
    out[j] = top * std::bit_cast<double>((bits + (1ULL << 49)) >> 50 << 50);
  });
  return Param(std::move(rounded));
}

void row_squares(const MapPtr& G, const Param& metric, Out squares) {
  const Scratch d(G->cols());
  each(G->cols(), [d = d.view()](Index j, double value) { d[j] = value; }, metric);
  apply_squared(G, d, squares);
}

Param row_metric(const MapPtr& G, Index rows, const Param& metric, bool per_row) {
  if (!G) return per_row || metric.uniform() ? metric : Param(metric.middle());
  if (rows == 0) return kOnes;
  const Scratch norms(rows);
  row_squares(G, metric, norms);
  if (per_row) return tidy_metric(norms);
  const double mean = mean_product(norms, kOnes);
  return mean > 0 ? mean : 1;
}

double guess_balance(const Problem& problem, const Param& metric, In x) {
  // The size of x: the way to each term's nearest minimiser or, failing that, its finite bounds.
  double way = primal_norm(x, metric), bounds = 0;
  for (const Term& term : problem.terms) {
    const Traits& traits = term.op->traits();
    if (traits.has_gradient || traits.opaque) continue;
    const Index m = problem.size_of(term);
    const Param rows = row_metric(term.map, m, metric, true);
    const Scratch a(m), p(m);
    apply_map(term.map, x, a);
    term.op->prox(a, {kLongStep}, p);
    add_scaled(-1, a, p);
    if (max_abs(p) < kFarthestMinimiser && !keeps_falling(*term.op, a, p))
      way = std::hypot(way, primal_norm(p, rows));
    if (!traits.constraint || !traits.separable) continue;
    for (const double far : {-kFarPoint, kFarPoint}) {
      fill(a, far);
      term.op->prox(a, {1.0}, p);
      for (double& entry : p) entry = std::abs(entry) < kLargestBound ? entry : 0;
      bounds = std::hypot(bounds, primal_norm(p, rows));
    }
  }
  if (const Vec variances = way > 0 ? Vec() : variances_of(problem); !variances.empty()) {
    for (Index i = 0; i < length(variances); ++i)
      way = std::hypot(way, 1 / (variances[i] * std::sqrt(metric[i * (length(variances) + 1)])));
  }
  const double x_size = way > 0 ? way : bounds > 0 ? bounds : 1;

  // The size of the duals: linear terms, and the slope of the others along a random line.
  const Scratch probe(problem.n), pulled_back(problem.n);
  const double root_n = std::sqrt(static_cast<double>(problem.n));
  fill_noise(probe);
  for (Index j = 0; j < problem.n; ++j)
    probe[j] = x[j] + probe[j] * std::sqrt(metric[j]) * x_size / root_n;
  double y_size = 0;
  for (const Term& term : problem.terms) {
    const Traits& traits = term.op->traits();
    if (traits.constraint || traits.opaque || !traits.has_value) continue;
    const Scratch a(problem.size_of(term)), g(length(a));
    if (traits.has_gradient) {
      term.op->gradient(image(term.map, x, a), g);
      y_size += dual_norm(adjoint_image(term.map, g, pulled_back), metric);
    } else {
      const double there = term.op->value(image(term.map, probe, a));
      double slope = std::abs(there - term.op->value(image(term.map, x, a))) / x_size;
      if (!std::isfinite(slope)) {  // outside the domain: try the ray through a point inside
        term.op->prox(image(term.map, x, a), {kLongStep}, g);
        const double inside = term.op->value(g);
        scale(2, g);
        slope = std::abs(term.op->value(g) - inside) / x_size;
      }
      if (std::isfinite(slope)) y_size += slope;
    }
  }
  const double balance = y_size / x_size;
  return balance > 0 && balance < kInf ? balance : 1;
}

}  // namespace psplit
