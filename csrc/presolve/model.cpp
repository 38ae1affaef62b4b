#include "presolve/model.hpp"

namespace psplit::presolving {

std::array<double, 2> Model::at(const Line& line, In x) const {
  double value = line.offset, size = std::abs(value);
  for (const auto [j, a] : entries(line)) value += a * x[j], size += std::abs(a * x[j]);
  return {value, size};
}

double Model::proportion(const Line& first, const Line& second, Index skipped) const {
  if (first.size() != second.size()) return std::nan("");
  double m = std::nan("");
  for (Index k = 0; k < first.size(); ++k) {
    const Entry a = store[first.begin + k], b = store[second.begin + k];
    if (a.column != b.column) return std::nan("");
    if (a.column == skipped) continue;
    if (std::isnan(m)) m = b.value / a.value;
    if (!(std::abs(b.value - m * a.value) <= kRounding * std::abs(b.value))) return std::nan("");
  }
  return m;
}

SparseRows Model::by_columns(const std::vector<char>& wanted) const {
  SparseRows lists;
  for (Index j = 0; j < length(columns); ++j)
    lists.start.push_back(lists.start.back() + (wanted[j] ? columns[j].count : 0));
  lists.column.resize(lists.start.back()), lists.value.resize(lists.start.back());
  Indices next = lists.start;
  for (Index i = 0; i < length(rows) && !lists.value.empty(); ++i) {
    if (rows[i].state == Row::State::gone) continue;
    for (const auto [j, a] : entries(rows[i].line)) {
      if (wanted[j]) lists.column[next[j]] = i, lists.value[next[j]++] = a;
    }
  }
  return lists;
}

void Model::add_row(Index begin, double offset, Function f, Row::State state) {
  rows.push_back({{begin, length(store), offset}, f, state, std::abs(offset)});
  for (const Entry entry : entries(rows.back().line)) ++columns[entry.column].count;
}

void Model::remove_row(Index i) {
  for (const Entry entry : entries(rows[i].line)) --columns[entry.column].count;
  rows[i].state = Row::State::gone;
}

std::span<const Entry> Model::purge(Index i) {
  Line& line = rows[i].line;
  const std::span<Entry> all = entries(line);
  spare_.clear();
  for (Index kept = 0; const Entry entry : all)
    columns[entry.column].is_gone ? spare_.push_back(entry) : void(all[kept++] = entry);
  std::ranges::copy(spare_, all.last(spare_.size()).begin());
  line.end -= length(spare_);
  return all.last(spare_.size());
}

void Model::set_function(Index j, Function f) {
  columns[j].f = f, columns[j].domain = functions.extent(f, kPoints);
}

void Model::add_offset(Index i, double amount, double size) {
  Row& row = rows[i];
  double& offset = row.line.offset += amount;
  row.offset_size += size;
  for (const Vertex& vertex : functions.vertices(row.f)) {
    if (std::abs(offset - vertex.at[kPoints]) <= kRoundedRow * row.offset_size)
      offset = vertex.at[kPoints];
  }
}

void Model::add_cost(Index j, double amount) {
  Column& column = columns[j];
  column.cost += amount, column.cost_size += std::abs(amount);
  if (std::abs(column.cost) <= kRounding * column.cost_size) column.cost = 0;
}

std::vector<std::pair<Index, Index>> find_twins(std::span<const std::uint64_t> hashes) {
  std::vector<std::pair<Index, Index>> twins;
  const auto count = static_cast<std::size_t>(std::ranges::count_if(hashes, std::identity()));
  if (count < 2) return twins;
  Indices table(std::bit_ceil(2 * count), -1);
  const int unused_bits = 64 - std::countr_zero(table.size());
  for (Index item = 0; item < length(hashes); ++item) {
    if (hashes[item] == 0) continue;
    std::size_t slot = kOddMixer * (hashes[item] ^ hashes[item] >> 32) >> unused_bits;
    while (table[slot] >= 0 && hashes[table[slot]] != hashes[item])
      slot = (slot + 1) & (table.size() - 1);
    table[slot] < 0 ? void(table[slot] = item) : void(twins.emplace_back(table[slot], item));
  }
  return twins;
}

}  // namespace psplit::presolving
