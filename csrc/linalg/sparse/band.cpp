// The leaves are the leading columns, which no other column updates; they are taken in vectors. In
// the band each column waits for the last, so what it needs from there is kept in registers.
#include "linalg/sparse/band.hpp"

#include <algorithm>
#include <numeric>

#include "kernels/interrupt.hpp"
#include "kernels/isa.hpp"
#include "kernels/scratch.hpp"
#include "kernels/vector.hpp"
#include "linalg/sparse/numeric.hpp"
#include "linalg/sparse/stretches.hpp"

namespace psplit::sparse_ldl {
namespace {

constexpr int kWidestBand = 8;
constexpr Index kLeastBandColumns = 256;  // below this there is no time to gain
constexpr Index kMostPadding = 3;         // places in the band for each entry of the factor there

// Times in units of 0.25 ns: of a column of the band, and of each number held.
constexpr double kFactorColumnCost = 40, kFactorValueCost = 12;
constexpr double kSolveColumnCost = 12, kSolveValueCost = 4;

template <int Width = 1, class Body>
void with_width(Index width, const Body& body) {
  if (width == Width) return vectorised([=](auto) { body(std::integral_constant<int, Width>{}); });
  if constexpr (Width < kWidestBand) with_width<Width + 1>(width, body);
}

// `inverse` comes with what the leaves add to each pivot, and `summed` with the sizes of that.
template <int Width>
Index factor_band(Index n, const double* diagonal, const double* summed, double* band,
                  double* inverse) {
  double change[Width + 1][Width + 1] = {};  // to the next columns, each from its diagonal down
  double sizes[Width + 1] = {};
  Index replaced = 0;
  for (Index k = 0; k < n; ++k, band += Width) {
    const double scale = inverse[k] =
        1 / safe_pivot(diagonal[k], inverse[k] + change[0][0], summed[k] + sizes[0], replaced);
    double column[Width];
#pragma GCC unroll 8
    for (int a = 0; a < Width; ++a) column[a] = band[a] + change[0][a + 1];
#pragma GCC unroll 8
    for (int a = 0; a < Width; ++a) {
      const double entry = band[a] = column[a] * scale;
      sizes[a] = sizes[a + 1] + std::abs(entry * column[a]);
#pragma GCC unroll 8
      for (int b = 0; a + b < Width; ++b) change[a][b] = change[a + 1][b] - entry * column[a + b];
    }
  }
  return replaced;
}

template <int Width>
void solve_band(Index n, const double* band, const double* inverse, double* x) {
  double next[Width];
#pragma GCC unroll 8
  for (int a = 0; a < Width; ++a) next[a] = x[a];
  for (Index k = 0; k < n; ++k) {
    const double known = next[0], entering = k + Width < n ? x[k + Width] : 0;
    x[k] = known * inverse[k];
#pragma GCC unroll 8
    for (int a = 0; a < Width; ++a)
      next[a] = (a + 1 < Width ? next[a + 1] : entering) - band[k * Width + a] * known;
  }
  double below[Width] = {};
  for (Index k = n - 1; k >= 0; --k) {
    double rest = x[k];
#pragma GCC unroll 8
    for (int a = Width - 1; a >= 0; --a) {
      rest -= band[k * Width + a] * below[a];
      below[a] = a > 0 ? below[a - 1] : rest;
    }
    x[k] = rest;
  }
}

// A stretch of leaves, whose entries are stored one diagonal after another.
struct Leaves {
  Index first, size, entries;
  Nodes rows;  // of the first leaf, ascending
};

// One array holds the diagonal, the entries of the leaves, the band by columns, and 1 / D.
struct BandLayout {
  Index n = 0, leaves = 0, width = 1;
  Index band = 0, inverse = 0;  // where they start
  std::vector<Leaves> stretches;
  Nodes order;
  Offsets slot;
};

class BandFactor final : public SparseFactor {
 public:
  explicit BandFactor(BandLayout layout) : L_(std::move(layout)) {}

