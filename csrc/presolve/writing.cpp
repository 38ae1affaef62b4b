#include "presolve/writing.hpp"

#include <numeric>
#include <ranges>

#include "kernels/vector.hpp"
#include "presolve/listing.hpp"
#include "presolve/reading.hpp"
#include "presolve/shape.hpp"

namespace psplit::presolving {
namespace {

constexpr double kDenseShare = 0.3;  // of its entries, from which a row is quicker when dense
constexpr Index kFewestDense = 256;  // entries, below which a matrix apart saves nothing

constexpr Index kFewKinked = 4;  // columns for each that has several kinks

// The arguments of one operator, with an entry for each row or column that has such a part.
struct Group {
  Indices places;
  std::vector<Vec> arguments;

  void add(Index place, std::initializer_list<double> values) {
    arguments.resize(values.size());
    for (auto argument = arguments.begin(); const double value : values)
      (argument++)->push_back(value);
    places.push_back(place);
  }

  // Those with fewer kinks repeat their last knot and slope.
  void add_kinks(Index place, const Shape& shape, double offset) {
    if (arguments.empty()) arguments.resize(3);
    while (length(arguments) < 2 * shape.kinks + 1)
      arguments.push_back(arguments[arguments.size() - 2]);
    for (Index k = 0; k < length(arguments); ++k) {
      arguments[k].push_back(k % 2 ? shape.knots[std::min(k / 2, shape.kinks - 1)] - offset
                                   : shape.slopes[std::min(k / 2, shape.kinks)]);
    }
    places.push_back(place);
  }
};

enum Part { kBounds, kKink, kSquares, kKinks, kHuber, kSquaredHinge, kParts };
using Groups = std::array<Group, kParts>;

// The shape is of v + offset.
void add_parts(const Shape& shape, Index place, double offset, Groups& groups) {
  using enum Shape::Curve;
  const double center = shape.center - offset, side = shape.curve == falling ? 1 : -1;
  if (!shape.bounds.is_everything())
    groups[kBounds].add(place, {shape.bounds.low - offset, shape.bounds.high - offset});
  if (shape.kinks > 0) groups[shape.kinks > 1 ? kKinks : kKink].add_kinks(place, shape, offset);
  if (shape.curve == square) groups[kSquares].add(place, {center, shape.curvature});
  if (shape.curve == huber) groups[kHuber].add(place, {center, shape.reach, shape.curvature});
  if (shape.curve == falling || shape.curve == rising)
    groups[kSquaredHinge].add(place, {side, shape.curvature / 2, side - center});
}

bool is_uniform(In values) { return Param::compact(values).uniform(); }

std::any as_argument(Vec values) {
  return is_uniform(values) ? std::any(values[0]) : std::any(std::move(values));
}

OperatorPtr make(const char* name, std::vector<Vec> values, std::vector<std::any> arguments = {}) {
  for (Vec& own : values) arguments.push_back(as_argument(std::move(own)));
  return Operators::make(name, Arguments(std::move(arguments)));
}

Term term_of(Part part, std::vector<Vec> a) {
  const auto is_sign = [](double bound) { return bound == 0 || std::isinf(bound); };
  const int uniform = std::ranges::all_of(a, is_uniform) ? Role::kUniform : 0;
  if (part == kBounds) {
    const bool are_signs = std::ranges::all_of(a[0], is_sign) && std::ranges::all_of(a[1], is_sign);
    return {make("box", std::move(a)), nullptr,
            Role::kSet | Role::kBox | uniform | (are_signs ? Role::kConic : 0)};
  }
  if (part == kKinks) return {make("piecewise_linear", std::move(a), {0.0})};
  if (part == kKink && !std::ranges::equal(a[0], a[2], {}, std::negate()))
    return {make("kink", {a[1], a[0], a[2]})};
  if (part == kKink)
    return {make("l1", {a[2], a[1]}), nullptr,
            Role::kL1 | (count_nonzero(a[1]) == 0 ? Role::kConic | uniform : 0)};
  if (part == kSquaredHinge)
    return {with_offsets(make("squared_hinge", {a[0], a[1]}), a[2]), nullptr, Role::kForward};
  return {make(part == kHuber ? "huber" : "squared_error", std::move(a)), nullptr, Role::kForward};
}

class Writer {
 public:
  explicit Writer(Model& model) : model_(model), slots_(model.variables(), -1) {
    for (Index j = 0; j < length(slots_); ++j) {
      if (!model.columns[j].is_gone) slots_[j] = length(out_.kept), out_.kept.push_back(j);
    }
    // With no variable left, one that is held at zero keeps it a problem.
    n_ = out_.problem.n = std::max<Index>(length(out_.kept), 1);
    out_.tilts = {Vec(model.rows.size()), Vec(model.columns.size())};
  }

