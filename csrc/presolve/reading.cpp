#include "presolve/reading.hpp"

#include "kernels/vector.hpp"
#include "operators/conic.hpp"
#include "presolve/listing.hpp"

namespace psplit::presolving {
namespace {

enum class Kind { linear, squares, quadratic, piecewise, held, unread };

Indices nonzeros(In v) {
  Indices places;
  for (Index j = 0; j < length(v); ++j) {
    if (v[j] != 0) places.push_back(j);
  }
  return places;
}

// The columns that a function of x itself depends on; empty if that may be all.
Indices support_of(const Operator& op, Index n) {
  Indices support;
  if (op.traits().opaque || !op.as<Restrictable>()) return support;
  if (Vec h(n); op.traits().separable && !op.as<Domain>() && curvature_bound(op, h)) {
    support = nonzeros(h);
  } else if (op.as<Sparsifying>() && op.as<Conic>() && !op.traits().constraint) {
    for (const ConicPart& part : op.as<Conic>()->conic_parts(n)) {
      if (part.kind != ConicPart::Kind::norms) return {};
      support.insert(support.end(), part.members.begin(), part.members.end());
    }
    std::ranges::sort(support);
  }
  return length(support) < n && restricted(op, support) ? support : Indices();
}

bool is_cone(const Operator& op, Index size) {
  return op.traits().constraint && op.as<Conic>() && !op.as<Congruent>() &&
         op.as<Conic>()->conic_parts(size)[0].is_cone();
}

// A loss behind long rows stays as it is: no rule would change those rows.
Kind kind_of(const Term& term, Index n, bool has_other_quadratics) {
  const Operator& op = *term.op;
  const Traits& traits = op.traits();
  if (traits.opaque || traits.calls_python || op.as<Congruent>()) return Kind::unread;
  if (traits.linear) return Kind::linear;
  const bool is_short = has_short_rows(term.map);
  if (traits.affine && traits.separable) return is_short ? Kind::squares : Kind::unread;
  if (const MapPtr P = matrix_of(op)) {
    const auto* view = dense_view(*P);
    const bool is_listed = view ? (has_other_quadratics && term.map) ||
                                      (P->cost() <= kSmallMatrix && has_zero(view->matrix))
                                : P->as<SparseStorage>() != nullptr;
    return is_listed && is_direct(term) ? Kind::quadratic : Kind::unread;
  }
  if (op.as<Polyhedral>() ||
      (traits.separable && op.as<Conic>() && !traits.has_gradient && !op.as<Domain>()))
    return is_short || (traits.constraint && is_worth_listing(term.map)) ? Kind::piecewise
                                                                         : Kind::unread;
  if (!term.map) return support_of(op, n).empty() ? Kind::unread : Kind::held;
  return is_short || (is_worth_listing(term.map) && is_cone(op, term.map->rows())) ? Kind::held
                                                                                   : Kind::unread;
}

class Reader {
 public:
  explicit Reader(const Problem& problem) : problem_(problem), model_(reading_.model) {
    model_.constant = problem.constant;
    // Memory that is never touched costs nothing, and growing would copy it.
    Index rows = 0;
    for (const Term& term : problem.terms)
      rows += term.op->traits().linear ? 0 : problem.size_of(term);
    model_.rows.reserve(rows), model_.store.reserve(4 * rows), model_.functions.reserve(6 * rows);
  }

  // False if a term is not as the model needs it.
  bool read(const Term& term, Kind kind, Source& source) {
    switch (kind) {
      case Kind::linear: return read_linear_part(term, Vec(problem_.size_of(term))), true;
      case Kind::squares: return read_squares(term), true;
      case Kind::quadratic: return read_quadratic(term);
      case Kind::piecewise: return read_pieces(term, source);
      case Kind::held: return hold(term, source), true;
      default: return source.unread = length(model_.unread), model_.unread.push_back(term), true;
    }
  }

