// A column whose cost pushes it against several rows, which are multiples of one line r apart from
// it, is the greatest of some affine functions of r. So `-t <= r <= t` becomes `|r|`.
#include "presolve/rule.hpp"

namespace psplit::presolving {
namespace {

constexpr Index kMostFacets = kMostVertices / 2;

class Epigraphs final : public Rule {
 public:
  Index apply(Model& model) override {
    std::vector<char> wanted;
    for (const Column& column : model.columns) {
      wanted.push_back(column.is_movable() && column.cost != 0 && column.count >= 2 &&
                       column.count < kMostFacets && model.functions.is_flat(column.f) &&
                       column.domain.times(column.cost).high == kInf);
    }
    const SparseRows lists = model.by_columns(wanted);
    std::vector<char> is_changed(model.rows.size());
    for (Index j = 0; j < length(wanted); ++j) {
      if (!wanted[j]) continue;
      const auto rows = std::span(lists.column).subspan(lists.start[j], lists.row_length(j));
      const Index first = length(facets_);
      if (std::ranges::none_of(rows, [&](Index i) { return is_changed[i]; }) &&
          read_facets(model, j, rows, In(lists.value).subspan(lists.start[j]))) {
        for (const Index i : rows) is_changed[i] = true;
        replace(model, j, rows, first);
      } else {
        facets_.resize(first);
      }
    }
    return length(steps_);
  }

  void restore_point(const Model& model, Out x) const override {
    for (const Step& step : std::views::reverse(steps_)) {
      const double r = model.at(step.line, x)[0], side = step.cost > 0 ? 1 : -1;
      double most = -kInf;
      for (const Facet& facet : facets_of(step))
        most = greater(most, side * (facet.level + facet.rate * r));
      x[step.column] = side * most + 0.0;
    }
  }

  // The cost is shared by the two facets whose slopes are on either side of the dual.
  void restore_duals(const Model&, ModelDuals& duals) const override {
    for (const Step& step : std::views::reverse(steps_)) {
      const std::span<const Facet> facets = facets_of(step);
      const double rate = std::exchange(duals.rows[step.row], 0) / step.cost;
      double left = 1;
      for (Index k = 0; k < length(facets); ++k) {
        const double beyond =
            k + 1 < length(facets)
                ? clip((rate - facets[k].rate) / (facets[k + 1].rate - facets[k].rate), 0, 1)
                : 0;
        (facets[k].row < 0 ? duals.columns[step.column] : duals.rows[facets[k].row]) =
            (beyond - std::exchange(left, beyond)) * step.cost / facets[k].entry + 0.0;
      }
    }
  }

 private:
  // The column is limited by level + rate r. Its own bound has no row.
  struct Facet {
    Index row;
    double entry, level, rate;
  };
  struct Step {
    Index column, row;
    Line line;
    double cost;
    Index first, count;  // its facets, by rising slope
  };

  std::span<const Facet> facets_of(const Step& step) const {
    return std::span(facets_).subspan(step.first, step.count);
  }

  bool read_facets(const Model& model, Index j, std::span<const Index> rows, In entries) {
    const Column& column = model.columns[j];
    const auto add = [&](Index row, double a, Interval domain, double offset, double m) {
      const bool is_floor = a * column.cost > 0;
      const double bound = is_floor ? domain.low : domain.high;
      if (std::isfinite(bound)) facets_.push_back({row, a, (bound - offset) / a, -m / a});
      return std::isinf(is_floor ? domain.high : domain.low) && !std::isnan(m);
    };
    for (Index k = 0; k < length(rows); ++k) {
      const Row& row = model.rows[rows[k]];
      if (!row.is_open() || !model.functions.is_flat(row.f) ||
          !add(rows[k], entries[k], model.functions.extent(row.f, kPoints), row.line.offset,
               model.proportion(model.rows[rows[0]].line, row.line, j)) ||
          model.functions.extent(row.f, kPoints).is_everything())
        return false;
    }
    return add(-1, 1, column.domain, 0, 0);
  }

  static double crossing(const Facet& a, const Facet& b) {
    return (a.level - b.level) / (b.rate - a.rate) + 0.0;
  }

  // Keeps the facets that are the highest somewhere.
  void find_envelope(Index first, double cost) {
    std::ranges::sort(std::span(facets_).subspan(first), {}, [=](const Facet& facet) {
      return std::tuple(cost * facet.rate, -cost * facet.level, facet.row);
    });
    Index end = first + 1;
    for (const Facet facet : std::span(facets_).subspan(first + 1)) {
      if (facet.rate == facets_[end - 1].rate) continue;
      while (end - first > 1 &&
             crossing(facets_[end - 1], facet) <= crossing(facets_[end - 2], facets_[end - 1]))
        --end;
      facets_[end++] = facet;
    }
    facets_.resize(end);
  }

  void replace(Model& model, Index j, std::span<const Index> rows, Index first) {
    Column& column = model.columns[j];
    const double cost = column.cost;
    find_envelope(first, cost);
    const std::span<const Facet> facets = std::span(facets_).subspan(first);
    std::array<Vertex, kMostVertices> vertices{
        Vertex{{0, cost * facets[0].rate}, cost * facets[0].level}};
    for (Index k = 1; k < length(facets); ++k) {
      const double r = crossing(facets[k - 1], facets[k]);
      const double value = cost * (facets[k].level + facets[k].rate * r);
      vertices[2 * k - 2] = {{r, cost * facets[k - 1].rate}, value, kInf};
      vertices[2 * k - 1] = {{r, cost * facets[k].rate}, value, 0};
    }
    model.constant += model.functions.value(column.f, 0);
    for (const Index i : rows) model.constant += model.functions.value(model.rows[i].f, 0);
    for (const Index i : rows.subspan(1)) model.remove_row(i);
    column.is_gone = true;
    model.purge(rows[0]);
    Row& row = model.rows[rows[0]];
    row.line.offset = 0;
    row.f = model.functions.through(
        0, std::span(vertices).first(std::max<Index>(2 * length(facets) - 2, 1)));
    steps_.push_back({j, rows[0], row.line, cost, first, length(facets)});
  }

  std::vector<Step> steps_;
  std::vector<Facet> facets_;
};

}  // namespace

RulePtr make_epigraphs() { return std::make_unique<Epigraphs>(); }

}  // namespace psplit::presolving