  double factor_cost() const override { return cost(kFactorColumnCost, kFactorValueCost); }
  double solve_cost() const override { return cost(kSolveColumnCost, kSolveValueCost); }

  Index factor(In matrix) override {
    require(matrix.size() == L_.slot.size(), "the values do not follow the analysed pattern");
    if (!values_) values_.reset(new double[L_.inverse + L_.n]);
    double *values = values_.get(), *band = values + L_.band, *inverse = values + L_.inverse;
    const Index n = L_.n, leaves = L_.leaves;
    const Scratch summed(n - leaves);
    fill(summed, 0);
    std::fill(band, inverse, 0.0);
    std::fill(inverse + leaves, inverse + n, 0.0);
    for (Index k = 0; k < length(matrix); ++k) values[L_.slot[k]] = matrix[k];
    poll_interrupt();
    Index replaced = 0;
    vectorised([&](auto) {
      for (const Leaves& stretch : L_.stretches) replaced += eliminate(stretch, summed.data());
    });
    poll_interrupt();
    with_width(L_.width, [&](auto width) {
      replaced +=
          factor_band<width()>(n - leaves, values + leaves, summed.data(), band, inverse + leaves);
    });
    return replaced;
  }

  void solve(Out x) const override {
    require(values_ && length(x) == L_.n, "no factor of this size has been computed");
    solve_permuted(L_.order, x, [this](double* y) { solve_in_order(y); });
  }

 private:
  double cost(double column, double value) const {
    return column * static_cast<double>(L_.n - L_.leaves) + value * static_cast<double>(L_.inverse);
  }

  Index eliminate(const Leaves& stretch, double* summed) {
    double *values = values_.get(), *inverse = values + L_.inverse;
    double* scale = inverse + stretch.first;
    const double* diagonal = values + stretch.first;
    const Index size = stretch.size, width = L_.width;
    Index replaced = 0;
    for (Index i = 0; i < size; ++i) scale[i] = safe_pivot(diagonal[i], 0, 0, replaced);
    for (Index i = 0; i < size; ++i) scale[i] = 1 / scale[i];
    for (Index a = 0; a < length(stretch.rows); ++a) {
      const Index row = stretch.rows[a], column = row - L_.leaves;
      double* entry = values + stretch.entries + a * size;
      PSPLIT_INDEPENDENT
      for (Index i = 0; i < size; ++i) {
        const double scaled = entry[i] * scale[i], term = scaled * entry[i];
        entry[i] = scaled;
        inverse[row + i] -= term;
        summed[column + i] += std::abs(term);
      }
      for (Index b = a + 1; b < length(stretch.rows); ++b) {
        double* target = values + L_.band + column * width + (stretch.rows[b] - row - 1);
        const double* other = entry + (b - a) * size;
        for (Index i = 0; i < size; ++i) target[i * width] -= entry[i] * other[i];
      }
    }
    return replaced;
  }

  void solve_in_order(double* x) const {
    const double *values = values_.get(), *inverse = values + L_.inverse;
    vectorised([=, this](auto) {
      for (const Leaves& stretch : L_.stretches) {
        const double *entry = values + stretch.entries, *own = x + stretch.first;
        for (const Index row : stretch.rows) {
          PSPLIT_INDEPENDENT
          for (Index i = 0; i < stretch.size; ++i) x[row + i] -= entry[i] * own[i];
          entry += stretch.size;
        }
      }
    });
    with_width(L_.width, [=, this](auto width) {
      solve_band<width()>(L_.n - L_.leaves, values + L_.band, inverse + L_.leaves, x + L_.leaves);
    });
    vectorised([=, this](auto) {
      for (const Leaves& stretch : L_.stretches) {
        const double* entry = values + stretch.entries;
        double* own = x + stretch.first;
        for (Index i = 0; i < stretch.size; ++i) own[i] *= inverse[stretch.first + i];
        for (const Index row : stretch.rows) {
          PSPLIT_INDEPENDENT
          for (Index i = 0; i < stretch.size; ++i) own[i] -= entry[i] * x[row + i];
          entry += stretch.size;
        }
      }
    });
  }

