#include "linalg/sparse/factor.hpp"

#include <algorithm>

#include "kernels/loops.hpp"
#include "kernels/vector.hpp"
#include "linalg/sparse/band.hpp"
#include "linalg/sparse/border.hpp"
#include "linalg/sparse/numeric.hpp"

namespace psplit {
namespace sparse_ldl {
namespace {

// Times in units of 0.25 ns, fitted on one core to bands, grids and Maros-Meszaros systems.
struct Rates {
  double column, short_entry, short_product, panel, panel_entry, panel_product, panel_update;
  double border_entry, border_link, border_product;
};
constexpr Rates kFactorRates{35, 20, 2.5, 5000, 22, 0.22, 6, 12, 5, 0.3};
constexpr Rates kSolveRates{20, 7, 0, 700, 2, 0, 0, 1.5, 0, 0};

// The most values in a factor (17 GB). The graph has each entry twice, and must fit an Offset too.
constexpr double kMostIndexed = INT32_MAX;

double time_of_short(const Rates& rates, const Layout& L, Node j) {
  const double count = L.column_start[j + 1] - L.column_start[j];
  return rates.column + count * (rates.short_entry + rates.short_product * (count + 1) / 2);
}

double time_of_panel(const Rates& rates, const Panel& panel) {
  const double width = panel.width, below = panel.height - panel.width;
  const double products = width * (below * (below + width) / 2 + square(width) / 6);
  return rates.panel + width * (rates.column + rates.panel_entry * (below + width / 2)) +
         rates.panel_product * products + rates.panel_update * square(below) / 2;
}

double time_at(const Rates& rates, const Layout& L) {
  double time = 0;
  for (Node j = 0; j < L.shorts; ++j) time += time_of_short(rates, L, j);
  for (const Panel& panel : L.panels) time += time_of_panel(rates, panel);
  const double dense = L.n - L.shorts, columns = static_cast<double>(L.border.columns.size());
  return time + dense * (columns * (rates.border_entry + rates.border_product * dense / 2) +
                         rates.border_link * static_cast<double>(L.border.links.size()));
}

class Factor final : public SparseFactor {
 public:
  explicit Factor(Layout layout)
      : L_(std::move(layout)),
        factor_cost_(time_at(kFactorRates, L_)),
        solve_cost_(time_at(kSolveRates, L_)) {}

  double factor_cost() const override { return factor_cost_; }
  double solve_cost() const override { return solve_cost_; }

  Index factor(In matrix) override {
    require(matrix.size() == L_.slot.size(), "the values do not follow the analysed pattern");
    // Not before now, since an analysis may be wanted only for its costs.
    if (!values_) prepare();
    double* values = values_.get();
    fill(Out(values + L_.n, L_.values - L_.n), 0);
    each_range(length(matrix), length(matrix), [=, slot = L_.slot.data()](Range range) {
      for (Index k = range.begin; k < range.end; ++k) values[slot[k]] = matrix[k];
    });
    const Index replaced = factor_shorts(L_, shorts_, values, inverse());
    return replaced + factor_panels(L_, *panels_, values, inverse());
  }

  void solve(Out x) const override {
    require(values_ && length(x) == L_.n, "no factor of this size has been computed");
    solve_permuted(L_.order, x, [this](double* y) { solve_in_order(y); });
  }

 private:
  void prepare() {
    Nodes parent(L_.shorts, kNoNode);
    Vec costs;
    for (Node j = 0; j < L_.shorts; ++j) {
      if (L_.column_start[j] < L_.column_start[j + 1]) parent[j] = L_.row[L_.column_start[j]];
      costs.push_back(time_of_short(kFactorRates, L_, j));
    }
    shorts_ = cut_into_subtrees(parent, std::exchange(costs, {}));
    for (const Panel& panel : L_.panels) costs.push_back(time_of_panel(kFactorRates, panel));
    panels_.emplace(L_, std::move(costs));
    values_.reset(new double[L_.values + L_.n]);
  }

  double* inverse() const { return values_.get() + L_.values; }

  void solve_in_order(double* x) const {
    forward_shorts(L_, values_.get(), x);
    forward_border(L_, values_.get(), inverse(), x);
    solve_panels(L_, values_.get(), inverse(), x);
    backward_border(L_, values_.get(), x);
    backward_shorts(L_, values_.get(), inverse(), x);
  }

  const Layout L_;
  const double factor_cost_, solve_cost_;
  Subtrees shorts_;
  std::optional<PanelPlan> panels_;
  std::unique_ptr<double[]> values_;  // as laid out, and then 1 / D
};

}  // namespace
}  // namespace sparse_ldl

std::unique_ptr<SparseFactor> SparseFactor::analyse(const SparseRows& lower, double most_cost,
                                                    double most_entries, double uses) {
  using namespace sparse_ldl;
  const double n = static_cast<double>(lower.rows());
  most_entries = lesser(most_entries, kMostIndexed);
  if (auto bordered = lay_out_with_border(lower, most_entries)) {
    auto factor = std::make_unique<Factor>(std::move(*bordered));
    if (factor->factor_cost() <= most_cost) return factor;
  }
  // While counting, all work is priced at the lowest rate, so that nothing affordable is refused.
  const double spare = most_cost - kFactorRates.column * n;
  const double entry_rate = lesser(kFactorRates.short_entry, kFactorRates.panel_entry);
  auto elimination = choose_order(
      lower, {lesser(most_entries - n, spare / entry_rate), spare / kFactorRates.panel_product},
      uses);
  if (!elimination) return nullptr;
  if (auto band = band_factor(lower, *elimination, most_entries))
    return band->factor_cost() > most_cost ? nullptr : std::move(band);
  auto layout = lay_out(lower, std::move(*elimination), most_entries);
  if (!layout) return nullptr;
  auto factor = std::make_unique<Factor>(std::move(*layout));
  if (factor->factor_cost() > most_cost) return nullptr;
  return factor;
}

}  // namespace psplit
