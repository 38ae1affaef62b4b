#include "presolve/functions.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace psplit::presolving {
namespace {

constexpr Axis other(Axis axis) { return axis == kPoints ? kSlopes : kPoints; }

// The rise of the other coordinate for each unit along the axis.
double rate(double curvature, Axis axis) { return axis == kPoints ? curvature : 1 / curvature; }

double joined_curvature(double a, double b, Axis common) {
  return common == kPoints ? a + b : a == kInf ? b : b == kInf ? a : 1 / (1 / a + 1 / b);
}

// Drops the vertices in the middle of straight pieces. Inside a parabola, the one of least slope
// stays: far ones would not give its centre to many digits.
Index drop_needless(double curvature, std::span<Vertex> all) {
  const auto size_of_slope = [](const Vertex& vertex) { return std::abs(vertex.at[kSlopes]); };
  const Index least = std::ranges::min_element(all, {}, size_of_slope) - all.begin();
  const Vertex spare = all[least];
  Index count = 0;
  for (Index k = 0; k < length(all); ++k) {
    const bool is_corner = std::exchange(curvature, all[k].curvature) != all[k].curvature;
    if (is_corner || (k == least && curvature > 0 && curvature < kInf)) all[count++] = all[k];
  }
  if (count == 0) all[count++] = spare;
  return count;
}

}  // namespace

Function Functions::through(double curvature, std::span<const Vertex> vertices) {
  const Function f{length(store_), length(vertices), curvature};
  for (const Vertex& vertex : vertices) {
    has_overflowed |= !std::isfinite(vertex.at[0] + vertex.at[1] + vertex.value);
    store_.push_back(vertex);
  }
  return f;
}

Function Functions::bounds(double low, double high) {
  const std::array ends{Vertex{{low, 0}, 0, 0}, Vertex{{high, 0}, 0, kInf}};
  const bool has_low = low > -kInf && low < high, has_high = high < kInf;
  if (!has_low && !has_high) return {};
  return through(low > -kInf ? kInf : 0, std::span(ends).subspan(!has_low, has_low + has_high));
}

Function Functions::kink(double center, double left, double right) {
  const std::array sides{Vertex{{center, left}, 0, kInf}, Vertex{{center, right}, 0, 0}};
  if (left == 0 && right == 0) return {};
  return through(0, std::span(sides).subspan(left == right));
}

Function Functions::parabola(double center, double curvature) {
  return curvature > 0 ? through(curvature, std::array{Vertex{{center, 0}, 0, curvature}})
                       : Function{};
}

Function Functions::changed(Function f, double scale, double offset, double tilt) {
  if (tilt == 0 && (f.is_zero() || (scale == 1 && offset == 0))) return f;
  std::array<Vertex, kMostVertices> moved;
  const std::span<const Vertex> given = vertices(f);
  const auto curvature_of = [&](Index piece) {
    const double own = piece == 0 ? f.curvature : given[piece - 1].curvature;
    const double scaled = own * scale * scale;
    has_overflowed |= std::isnormal(own) && !std::isnormal(scaled);
    return scaled;
  };
  for (Index k = 0; k < f.count; ++k) {
    const double v = (given[k].at[kPoints] - offset) / scale + 0.0;
    moved[scale > 0 ? k : f.count - 1 - k] = {{v, scale * given[k].at[kSlopes] + tilt},
                                              given[k].value + tilt * v,
                                              curvature_of(scale > 0 ? k + 1 : k)};
  }
  return through(curvature_of(scale > 0 ? 0 : f.count), std::span(moved).first(f.count));
}