  const BandLayout L_;
  std::unique_ptr<double[]> values_;
};

// A leaf joins all of its rows to the first of them, which is its parent.
Index band_width(const Elimination& elimination, Index leaves) {
  const auto& [A, tree] = elimination;
  Index width = 1;
  for (Node k = 0; k < A.size() && width <= kWidestBand; ++k) {
    for (Offset p = A.start[k]; p < A.start[k + 1]; ++p) {
      const Node j = A.column[p];
      width = std::max<Index>(width, k - (j < leaves ? tree.parent[j] : j));
    }
  }
  return width;
}

// Takes the leaves by columns. False if they are too irregular to lie on diagonals.
bool place_leaves(BandLayout& L, const Elimination& elimination) {
  const auto& [A, tree] = elimination;
  Offsets start(L.leaves + 1);
  std::partial_sum(tree.count.begin(), tree.count.begin() + L.leaves, start.begin());
  const Offset entries = start[L.leaves] = start[L.leaves - 1];
  Nodes row(entries);
  Offsets source(entries);
  for (Node k = A.size() - 1; k >= L.leaves; --k) {
    for (Offset p = A.start[k]; p < A.start[k + 1]; ++p) {
      if (A.column[p] >= L.leaves) continue;
      const Offset at = --start[A.column[p]];
      row[at] = k, source[at] = A.source[p];
    }
  }
  auto stretches = find_stretches(L.leaves, start.data(), row.data());
  if (stretches.empty() && L.leaves * kLeastMeanStretch > L.n) return false;
  if (stretches.empty()) {
    for (Index j = 0; j < L.leaves; ++j) stretches.push_back({j, 1});
  }
  for (const Stretch& stretch : stretches) {
    const Index first = stretch.first, size = stretch.size;
    const Index begin = start[first], count = start[first + 1] - begin;
    L.stretches.push_back(
        {first, size, L.n + begin, Nodes(row.begin() + begin, row.begin() + begin + count)});
    for (Index i = 0; i < size; ++i) {
      for (Index a = 0; a < count; ++a)
        L.slot[source[begin + i * count + a]] = static_cast<Offset>(L.n + begin + a * size + i);
    }
  }
  return true;
}

}  // namespace

std::unique_ptr<SparseFactor> band_factor(const SparseRows& lower, const Elimination& elimination,
                                          double most_values) {
  const auto& [A, tree] = elimination;
  BandLayout L;
  L.n = A.size();
  while (L.leaves < L.n && A.start[L.leaves + 1] == 0) ++L.leaves;
  if (L.n - L.leaves < kLeastBandColumns) return nullptr;
  L.width = band_width(elimination, L.leaves);
  const Index of_leaves = std::reduce(tree.count.begin(), tree.count.begin() + L.leaves, Index{0});
  const Index places = (L.n - L.leaves) * L.width;
  L.band = L.n + of_leaves;
  L.inverse = L.band + places;
  if (L.width > kWidestBand || places > kMostPadding * (tree.entries - of_leaves) ||
      static_cast<double>(L.inverse) > most_values) {
    return nullptr;
  }
  L.slot.resize(lower.start.back());
  if (!place_leaves(L, elimination)) return nullptr;
  L.order = A.order;
  for (Node k = 0; k < L.n; ++k) {
    L.slot[lower.start[(L.order.empty() ? k : L.order[k]) + 1] - 1] = k;
    for (Offset p = A.start[k]; p < A.start[k + 1]; ++p) {
      const Index j = A.column[p];
      if (j >= L.leaves)
        L.slot[A.source[p]] = static_cast<Offset>(L.band + (j - L.leaves) * L.width + (k - j - 1));
    }
  }
  return std::make_unique<BandFactor>(std::move(L));
}

}  // namespace psplit::sparse_ldl