  // All that is not diagonal in the quadratics becomes one, on the columns that it couples.
  Reading finish(const std::vector<char>& locked) {
    for (Index j = 0; j < problem_.n; ++j) model_.columns[j].is_locked |= locked[j];
    for (const Index j : coupled_) model_.columns[j].is_locked = true;
    if (!coupled_.empty()) {
      const Index size = length(coupled_);
      const OperatorPtr op =
          Operators::make("quadratic", Arguments({sparse_map(std::move(coupling_), size), 0.0}));
      model_.unread.push_back(
          {with_offsets(op, offsets_), selection_map(coupled_, problem_.n), Role::kForward});
    }
    return std::move(reading_);
  }

 private:
  void add_row(const SparseRows& G, Index r, Function f, Row::State state = Row::State::open) {
    const Index begin = length(model_.store);
    if (state == Row::State::open && f.is_zero()) state = Row::State::gone;
    if (state != Row::State::gone)
      G.along(r, [&](Index j, double a) { model_.store.push_back({j, a}); });
    model_.add_row(begin, 0, f, state);
  }

  void add_square(Index j, double a, double center, double curvature) {
    if (curvature == 0) return;
    model_.store.push_back({j, a});
    model_.add_row(length(model_.store) - 1, 0, model_.functions.parabola(center, curvature),
                   Row::State::open);
  }

  // The tangent at v.
  void read_linear_part(const Term& term, In v) {
    Vec slope(v.size()), cost(problem_.n);
    term.op->gradient(v, slope);
    model_.constant += term.op->value_given_gradient(v, slope) - dot(slope, v);
    if (const Indices* picked = selection_of(term.map)) {
      for (Index k = 0; k < length(slope); ++k) model_.add_cost((*picked)[k], slope[k]);
      return;
    }
    adjoint_map(term.map, slope, cost);
    for (Index j = 0; j < problem_.n; ++j) model_.add_cost(j, cost[j]);
  }

  void read_squares(const Term& term) {
    const SparseRows G = list_rows(term.map, problem_.n, model_);
    Vec curvature(G.rows()), slope(G.rows());
    curvature_bound(*term.op, curvature);
    term.op->gradient(Vec(G.rows()), slope);
    for (Index r = 0; r < G.rows(); ++r) {
      if (curvature[r] > 0)
        add_row(G, r, model_.functions.parabola(0.0 - slope[r] / curvature[r], curvature[r]));
    }
  }

  bool read_quadratic(const Term& term) {
    SparseRows P = entries_of(*matrix_of(*term.op));
    scale(matrix_factor(*term.op), P.value);
    Vec center(P.rows());
    term.op->as<MatrixForm>()->remove_offset(center);
    scale(-1, center);
    read_linear_part(term, center);
    const Indices* picked = selection_of(term.map);
    Indices places(P.rows(), -1);
    for (Index r = 0; r < P.rows(); ++r) {
      const Index j = picked ? (*picked)[r] : r;
      if (P.row_length(r) > 1) {
        places[r] = length(coupled_), coupled_.push_back(j), offsets_.push_back(-center[r]);
      } else if (P.row_length(r) == 1) {
        if (P.column[P.start[r]] != r || !(P.value[P.start[r]] > 0)) return false;
        add_square(j, 1, center[r], P.value[P.start[r]]);
      }
    }
    for (Index r = 0; r < P.rows(); ++r) {
      for (Index k = P.start[r]; places[r] >= 0 && k < P.start[r + 1]; ++k) {
        if (places[P.column[k]] < 0) return false;
        coupling_.add(places[P.column[k]], P.value[k]);
      }
      if (places[r] >= 0) coupling_.end_row();
    }
    reading_.has_merged_quadratics = ++quadratics_ > 1;
    return true;
  }