  std::optional<Writing> write() {
    for (const Term& term : model_.unread) add(renumbered(term), {});
    for (const Holder& holder : model_.holders) write_holder(holder);
    if (!write_rows() || !write_images() || !write_columns() || model_.functions.has_overflowed ||
        !is_finite_ || !std::isfinite(out_.problem.constant = model_.constant))
      return {};
    return std::move(out_);
  }

 private:
  void add(Term term, Writing::Target target) {
    out_.problem.terms.push_back(std::move(term)), out_.targets.push_back(std::move(target));
  }

  MapPtr picking(Indices picked) const {
    const bool is_rising = std::ranges::adjacent_find(picked, std::greater_equal()) == picked.end();
    return is_rising && length(picked) == n_ ? nullptr : selection_map(std::move(picked), n_);
  }

  // The map reads only columns that remain.
  MapPtr renumbered(const MapPtr& G) const {
    if (const Indices* picked = selection_of(G)) {
      Indices own(picked->size());
      std::ranges::transform(*picked, own.begin(), [&](Index j) { return slots_[j]; });
      return picking(std::move(own));
    }
    if (out_.kept.size() == slots_.size()) return G;
    if (const auto* product = G->as<Composite>())
      return compose(product->outer(), renumbered(product->inner()));
    return columns_of(*G, out_.kept);
  }

  Term renumbered(Term term) const {
    term.map = renumbered(term.map);
    return term;
  }

  MapPtr map_of(const Image& image) const {
    return compose(image.matrix, renumbered(selection_map(image.picked, length(slots_))));
  }

  // Null unless the rows are the columns of one image, in order.
  MapPtr whole_image(std::span<const Index> rows) const {
    for (const Image& image : model_.images) {
      const auto is_column = [&](Index i, Index j) { return is_just(model_.rows[i].line, j); };
      if (std::ranges::equal(
              rows, std::views::iota(image.first, image.first + image.matrix->rows()), is_column))
        return map_of(image);
    }
    return nullptr;
  }

  bool is_just(const Line& line, Index j) const {
    return line.size() == 1 && model_.store[line.begin].column == j &&
           model_.store[line.begin].value == 1;
  }

  // Calls body(variable, entry), where an image's columns stand for the rows of its matrix.
  void along(const Line& line, const auto& body) {
    for (const auto [j, a] : model_.entries(line)) {
      if (j < length(slots_)) {
        body(slots_[j], a);
        continue;
      }
      const Image& image = *--std::ranges::upper_bound(model_.images, j, {}, &Image::first);
      SparseRows& rows = listed_[image.first];
      if (rows.rows() == 0) rows = entries_of(*image.matrix);
      rows.along(j - image.first,
                 [&, a = a](Index k, double entry) { body(slots_[image.picked[k]], a * entry); });
    }
  }

  MapPtr map_of(std::span<const Index> rows) {
    if (const MapPtr whole = whole_image(rows)) return whole;
    SparseRows G;
    bool only_picks = true;
    for (const Index i : rows) {
      along(model_.rows[i].line, [&](Index j, double a) { G.add(j, a), only_picks &= a == 1; });
      G.end_row(), only_picks &= G.row_length(G.rows() - 1) == 1;
    }
    if (!listed_.empty()) G = canonical(G, n_), only_picks = false;
    is_finite_ &= all_finite(G.value);
    if (only_picks) return picking(std::move(G.column));
    if (!is_dense(length(G.value), G.rows())) return sparse_map(std::move(G), n_);
    const auto data = std::make_shared<Vec>(G.rows() * n_);
    for (Index r = 0; r < G.rows(); ++r)
      G.along(r, [&](Index j, double a) { (*data)[r * n_ + j] = a; });
    return dense_map({{data->data(), false, G.rows(), n_, n_}, false}, data);
  }