std::optional<Function> Functions::joined(Function f, Function g, Axis common) {
  if (common == kPoints && (f.is_zero() || g.is_zero())) return f.is_zero() ? g : f;
  const Interval of_f = extent(f, common), of_g = extent(g, common);
  const Interval both{greater(of_f.low, of_g.low), lesser(of_f.high, of_g.high)};
  std::array<double, 2 * kMostVertices> places;
  auto end = places.begin();
  for (const Function own : {f, g}) {
    for (const Vertex& vertex : vertices(own)) {
      if (const double t = vertex.at[common]; t >= both.low && t <= both.high) *end++ = t;
    }
  }
  if (end == places.begin()) return {};
  std::sort(places.begin(), end);
  end = std::unique(places.begin(), end);

  std::array<Vertex, 4 * kMostVertices> found;
  Index count = 0;
  double first_curvature = 0;
  const auto added = [=](Vertex a, const Vertex& b) {
    a.at[other(common)] += b.at[other(common)], a.value += b.value;
    a.curvature = joined_curvature(a.curvature, b.curvature, common);
    return a;
  };
  for (const double t : std::span(places.begin(), end)) {
    const Section a = section(f, common, t), b = section(g, common, t);
    if (count == 0) first_curvature = joined_curvature(a.curvature, b.curvature, common);
    const Vertex first = added(a.first, b.first), last = added(a.last, b.last);
    if (first.at != last.at) found[count++] = {first.at, first.value, common == kPoints ? kInf : 0};
    found[count++] = last;
  }
  count = drop_needless(first_curvature, std::span(found).first(count));
  if (count > kMostVertices) return {};
  return through(first_curvature, std::span(found).first(count));
}

double Functions::share(Function f, Function g, Function both, Axis common, double total) const {
  if (common == kPoints && f.is_zero()) return extent(g, kSlopes).nearest(total);
  const double t = across(both, other(common), total).nearest(0);
  return across(g, common, t).nearest(total - across(f, common, t).nearest(0));
}

Interval Functions::extent(Function f, Axis axis) const {
  const Vertex &first = store_[f.begin], &last = store_[f.begin + f.count - 1];
  const double upright = axis == kPoints ? kInf : 0;
  return {f.curvature == upright ? first.at[axis] : -kInf,
          last.curvature == upright ? last.at[axis] : kInf};
}

[[gnu::always_inline]] inline Functions::Section Functions::section(Function f, Axis axis,
                                                                    double t) const {
  const std::span<const Vertex> all = vertices(f);
  Index begin = 0;
  while (begin < f.count && all[begin].at[axis] < t) ++begin;
  Index end = begin;
  while (end < f.count && all[end].at[axis] == t) ++end;
  const double curvature = begin == 0 ? f.curvature : all[begin - 1].curvature;
  if (begin < end) return {all[begin], all[end - 1], curvature};
  const Vertex &before = all[std::max<Index>(begin - 1, 0)],
               &after = all[std::min(begin, f.count - 1)];
  const Vertex& near = t - before.at[axis] < after.at[axis] - t ? before : after;
  Vertex made{near.at, near.value, curvature};
  made.at[axis] = t;
  made.at[other(axis)] += rate(curvature, axis) * (t - near.at[axis]);
  made.value += (made.at[kPoints] - near.at[kPoints]) * (made.at[kSlopes] + near.at[kSlopes]) / 2;
  return {made, made, curvature};
}

Interval Functions::across(Function f, Axis axis, double t) const {
  const Interval range = extent(f, axis);
  t = range.nearest(t);
  const Section here = section(f, axis, t);
  return {t == range.low ? -kInf : here.first.at[other(axis)],
          t == range.high ? kInf : here.last.at[other(axis)]};
}

std::optional<double> Functions::level(Function f, Axis axis, Interval range) const {
  const Interval own = extent(f, axis), ends = extent(f, other(axis));
  if (!(range.low >= own.low && range.high <= own.high)) return {};
  const Interval shared{range.high == kInf ? ends.high : across(f, axis, range.high).low,
                        range.low == -kInf ? ends.low : across(f, axis, range.low).high};
  if (!(shared.low <= shared.high) || !std::isfinite(shared.nearest(0))) return {};
  return shared.nearest(0);
}

double Functions::value(Function f, double v) const {
  return section(f, kPoints, extent(f, kPoints).nearest(v)).first.value;
}

double Functions::snapped(Function f, double v, double size) const {
  for (const Vertex& vertex : f.is_zero() ? std::span<const Vertex>() : vertices(f)) {
    if (std::abs(v - vertex.at[kPoints]) <= kRounding * size) return vertex.at[kPoints];
  }
  return extent(f, kPoints).nearest(v);
}

bool Functions::is_flat(Function f) const {
  const auto is_straight = [](double curvature) { return curvature == 0 || curvature == kInf; };
  return is_straight(f.curvature) && std::ranges::all_of(vertices(f), [&](const Vertex& vertex) {
           return vertex.at[kSlopes] == 0 && is_straight(vertex.curvature);
         });
}

}  // namespace psplit::presolving
