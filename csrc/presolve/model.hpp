// A problem as presolve rewrites it: a cost and a function for each column, a function for each
// row, and the terms that it only carries along.
#pragma once

#include <bit>

#include "presolve/functions.hpp"
#include "problem/problem.hpp"

namespace psplit::presolving {

inline constexpr double kRoundedRow = 1e-13;  // of the sizes of its parts, by which a row may miss

struct Entry {
  Index column;
  double value;
};

// An affine function of x, with its entries in the order of their columns. An entry that a row
// loses is moved behind its end, so an older line of that row still holds all that it held.
struct Line {
  Index begin, end;
  double offset = 0;

  Index size() const { return end - begin; }
};

struct Row {
  enum class State { open, held, gone };  // a held row has no function: it is part of a holder

  Line line;
  Function f;
  State state = State::open;
  double offset_size = 0;  // of what has been added up in the offset

  bool is_open() const { return state == State::open; }
};

struct Column {
  Function f;
  Interval domain;
  double cost = 0, cost_size = 0;
  Index count = 0;         // of the rows that it is in
  bool is_locked = false;  // a term that was not read depends on it
  bool is_gone = false;

  bool is_movable() const { return !is_locked && !is_gone; }
};

// A term that is no sum over its rows, or whose function presolve cannot rewrite.
struct Holder {
  OperatorPtr op;
  int role;
  Indices rows;
  OperatorPtr on_all;  // the same as a function of all the columns, if it was given so
  Indices support;     // the column of each row in that
};

// The columns from `first` on are a matrix times the columns that are picked.
struct Image {
  MapPtr matrix;
  Indices picked;
  Index first;
};

// At a solution, cost + columns + (the entries)' rows = 0 in each column that is not locked.
struct ModelDuals {
  Vec rows, columns;
};

class Model {
 public:
  explicit Model(Index n) : columns(n) {}

  std::span<Entry> entries(const Line& line) {
    return {store.data() + line.begin, size_t(line.size())};
  }
  std::span<const Entry> entries(const Line& line) const {
    return {store.data() + line.begin, size_t(line.size())};
  }
  // The value of a line, and the sum of the sizes of its parts.
  std::array<double, 2> at(const Line& line, In x) const;
  // The m for which second = m first, in all but the column `skipped`, or NaN.
  double proportion(const Line& first, const Line& second, Index skipped = -1) const;
  // The rows and entries of the columns that are wanted.
  SparseRows by_columns(const std::vector<char>& wanted) const;

  Index variables() const { return images.empty() ? length(columns) : images[0].first; }

  // Makes a row of the entries that have been stored from `begin` on.
  void add_row(Index begin, double offset, Function f, Row::State state);
  void remove_row(Index i);
  // Takes out of a row the entries whose columns are gone, and returns them.
  std::span<const Entry> purge(Index i);
  void set_function(Index j, Function f);
  // An offset that is a kink or a bound of its row but for rounding is made exactly that.
  void add_offset(Index i, double amount, double size);
  // A cost that cancels to rounding is zero.
  void add_cost(Index j, double amount);

  Functions functions;
  std::vector<Entry> store;
  std::vector<Row> rows;
  std::vector<Column> columns;
  std::vector<Holder> holders;
  std::vector<Image> images;  // whose columns come after those of x
  std::vector<Term> unread;
  double constant = 0;

 private:
  std::vector<Entry> spare_;
};

inline constexpr std::uint64_t kOddMixer = 0x9e3779b97f4a7c15;  // 2^64 over the golden ratio

// For finding lines that are multiples of each other: what is mixed in is scaled by a first entry,
// and rounded.
inline std::uint64_t mixed(std::uint64_t hash, Index place, double scaled) {
  const std::uint64_t bits = std::bit_cast<std::uint32_t>(static_cast<float>(scaled));
  return (std::rotl(hash, 23) ^ (static_cast<std::uint64_t>(place) << 32) ^ bits) * kOddMixer;
}

// Pairs of items with the same hash, of which the first is the earliest. A zero is no hash.
std::vector<std::pair<Index, Index>> find_twins(std::span<const std::uint64_t> hashes);

}  // namespace psplit::presolving