  bool is_dense(Index entries, Index rows) const {
    return entries >= std::max(kFewestDense, 2 * rows) &&
           static_cast<double>(entries) >= kDenseShare * static_cast<double>(rows * n_);
  }

  void write_holder(const Holder& holder) {
    if (holder.rows.empty()) return;
    Vec offsets;
    for (const Index i : holder.rows) offsets.push_back(model_.rows[i].line.offset);
    is_finite_ &= all_finite(offsets);
    const bool is_moved = count_nonzero(offsets) > 0;
    const auto is_as_given = [&](Index i, Index j) { return is_just(model_.rows[i].line, j); };
    if (holder.on_all && !is_moved &&
        std::ranges::equal(holder.rows, holder.support, is_as_given)) {
      Indices places(n_, -1);
      for (Index k = 0; k < length(holder.rows); ++k)
        places[slots_[holder.support[k]]] = holder.rows[k];
      return add({restricted(*holder.on_all, out_.kept), nullptr, holder.role}, {places});
    }
    const int general = Role::kForward | Role::kTwoSteps | Role::kSloped | Role::kSet;
    add({with_offsets(holder.op, offsets), map_of(holder.rows),
         holder.role & (is_moved ? general : ~0)},
        {holder.rows});
  }

  // Dense rows are kept apart from sparse ones.
  bool write_rows() {
    Index dense_entries = 0;
    for (const Row& row : model_.rows)
      dense_entries += row.is_open() && is_long(row) ? row.line.size() : 0;
    std::array<Groups, 2> groups;
    Shape shape;
    for (Index i = 0; i < length(model_.rows); ++i) {
      const Row& row = model_.rows[i];
      if (!row.is_open()) continue;
      if (!find_shape(model_.functions, row.f, false, shape) || !std::isfinite(row.line.offset))
        return false;
      model_.constant += shape.constant + shape.tilt * row.line.offset;
      if ((out_.tilts.rows[i] = shape.tilt) != 0) {
        for (const auto [j, a] : model_.entries(row.line)) model_.add_cost(j, shape.tilt * a);
      }
      add_parts(shape, i, row.line.offset, groups[dense_entries >= kFewestDense && is_long(row)]);
    }
    for (Groups& own : groups) {
      if (length(own[kBounds].places) <= kFusedRows) write_slabs(std::exchange(own[kBounds], {}));
      for (int part = 0; part < kParts; ++part) {
        Group& group = own[part];
        if (group.places.empty()) continue;
        Term term = term_of(Part(part), std::move(group.arguments));
        term.map = map_of(group.places);
        add(std::move(term), {std::move(group.places)});
      }
    }
    return true;
  }

  bool is_long(const Row& row) const {
    return row.line.size() > 2 &&
           static_cast<double>(row.line.size()) >= kDenseShare * static_cast<double>(n_);
  }

  void write_slabs(const Group& group) {
    for (Index k = 0; k < length(group.places); ++k) {
      Vec normal(n_);
      along(model_.rows[group.places[k]].line, [&](Index j, double a) { normal[j] += a; });
      is_finite_ &= all_finite(normal);
      const Arguments arguments(
          {as_argument(normal), group.arguments[0][k], group.arguments[1][k]});
      add({Operators::make("slab", arguments), nullptr, Role::kSet | Role::kRow},
          {{group.places[k]}, true, normal});
    }
  }

