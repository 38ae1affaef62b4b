// A sum of maps, each placed at an offset of rows and columns: every kind of stack.
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linops/interfaces.hpp"

namespace psplit {
namespace {

class Tiles final : public MapWith<Entrywise, Tiled> {
 public:
  // The arguments are the two sizes, and then (row, column, map) for each tile.
  explicit Tiles(const Arguments& a) : Implements(a.count(0), a.count(1)) {
    for (Index k = 2; k < a.size(); k += 3) {
      const Tile& tile =
          tiles_.emplace_back(Tile{a.count(k), a.count(k + 1), a.get<MapPtr>(k + 2)});
      require(tile.row + tile.map->rows() <= rows() && tile.col + tile.map->cols() <= cols(),
              "a tile does not fit");
      cost_ += tile.map->cost() + static_cast<double>(tile.map->rows());
      cost_of_entries_ += 2 * psplit::cost_of_entries(*tile.map);
      calls_python_ |= tile.map->calls_python();
    }
  }

  void apply(In x, Out y) const override { add_up(apply_map, false, x, y); }
  void adjoint(In y, Out x) const override { add_up(adjoint_map, true, y, x); }
  void apply_squared(In x, Out y) const override { add_up(psplit::apply_squared, false, x, y); }
  void adjoint_squared(In y, Out x) const override { add_up(psplit::adjoint_squared, true, y, x); }
  std::span<const Tile> tiles() const override { return tiles_; }
  double cost() const override { return cost_; }
  double cost_of_entries() const override { return cost_of_entries_; }
  bool calls_python() const override { return calls_python_; }

  SparseRows entries() const override {
    std::vector<std::vector<std::pair<Index, double>>> lines(rows());
    for (const auto& [row, col, map] : tiles_) {
      const SparseRows own = entries_of(*map);
      for (Index i = 0; i < own.rows(); ++i) {
        for (Index k = own.start[i]; k < own.start[i + 1]; ++k)
          lines[row + i].emplace_back(col + own.column[k], own.value[k]);
      }
    }
    SparseRows result;
    for (const auto& line : lines) {
      for (const auto& [j, entry] : line) result.add(j, entry);
      result.end_row();
    }
    return canonical(result, cols());
  }

 private:
  void add_up(void (*product)(const MapPtr&, In, Out), bool adjoint, In in, Out out) const {
    fill(out, 0);
    for (const auto& [row, col, map] : tiles_) {
      const Scratch part(adjoint ? map->cols() : map->rows());
      product(map, adjoint ? in.subspan(row, map->rows()) : in.subspan(col, map->cols()), part);
      add_scaled(1, part, out.subspan(adjoint ? col : row, part.size()));
    }
  }

  std::vector<Tile> tiles_;
  double cost_ = 0, cost_of_entries_ = 0;
  bool calls_python_ = false;
};

const bool tiles_registered =
    Maps::add("tiles", [](const Arguments& a) -> MapPtr { return std::make_shared<Tiles>(a); });

}  // namespace
}  // namespace psplit
