#include "systems/normal_system.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "systems/factorisation.hpp"

namespace psplit {
namespace {

// A factor may hold this many entries, about 2 GB, or this many for each entry of the maps.
constexpr double kSpareEntries = 2.5e8, kEntriesPerEntry = 4;

// The time to list, order and place one entry of a sparse system, and one of its rows.
constexpr double kSparseEntryCost = 40, kSparseRowCost = 150;

// What is paid once for each entry of a sparse system: to list and order it, and in a tall map,
// where the ordering has most to do, for each other entry of its row.
constexpr double kSetupCost = 600, kTallSetupCost = 150, kTall = 4, kListingCost = 16;
constexpr double kOrderedSetup = 3;  // times the set-up of a dense factor, which only lists

// Below this cost a dense factor, which resolves weaker directions, is taken without more ado.
constexpr double kTrivialCost = 5e4;

// On a grid: for each point and level of cuts, and times the cube of the first cut.
constexpr double kGridEntryCost = 300, kGridCutCost = 2;

constexpr double kRepeatedUses = 10;  // the factorisations that many solves are worth

// Floors under the time of each factorisation, with the listing that it needs.
struct Floors {
  double dense, sparse, entries = 0;
  double setup = 0;  // paid once
};

// No order does much better on a grid than cutting it across its longest side, again and again.
// A cut is as thick as the maps reach.
double cost_of_fill(const Indices& grid, double thickness) {
  double points = 1;
  for (const Index side : grid) points *= static_cast<double>(side);
  const double cut = thickness * points / static_cast<double>(std::ranges::max(grid));
  return kGridEntryCost * points * std::log2(cut / thickness) + kGridCutCost * cut * cut * cut;
}

Floors floors_of(Addends addends, const Columns& columns) {
  const auto k = static_cast<double>(columns.count), share = k / static_cast<double>(columns.n);
  Index reach = 1;
  Floors floors{cholesky_cost(columns.count) + 3 * k * k, kSparseRowCost * k};
  for (const Addend& addend : addends) {
    if (addend.product) return {kInf, kInf};
    if (addend.idle) continue;
    const auto m = static_cast<double>(addend.rows);
    floors.entries += cost(addend.map) + cost(addend.matrix);
    // Scattered columns fall apart, however far a map reaches.
    if (grid_of(addend.map) && columns.all())
      reach = std::max(reach, addend.map->as<Gridded>()->reach());
    double listing = 0;
    if (has_dense_matrix(addend)) {
      floors.sparse = kInf;
    } else if (addend.matrix) {
      listing = addend.map ? k * (addend.matrix->cost() + 2 * addend.map->cost())
                           : cost_of_entries(*addend.matrix);
      // One triangle is set up.
      if (!addend.map)
        floors.setup += kSetupCost / kOrderedSetup * share * listing / kListingCost / 2;
    } else if (addend.map && dense_view(*addend.map)) {
      floors.dense += m * k * (3 + kDenseFlopCost * k);
      floors.sparse += m * k * (kSparseEntryCost + kDenseFlopCost * std::min(m, k));
    } else if (addend.map) {
      listing = cost_of_entries(*addend.map);
      floors.sparse += kSparseEntryCost * share * addend.map->cost() / 8;
      floors.setup += kSetupCost / kOrderedSetup * share * listing / kListingCost;
    }
    floors.dense += listing + 10 * m;
    floors.sparse += listing + 10 * m;
  }
  if (const Indices* grid = NormalSystem::grid_of(addends))
    floors.sparse += share * cost_of_fill(*grid, static_cast<double>(reach));
  if (k * k > kSpareEntries + kEntriesPerEntry * floors.entries) floors.dense = kInf;
  return floors;
}

double cost_of_tall_ordering(Addends addends, const Columns& columns, Listing& listing) {
  double total = 0;
  for (Index i = 0; i < length(addends); ++i) {
    const auto m = static_cast<double>(addends[i].rows);
    if (addends[i].W.diagonal.empty() || m < kTall * static_cast<double>(columns.count)) continue;
    total += kTallSetupCost * square(static_cast<double>(listing.of(i).value.size())) / m;
  }
  return total;
}

}  // namespace

Addend::Addend(const Term& term, Index n) : Addend(term.map, n) {
  idle = term.op->traits().linear;
  matrix = matrix_of(*term.op);
  factor = matrix_factor(*term.op);
}

void Addend::apply(In v, Out bent) const {
  if (product) return product(v, bent);
  if (!matrix) return idle ? fill(bent, 0) : W.apply(v, bent);
  apply_symmetric(*matrix, v, bent);
  if (factor != 1) scale(factor, bent);
}

Columns::Columns(Index all, Indices some)
    : n(all), count(length(some)), kept(std::move(some)), slots(n, -1) {
  for (Index k = 0; k < count; ++k) slots[kept[k]] = k;
}

void Columns::spread(In reduced, Out whole) const {
  if (all()) return copy(reduced, whole);
  fill(whole, 0);
  scatter(reduced, kept, whole);
}

void Columns::gather(In whole, Out reduced) const {
  all() ? copy(whole, reduced) : psplit::gather(whole, kept, reduced);
}

NormalSystem::NormalSystem(std::vector<Addend> given, Columns columns)
    : addends(std::move(given)), columns_(std::move(columns)) {}

NormalSystem::~NormalSystem() = default;

double NormalSystem::least_cost(Addends addends, const Columns& columns) {
  const Floors floors = floors_of(addends, columns);
  return std::min(floors.dense, floors.sparse);
}

double NormalSystem::setup_cost(Addends addends, const Columns& columns) {
  return kOrderedSetup * floors_of(addends, columns).setup;
}

double NormalSystem::plan(double most, double uses, bool dense_only) {
  solver_.reset();
  kind_ = Kind::none;
  solver_ = cheapest_factor(most, uses, dense_only, kind_);
  return solver_ ? solver_->price : kInf;
}

std::unique_ptr<Factorisation> NormalSystem::cheapest_factor(double most, double uses,
                                                             bool dense_only, Kind& kind) {
  Floors floors = floors_of(addends, columns_);
  floors.dense += floors.setup / uses;
  floors.sparse += kOrderedSetup * floors.setup / uses;
  Listing listing(addends, columns_);
  const double dense =
      floors.dense <= most && floors.dense < kInf ? dense_price(addends, columns_, listing) : kInf;
  const auto within_reach = [&] {
    return !dense_only && dense > kTrivialCost && floors.sparse < std::min(most, dense);
  };
  if (within_reach()) floors.sparse += cost_of_tall_ordering(addends, columns_, listing) / uses;
  if (within_reach()) {
    work_ += floors.sparse;
    auto sparse = sparse_factorisation(addends, columns_, listing, std::min(most, dense),
                                       kSpareEntries + kEntriesPerEntry * floors.entries, uses);
    if (sparse) return (kind = Kind::sparse, std::move(sparse));
  }
  if (!(dense <= most && dense < kInf)) return nullptr;
  auto factor = dense_factorisation(addends, columns_, std::move(listing));
  factor->price = dense;
  kind = Kind::dense;
  return factor;
}

void NormalSystem::plan_recycled(KrylovEffort effort) {
  const auto plan_factor = [this](double most) {
    Kind kind{};
    return most < setup_cost(addends, columns_) ? nullptr
                                                : cheapest_factor(most, kRepeatedUses, false, kind);
  };
  solver_ = iterative_solver(addends, columns_, effort, true, plan_factor);
  kind_ = Kind::iterative;
}

void NormalSystem::plan_iterative(KrylovEffort effort, bool symmetric) {
  solver_ = iterative_solver(addends, columns_, effort, symmetric);
  kind_ = Kind::iterative;
}

void NormalSystem::plan_repeated(double most, KrylovEffort effort) {
  if (std::ranges::all_of(addends, &Addend::is_diagonal)) {
    plan_iterative({}, true);
    kind_ = Kind::diagonal;
  } else if (const Indices* grid = grid_of(addends);
             (grid && grid->size() > 1) || plan(most, kRepeatedUses) == kInf) {
    plan_iterative(effort, true);
  }
  solver_->refines = false;
}

const Indices* NormalSystem::grid_of(Addends addends) {
  const Indices* shape = nullptr;
  for (const Addend& addend : addends) {
    if (addend.is_diagonal()) continue;
    const Indices* own = psplit::grid_of(addend.map);
    if (!own || addend.matrix || (shape && *own != *shape)) return nullptr;
    shape = own;
  }
  return shape;
}

bool NormalSystem::factor(In shift) {
  const Scratch kept(columns_.count);
  columns_.gather(shift, kept);
  return solver_->factor(kept);
}

void NormalSystem::set_refining(bool refines) { solver_->refines = refines; }

bool NormalSystem::whitened() const { return solver_ && solver_->whitened(); }

bool NormalSystem::lost_pivots() const { return solver_->lost_pivots; }

void NormalSystem::balance(In extra, Out d) {
  const Scratch buffer(columns_.n);
  // Where the solver takes every offset and finds every force, W is not needed.
  const auto all_own = [&](Index i) { return length(solver_->own_rows(i)) == addends[i].rows; };
  extra.empty() ? fill(d, 0) : each(length(d), [=](Index j) { d[j] = -extra[j]; });
  for (Index i = 0; i < length(addends); ++i) {
    Addend& addend = addends[i];
    addend.image.resize(addend.rows);
    addend.force.resize(addend.rows);
    In load = addend.pull;
    if (!addend.offset.empty() && !all_own(i)) {
      const Out net = addend.force;
      addend.apply(addend.offset, net);
      for (const Index row : solver_->own_rows(i)) net[row] = 0;
      load.empty() ? scale(-1, net)
                   : each(addend.rows, [=](Index j) { net[j] = load[j] - net[j]; });
      load = net;
    }
    if (!load.empty()) add_scaled(-1, adjoint_image(addend.map, load, buffer), d);
  }
  if (columns_.all()) {
    solver_->solve(d);
  } else {
    const Out r = buffer.first(columns_.count);
    columns_.gather(d, r);
    solver_->solve(r);
    columns_.spread(r, d);
  }
  for (Index i = 0; i < length(addends); ++i) {
    Addend& addend = addends[i];
    apply_map(addend.map, d, addend.image);
    const In forces = solver_->own_forces(i);
    if (all_own(i)) {
      copy(forces, addend.force);
    } else {
      const Scratch moved(addend.offset.empty() ? 0 : addend.rows);
      each(length(moved), [out = moved.view(), a = In(addend.image),
                           e = In(addend.offset)](Index j) { out[j] = a[j] - e[j]; });
      addend.apply(moved.empty() ? In(addend.image) : moved, addend.force);
      const std::span<const Index> rows = solver_->own_rows(i);
      for (Index k = 0; k < length(rows); ++k) addend.force[rows[k]] = forces[k];
    }
    work_ +=
        2 * cost(addend.map) + cost(addend.matrix) + 10 * static_cast<double>(addend.rows) + 500;
  }
}

double NormalSystem::take_work() {
  return std::exchange(work_, 0) + (solver_ ? std::exchange(solver_->work, 0) : 0);
}

}  // namespace psplit