  // Each term is behind the whole matrix, which is not copied.
  bool write_images() {
    for (const Image& image : model_.images) {
      Groups groups;
      Vec cost(image.matrix->rows()), pulled(image.picked.size());
      if (!sort_columns(std::views::iota(image.first, image.first + length(cost)), false, groups,
                        cost))
        return false;
      for (int part = 0; part < kParts; ++part) {
        Group& group = groups[part];
        if (group.places.empty()) continue;
        widen(group, Part(part), length(cost));
        Term term = term_of(Part(part), std::move(group.arguments));
        term.map = map_of(image);
        for (Index& place : group.places) place += image.first;
        add(std::move(term), {std::move(group.places), false});
      }
      if (count_nonzero(cost) > 0) image.matrix->adjoint(cost, pulled);
      for (Index k = 0; k < length(pulled); ++k) model_.add_cost(image.picked[k], pulled[k]);
    }
    return true;
  }

  // The places in the groups count these columns from zero.
  bool sort_columns(const auto& columns, bool even, Groups& groups, Out cost) {
    Shape shape;
    for (Index k = 0; const Index j : columns) {
      if (!find_shape(model_.functions, model_.columns[j].f, even, shape)) return false;
      model_.constant += shape.constant;
      model_.add_cost(j, out_.tilts.columns[j] = shape.tilt);
      cost[k] = model_.columns[j].cost;
      add_parts(shape, k++, 0, groups);
    }
    return true;
  }

  // Bounds, kinks and squares are widened to all of x, where they fuse.
  bool write_columns() {
    Groups groups;
    Shape shape;
    Vec cost(n_);
    if (out_.kept.empty()) add(term_of(kBounds, {{0.0}, {0.0}}), {});
    if (!sort_columns(out_.kept, true, groups, cost)) return false;
    // Where many have several kinks, one term for all saves a block.
    const bool is_mixed = kFewKinked * length(groups[kKinks].places) >= n_;
    for (const Index k : is_mixed ? std::exchange(groups[kKink], {}).places : Indices()) {
      const Index j = out_.kept[k];
      find_shape(model_.functions, model_.columns[j].f, true, shape);
      groups[kKinks].add_kinks(k, shape, 0);
    }
    for (int part = 0; part < kParts; ++part) {
      Group& group = groups[part];
      if (group.places.empty()) continue;
      if (part <= (is_mixed ? kKinks : kSquares)) widen(group, Part(part), n_);
      Term term = term_of(Part(part), std::move(group.arguments));
      term.map = picking(group.places);
      for (Index& place : group.places) place = out_.kept[place];
      add(std::move(term), {std::move(group.places), false});
    }
    is_finite_ &= all_finite(cost);
    if (count_nonzero(cost) > 0 || out_.problem.terms.empty())
      add({make("linear", {cost}), nullptr, Role::kForward}, {});
    return true;
  }

  // The other entries get no weight, and no bounds.
  static void widen(Group& group, Part part, Index size) {
    for (Index k = 0; k < length(group.arguments); ++k) {
      const bool must_be_one = (part == kHuber && k == 1) || (part == kSquaredHinge && k == 0);
      Vec wide(size, part == kBounds ? (k == 0 ? -kInf : kInf) : must_be_one);
      scatter(group.arguments[k], group.places, wide);
      group.arguments[k] = std::move(wide);
    }
    group.places.resize(size);
    std::iota(group.places.begin(), group.places.end(), 0);
  }

  Model& model_;
  Indices slots_;
  Index n_;
  Writing out_;
  std::map<Index, SparseRows> listed_;  // of the images that have been needed, by first column
  bool is_finite_ = true;
};

}  // namespace

ModelDuals Writing::duals_from(std::span<const Vec> duals) const {
  ModelDuals found = tilts;
  for (Index t = 0; t < length(targets); ++t) {
    const auto& [places, is_rows, normal] = targets[t];
    Vec& all = is_rows ? found.rows : found.columns;
    for (Index k = 0; k < length(places); ++k) {
      if (places[k] >= 0)
        all[places[k]] +=
            normal.empty() ? duals[t][k] : ratio(dot(duals[t], normal), dot(normal, normal));
    }
  }
  return found;
}

std::optional<Writing> write_problem(Model& model) { return Writer(model).write(); }

}  // namespace psplit::presolving
