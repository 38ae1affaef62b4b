#include "kernels/sparse.hpp"

#include <numeric>

#include "kernels/shard_sums.hpp"

namespace psplit {
namespace {

constexpr Index kSparseGrain = 1 << 13;  // entries per shard

// Entries of a column per shard, lest shards share cache lines.
constexpr Index kTransposedRun = 16;

// Rows that hold an equal share of the entries.
Range balanced_shard(const Sparse& M, Index count, Index index) {
  const auto edge = [&](Index k) -> Index {
    if (k == count) return M.rows;
    return std::ranges::lower_bound(M.start, M.entries() / count * k) - M.start.begin();
  };
  return {edge(index), edge(index + 1)};
}

// Each shard fills a vector of its own, so it needs more entries than that is long.
Index scatter_shards(const Sparse& M) {
  return shard_count(M.entries(), std::max(kSparseGrain, 2 * M.cols));
}

constexpr Index kGatherPrice = 4;  // of an entry that is looked up, in entries that are scattered

template <class Body>
void visit_entries(const Sparse& M, Entries entries, const Body& body) {
  M.visit([&](const auto* values, const auto* columns) {
    const auto ahead = [=](Index k) { prefetch_ahead(values + k), prefetch_ahead(columns + k); };
    if (entries == Entries::squared)
      return body([=](Index k) { return square(values[k]); }, columns, ahead);
    body([=](Index k) { return double{values[k]}; }, columns, ahead);
  });
}

}  // namespace

void check_structure(const Sparse& M) {
  require(length(M.start) == M.rows + 1 && M.start[0] == 0 && std::ranges::is_sorted(M.start),
          "the sparse matrix has a broken indptr");
  std::visit(
      [&](const auto& columns) {
        require(M.entries() <= length(columns), "the sparse matrix has a broken indptr");
        bool inside = true;
        for (Index k = 0; k < M.entries(); ++k) inside &= columns[k] >= 0 && columns[k] < M.cols;
        require(inside, "the sparse matrix has an index out of range");
      },
      M.column);
}

bool has_sorted_lines(const Sparse& M) {
  bool sorted = true;
  M.visit([&](const auto*, const auto* columns) {
    for (Index i = 0; i < M.rows && sorted; ++i) {
      for (Index k = M.start[i] + 1; k < M.start[i + 1]; ++k) sorted &= columns[k - 1] < columns[k];
    }
  });
  return sorted;
}

bool is_canonical(const Sparse& M) {
  bool zeros = false;
  M.visit([&](const auto* values, const auto*) {
    for (Index k = 0; k < M.entries(); ++k) zeros |= values[k] == 0;
  });
  return !zeros && has_sorted_lines(M);
}

Sparse transposed(const Sparse& M, Vec& values) {
  values.resize(M.entries());
  Sparse T{values.data(), false, M.cols, M.rows, Indices(M.cols + 1), {}};
  if (M.rows > INT32_MAX) T.column = Indices();
  // Each shard of rows counts its entries in each column, and then knows where its own go.
  const Index shards = shard_count(M.entries(), std::max(kSparseGrain, kTransposedRun * M.cols));
  std::vector<Indices> next(shards, Indices(M.cols));
  M.visit([&](const auto* given, const auto* columns) {
    run_tasks(shards, [&](Index s) {
      const Range range = balanced_shard(M, shards, s);
      for (Index k = M.start[range.begin]; k < M.start[range.end]; ++k) ++next[s][columns[k]];
    });
    for (Index j = 0, total = 0; j < M.cols; T.start[++j] = total) {
      for (Indices& own : next) total += std::exchange(own[j], total);
    }
    const auto place = [&]<class Integer>(std::vector<Integer>& rows) {
      rows.resize(M.entries());
      run_tasks(shards, [&](Index s) {
        const Range range = balanced_shard(M, shards, s);
        for (Index i = range.begin; i < range.end; ++i) {
          for (Index k = M.start[i]; k < M.start[i + 1]; ++k) {
            const Index slot = next[s][columns[k]]++;
            rows[slot] = static_cast<Integer>(i), values[slot] = given[k];
          }
        }
      });
    };
    std::visit(place, T.column);
  });
  return T;
}

void multiply(const Sparse& M, In x, Out y, Entries entries) {
  const Index shards = shard_count(M.entries(), kSparseGrain);
  visit_entries(M, entries, [&](auto value, const auto* columns, auto ahead) {
    run_tasks(shards, [&](Index s) {
      const Range range = balanced_shard(M, shards, s);
      for (Index i = range.begin; i < range.end; ++i) {
        const auto term = [&](Index k) { return value(k) * x[columns[k]]; };
        const Index end = M.start[i + 1];
        Index k = M.start[i];
        double sum = 0;
        // In fours, so that the additions need not wait for each other.
        for (; k + 4 <= end; k += 4) {
          ahead(k);
          sum += (term(k) + term(k + 1)) + (term(k + 2) + term(k + 3));
        }
        for (; k < end; ++k) sum += term(k);
        y[i] = sum;
      }
    });
  });
}

void multiply_transposed(const Sparse& M, In x, Out y, Entries entries) {
  const Index shards = scatter_shards(M);
  visit_entries(M, entries, [&](auto value, const auto* columns, auto ahead) {
    sum_shards(shards, M.entries(), y, [&](Index s, Out partial) {
      const Range range = balanced_shard(M, shards, s);
      for (Index i = range.begin; i < range.end; ++i) {
        const double factor = x[i];
        if (factor == 0) continue;
        const auto add = [&](Index k) { partial[columns[k]] += value(k) * factor; };
        const Index end = M.start[i + 1];
        Index k = M.start[i];
        for (; k + 4 <= end; k += 4) ahead(k), add(k), add(k + 1), add(k + 2), add(k + 3);
        for (; k < end; ++k) add(k);
      }
    });
  });
}

ColumnIndex::ColumnIndex(const Sparse& M) {
  Vec places(M.entries());
  std::iota(places.begin(), places.end(), 0.0);
  Sparse numbered = M;
  numbered.values = places.data(), numbered.single = false;
  columns_ = transposed(numbered, places_);
}

bool ColumnIndex::is_worthwhile(const Sparse& M) {
  return std::min<Index>(Team::size(), shard_count(M.entries(), kSparseGrain)) >=
         kGatherPrice * scatter_shards(M);
}

// The rows of each scattering shard are summed apart, as they are there.
void ColumnIndex::multiply_transposed(const Sparse& M, In x, Out y, Entries entries) const {
  const Index parts = scatter_shards(M), shards = shard_count(M.entries(), kSparseGrain);
  Index ends[kMaxShards];
  for (Index s = 0; s < parts; ++s) ends[s] = balanced_shard(M, parts, s).end;
  visit_entries(M, entries, [&](auto value, const auto*, auto) {
    const auto gather = [&](const auto& rows) {
      run_tasks(shards, [&](Index s) {
        const Range range = balanced_shard(columns_, shards, s);
        for (Index j = range.begin; j < range.end; ++j) {
          double total = 0;
          for (Index k = columns_.start[j], end = columns_.start[j + 1], part = 0; k < end;
               ++part) {
            double partial = 0;
            for (; k < end && rows[k] < ends[part]; ++k) {
              if (x[rows[k]] != 0) partial += value(static_cast<Index>(places_[k])) * x[rows[k]];
            }
            total += partial;
          }
          y[j] = total;
        }
      });
    };
    std::visit(gather, columns_.column);
  });
}

SparseRows transposed(const SparseRows& M, Index cols) {
  SparseRows T{Indices(cols + 1), Indices(M.column.size()), Vec(M.value.size())};
  for (const Index j : M.column) ++T.start[j + 1];
  std::partial_sum(T.start.begin(), T.start.end(), T.start.begin());
  Indices next(T.start);
  for (Index i = 0; i < M.rows(); ++i) {
    for (Index k = M.start[i]; k < M.start[i + 1]; ++k) {
      const Index slot = next[M.column[k]]++;
      T.column[slot] = i;
      T.value[slot] = M.value[k];
    }
  }
  return T;
}

SparseRows product_of(const SparseRows& A, const SparseRows& B, Index cols) {
  const Index shards = shard_count(length(A.value), std::max(kSparseGrain, cols));
  std::vector<SparseRows> parts(shards);
  run_tasks(shards, [&](Index s) {
    // A bit for each column, and one for each word of those, give the row back in order.
    const Scratch sums(cols);
    std::vector<std::uint64_t> words(cols / 64 + 1), pages(cols / 4096 + 1);
    const auto take_bits = [](std::uint64_t& word, Index at, const auto& body) {
      for (; word != 0; word &= word - 1) body(64 * at + std::countr_zero(word));
    };
    std::ranges::fill(sums, 0.0);
    SparseRows part;
    const Range range = shard(A.rows(), shards, s);
    for (Index i = range.begin; i < range.end; ++i) {
      A.along(i, [&](Index k, double factor) {
        B.along(k, [&](Index j, double entry) {
          sums[j] += factor * entry;
          words[j >> 6] |= 1ULL << (j & 63), pages[j >> 12] |= 1ULL << (j >> 6 & 63);
        });
      });
      for (Index page = 0; page < length(pages); ++page) {
        take_bits(pages[page], page, [&](Index word) {
          take_bits(words[word], word, [&](Index j) {
            if (const double entry = std::exchange(sums[j], 0); entry != 0) part.add(j, entry);
          });
        });
      }
      part.end_row();
    }
    parts[s] = std::move(part);
  });
  return stacked(parts);
}

SparseRows stacked(std::span<const SparseRows> parts) {
  Index entries = 0;
  for (const SparseRows& part : parts) entries += length(part.value);
  SparseRows whole;
  whole.column.reserve(entries);
  whole.value.reserve(entries);
  for (const SparseRows& part : parts) {
    for (Index i = 1; i <= part.rows(); ++i)
      whole.start.push_back(length(whole.value) + part.start[i]);
    whole.column.insert(whole.column.end(), part.column.begin(), part.column.end());
    whole.value.insert(whole.value.end(), part.value.begin(), part.value.end());
  }
  return whole;
}

SparseRows canonical(const SparseRows& M, Index cols) {
  const SparseRows sorted = transposed(transposed(M, cols), M.rows());
  SparseRows merged;
  merged.column.reserve(M.column.size());
  merged.value.reserve(M.value.size());
  for (Index i = 0; i < sorted.rows(); ++i) {
    for (Index k = sorted.start[i]; k < sorted.start[i + 1];) {
      const Index j = sorted.column[k];
      double sum = 0;
      for (; k < sorted.start[i + 1] && sorted.column[k] == j; ++k) sum += sorted.value[k];
      if (sum != 0) merged.add(j, sum);
    }
    merged.end_row();
  }
  return merged;
}

}  // namespace psplit