  bool read_pieces(const Term& term, Source& source) {
    const SparseRows outer = list_rows(term.map, problem_.n, model_);
    for (const ConicPart& part : term.op->as<Conic>()->conic_parts(outer.rows())) {
      const bool is_set = part.kind == ConicPart::Kind::bounds;
      if (!is_set && (part.kind != ConicPart::Kind::kinks || part.smoothing.max() > 0))
        return false;
      const SparseRows own = part.map
                                 ? product_of(entries_of(*part.map), outer, length(model_.columns))
                                 : SparseRows();
      const SparseRows& G = part.map ? own : outer;
      source.parts.push_back({length(model_.rows), part.map});
      model_.constant += part.constant;
      for (Index r = 0; r < G.rows(); ++r) {
        const double lower = part.lower[r], upper = part.upper[r], center = part.center[r];
        if (!(lower <= upper)) return false;
        add_row(G, r,
                is_set ? model_.functions.bounds(lower + center, upper + center)
                       : model_.functions.kink(center, lower, upper));
      }
    }
    return true;
  }

  void hold(const Term& term, Source& source) {
    Holder holder{term.op, term.role};
    MapPtr support;
    if (!term.map) {
      holder.on_all = term.op, holder.support = support_of(*term.op, problem_.n);
      holder.op = restricted(*term.op, holder.support);
      support = selection_map(holder.support, problem_.n);
    }
    source.parts.push_back({length(model_.rows), support});
    const SparseRows G = list_rows(support ? support : term.map, problem_.n, model_);
    for (Index r = 0; r < G.rows(); ++r)
      holder.rows.push_back(length(model_.rows)), add_row(G, r, {}, Row::State::held);
    model_.holders.push_back(std::move(holder));
  }

  const Problem& problem_;
  Reading reading_{Model(problem_.n)};
  Model& model_;
  SparseRows coupling_;
  Indices coupled_;
  Vec offsets_;
  Index quadratics_ = 0;
};

// Rules need rows, or else terms to add up.
bool is_promising(const Problem& problem, std::span<const Kind> kinds, bool is_all_locked) {
  Index quadratics = 0, kinks = 0, slices = 0;
  for (Index i = 0; i < length(kinds); ++i) {
    const Term& term = problem.terms[i];
    quadratics += kinds[i] == Kind::quadratic;
    if (kinds[i] == Kind::held && !is_all_locked && !is_direct(term)) return true;
    if (kinds[i] != Kind::piecewise) continue;
    if (!is_direct(term) || (term.map && !is_all_locked)) return true;
    kinks += !term.op->traits().constraint, slices += term.map != nullptr;
  }
  return quadratics > 1 || kinks > 1 || (slices > 0 && problem.layout->size() > 2);
}

}  // namespace

OperatorPtr with_offsets(OperatorPtr op, Vec offsets) {
  if (count_nonzero(offsets) == 0) return op;
  scale(-1, offsets);
  return Operators::make("shifted", Arguments({std::move(offsets), std::move(op)}));
}

std::optional<Reading> read_model(const Problem& problem) {
  const auto quadratics = std::ranges::count_if(
      problem.terms, [](const Term& term) { return matrix_of(*term.op) != nullptr; });
  if (problem.layout->size() == 1 && quadratics < 2) return {};
  std::vector<Kind> kinds;
  std::vector<char> locked(problem.n);
  for (const Term& term : problem.terms) {
    if (kinds.emplace_back(kind_of(term, problem.n, quadratics > 1)) == Kind::unread)
      mark_support(term.map, locked);
  }
  if (!is_promising(problem, kinds, std::ranges::all_of(locked, std::identity()))) return {};
  Reader reader(problem);
  std::vector<Source> sources(kinds.size());
  for (Index i = 0; i < length(kinds); ++i) {
    if (!reader.read(problem.terms[i], kinds[i], sources[i])) return {};
  }
  Reading reading = reader.finish(locked);
  reading.sources = std::move(sources);
  return reading;
}

}  // namespace psplit::presolving
