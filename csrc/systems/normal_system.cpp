#include "systems/normal_system.hpp"

#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "systems/by_multipliers.hpp"

namespace psplit {
namespace {

// A factor may hold this many entries, about 2 GB, or this many for each entry of the maps.
constexpr double kSpareEntries = 2.5e8, kEntriesPerEntry = 4;

// The time to list, order and place one entry of a sparse system, and one of its rows.
constexpr double kSparseEntryCost = 40, kSparseRowCost = 150;

// What is paid once for each entry of a sparse system: to list and order it, and in a tall map,
// where the ordering has most to do, for each other entry of its row.
constexpr double kSetupCost = 600, kTallSetupCost = 150, kTall = 4;
constexpr double kOrderedSetup = 3;  // times the set-up of a dense factor, which only lists

// Below this cost a dense factor, which resolves weaker directions, is taken without more ado.
constexpr double kTrivialCost = 5e4;

// On a grid: for each point and level of cuts, and times the cube of the first cut.
constexpr double kGridEntryCost = 300, kGridCutCost = 2;

constexpr double kMostUses = 15;      // of a Gram matrix that is kept
constexpr double kRepeatedUses = 10;  // the factorisations that many solves are worth

// Floors under the time of each factorisation, with the assembly that it needs.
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

Floors floors_of(SystemBlocks blocks, const Columns& columns) {
  const auto k = static_cast<double>(columns.count), share = k / static_cast<double>(columns.n);
  Index reach = 1;
  Floors floors{cholesky_cost(columns.count) + 3 * k * k, kSparseRowCost * k};
  for (const SystemBlock& block : blocks) {
    if (block.product) return {kInf, kInf};
    if (block.idle) continue;
    const auto m = static_cast<double>(block.rows);
    floors.entries += cost(block.map) + cost(block.matrix);
    // Scattered columns fall apart, however far a map reaches.
    if (grid_of(block.map) && columns.all())
      reach = std::max(reach, block.map->as<Gridded>()->reach());
    double assembly = 0;
    if (has_dense_matrix(block)) {
      floors.sparse = kInf;
    } else if (block.matrix) {
      assembly = block.map && !has_thin_map(block)
                     ? k * (block.matrix->cost() + 2 * block.map->cost())
                     : cost_of_entries(*block.matrix);
      // One triangle is set up.
      if (!block.map || has_thin_map(block))
        floors.setup += kSetupCost / kOrderedSetup * share * assembly / kAssemblyCost / 2;
    } else if (block.map && dense_view(*block.map)) {
      floors.dense += m * k * (3 + kDenseFlopCost * k) / (keeps_gram(block) ? kMostUses : 1);
      floors.sparse += m * k * (kSparseEntryCost + kDenseFlopCost * std::min(m, k));
    } else if (block.map) {
      assembly = cost_of_entries(*block.map);
      floors.sparse += kSparseEntryCost * share * block.map->cost() / 8;
      floors.setup += kSetupCost / kOrderedSetup * share * assembly / kAssemblyCost;
    }
    floors.dense += assembly + 10 * m;
    floors.sparse += assembly + 10 * m;
  }
  if (const Indices* grid = NormalSystem::grid_of(blocks))
    floors.sparse += share * cost_of_fill(*grid, static_cast<double>(reach));
  if (k * k > kSpareEntries + kEntriesPerEntry * floors.entries) floors.dense = kInf;
  return floors;
}

double cost_of_tall_ordering(SystemBlocks blocks, const Columns& columns, Assembly& assembly) {
  double total = 0;
  for (Index i = 0; i < length(blocks); ++i) {
    const auto m = static_cast<double>(blocks[i].rows);
    if (blocks[i].W.diagonal.empty() || m < kTall * static_cast<double>(columns.count)) continue;
    total += kTallSetupCost * square(static_cast<double>(assembly.of(i).value.size())) / m;
  }
  return total;
}

std::size_t hash_of(SystemBlocks blocks, In shift) {
  std::size_t hash = 0;
  const auto add = [&](const auto& values) {
    const auto bytes = std::as_bytes(std::span(values));
    hash = 31 * hash + std::hash<std::string_view>{}(
                           {reinterpret_cast<const char*>(bytes.data()), bytes.size()});
  };
  add(shift);
  for (const SystemBlock& block : blocks) {
    add(block.W.diagonal), add(block.W.damping), add(block.W.congruence);
    for (const SparseRows* rows : {&block.W.updates, &block.W.downdates})
      add(rows->start), add(rows->column), add(rows->value);
  }
  return hash;
}

}  // namespace

SystemBlock::SystemBlock(const Term& term, Index n) : SystemBlock(term.map, n) {
  idle = term.op->traits().linear;
  matrix = matrix_of(*term.op);
  factor = matrix_factor(*term.op);
}

void SystemBlock::apply(In v, Out curved) const {
  if (product) return product(v, curved);
  if (!matrix) return idle ? fill(curved, 0) : W.apply(v, curved);
  apply_symmetric(*matrix, v, curved);
  if (factor != 1) scale(factor, curved);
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

NormalSystem::NormalSystem(std::vector<SystemBlock> given, Columns columns)
    : blocks(std::move(given)), columns_(std::move(columns)) {}

NormalSystem::~NormalSystem() = default;

std::shared_ptr<NormalSystem> NormalSystem::reusing(Workspace& workspace,
                                                    std::vector<SystemBlock> blocks, Index n) {
  const auto kept = workspace.take<NormalSystem>();
  const auto is_same = [](const SystemBlock& first, const SystemBlock& second) {
    return first.idle == second.idle && first.factor == second.factor &&
           first.W.diagonal.size() == second.W.diagonal.size() &&
           first.offset.size() == second.offset.size() &&
           (first.idle ||
            (same_map(first.map, second.map) && same_map(first.matrix, second.matrix)));
  };
  if (!kept || !kept->has_factor() || kept->columns_.n != n ||
      !std::ranges::equal(kept->blocks, blocks, is_same))
    return std::make_shared<NormalSystem>(std::move(blocks), Columns(n));
  std::ranges::move(blocks, kept->blocks.begin());
  return kept;
}

double NormalSystem::least_cost(SystemBlocks blocks, const Columns& columns) {
  const Floors floors = floors_of(blocks, columns);
  return std::min(floors.dense, floors.sparse);
}

double NormalSystem::setup_cost(SystemBlocks blocks, const Columns& columns) {
  return kOrderedSetup * floors_of(blocks, columns).setup;
}

double NormalSystem::plan(double most, double uses, bool dense_only) {
  const auto is_congruence = [](const SystemBlock& block) { return !block.W.congruence.empty(); };
  const bool had_congruence =
      std::exchange(has_congruence_, std::ranges::any_of(blocks, is_congruence));
  const bool fits = kind_ == Kind::dense || !(had_congruence || has_congruence_);
  if (has_factor() && fits && !dense_only) return solver_->refinement = {}, solver_->price;
  solver_.reset(), factored_.reset();
  kind_ = Kind::none;
  solver_ = cheapest_factor(most, uses, dense_only, kind_);
  return solver_ ? solver_->price : kInf;
}

std::unique_ptr<Factorisation> NormalSystem::cheapest_factor(double most, double uses,
                                                             bool dense_only, Kind& kind) {
  Floors floors = floors_of(blocks, columns_);
  floors.dense += floors.setup / uses;
  floors.sparse += kOrderedSetup * floors.setup / uses;
  if (!couplings.empty()) floors.dense = kInf;
  Assembly assembly(blocks, columns_);
  const double dense = floors.dense <= most && floors.dense < kInf
                           ? dense_price(blocks, columns_, assembly, uses)
                           : kInf;
  const auto within_reach = [&] {
    return !dense_only && dense > kTrivialCost && floors.sparse < std::min(most, dense);
  };
  if (has_congruence_ && couplings.empty() && within_reach()) {
    auto factor = factor_by_multipliers(blocks, columns_.n, assembly, std::min(most, dense), uses);
    if (factor) return (kind = Kind::sparse, std::move(factor));
  }
  if (within_reach()) floors.sparse += cost_of_tall_ordering(blocks, columns_, assembly) / uses;
  if (within_reach()) {
    work_ += floors.sparse;
    auto sparse = sparse_factorisation(blocks, couplings, columns_, assembly, std::min(most, dense),
                                       kSpareEntries + kEntriesPerEntry * floors.entries, uses);
    if (sparse) return (kind = Kind::sparse, std::move(sparse));
  }
  if (!(dense <= most && dense < kInf)) return nullptr;
  auto factor = dense_factorisation(blocks, columns_, std::move(assembly));
  factor->price = dense;
  kind = Kind::dense;
  return factor;
}

void NormalSystem::plan_recycled(KrylovEffort effort) {
  const auto plan_factor = [this](double most) {
    Kind kind{};
    return most < setup_cost(blocks, columns_) ? nullptr
                                               : cheapest_factor(most, kRepeatedUses, false, kind);
  };
  solver_ = iterative_solver(blocks, columns_, effort, true, plan_factor);
  kind_ = Kind::iterative;
}

void NormalSystem::plan_iterative(KrylovEffort effort, bool symmetric) {
  solver_ = iterative_solver(blocks, columns_, effort, symmetric);
  kind_ = Kind::iterative;
}

void NormalSystem::plan_repeated(double most, KrylovEffort effort) {
  if (std::ranges::all_of(blocks, &SystemBlock::is_diagonal)) {
    plan_iterative({}, true);
    kind_ = Kind::diagonal;
  } else if (const Indices* grid = grid_of(blocks);
             (grid && grid->size() > 1) || plan(most, kRepeatedUses) == kInf) {
    plan_iterative(effort, true);
  }
  solver_->refinement.is_on = false;
}

const Indices* NormalSystem::grid_of(SystemBlocks blocks) {
  const Indices* shape = nullptr;
  for (const SystemBlock& block : blocks) {
    if (block.is_diagonal()) continue;
    const Indices* own = psplit::grid_of(block.map);
    if (!own || block.matrix || (shape && *own != *shape)) return nullptr;
    shape = own;
  }
  return shape;
}

bool NormalSystem::factor(In shift) {
  const Scratch kept(columns_.count);
  columns_.gather(shift, kept);
  // The weights of a regularised system change at every step.
  if (!has_factor() || solver_->refinement.extra > 0 || !couplings.empty())
    return factored_.reset(), solver_->factor(kept);
  const std::size_t hash = hash_of(blocks, kept);
  if (std::exchange(factored_, std::nullopt) != hash && !solver_->factor(kept)) return false;
  factored_ = hash;
  return true;
}

double NormalSystem::price() const { return solver_->price; }

Refinement& NormalSystem::refinement() { return solver_->refinement; }

bool NormalSystem::whitened() const { return solver_ && solver_->whitened(); }

void Factorisation::find_dual_step(Index, SystemBlock& block) const {
  const Scratch moved(block.offset.empty() ? 0 : block.rows);
  each(length(moved), [out = moved.view(), a = In(block.G_dx), e = In(block.offset)](Index j) {
    out[j] = a[j] - e[j];
  });
  block.apply(moved.empty() ? In(block.G_dx) : moved, block.dual_step);
}

void NormalSystem::balance(In extra, Out d) {
  const Scratch buffer(columns_.n);
  extra.empty() ? fill(d, 0) : each(length(d), [=](Index j) { d[j] = -extra[j]; });
  for (Index i = 0; i < length(blocks); ++i) {
    SystemBlock& block = blocks[i];
    block.G_dx.resize(block.rows);
    block.dual_step.resize(block.rows);
    In load = block.dual;
    if (!block.offset.empty()) {
      const Out net = block.dual_step;
      solver_->weigh_offset(i, block, net);
      load.empty() ? scale(-1, net) : each(block.rows, [=](Index j) { net[j] = load[j] - net[j]; });
      load = net;
    }
    if (!load.empty()) add_scaled(-1, adjoint_image(block.map, load, buffer), d);
  }
  if (columns_.all()) {
    solver_->solve(d);
  } else {
    const Out r = buffer.first(columns_.count);
    columns_.gather(d, r);
    solver_->solve(r);
    columns_.spread(r, d);
  }
  for (Index i = 0; i < length(blocks); ++i) {
    SystemBlock& block = blocks[i];
    apply_map(block.map, d, block.G_dx);
    solver_->find_dual_step(i, block);
    work_ += 2 * cost(block.map) + cost(block.matrix) + 10 * static_cast<double>(block.rows) + 500;
  }
}

double NormalSystem::take_work() {
  return std::exchange(work_, 0) + (solver_ ? std::exchange(solver_->work, 0) : 0);
}

}  // namespace psplit
