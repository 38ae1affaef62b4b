#include "systems/cliques.hpp"

namespace psplit {
namespace {

constexpr double kCliqueEntryCost = 60;  // to add it up, place it, and refine with it

Index place_of_pair(Index a, Index b) {
  const auto [least, most] = std::minmax(a, b);
  return most * (most - 1) / 2 + least;
}

}  // namespace

Cliques::Cliques(SystemBlocks blocks, std::span<const Coupling> couplings, const Columns& columns,
                 Assembly& assembly) {
  SparseRows members;
  const auto add = [&](CongruenceGram gram, const Vec& F, double sign, const auto& unknown) {
    for (Index a = 0; a < length(gram.used()); ++a)
      members.add(unknown(gram.used()[a]), static_cast<double>(a));
    members.end_row();
    cliques_.push_back({std::move(gram), &F, sign});
  };
  Index unknowns = columns.count;
  for (Index i = 0; i < length(blocks); unknowns += blocks[i++].rows) {
    if (!blocks[i].W.congruence.empty())
      add({blocks, i, columns, assembly}, blocks[i].W.congruence, 1, std::identity());
  }
  for (const Coupling& coupling : couplings) {
    add({coupling.matrices, length(coupling.F)}, coupling.F, -1,
        [&](Index a) { return columns.count + coupling.rows[a]; });
  }
  if (!empty()) memberships_ = transposed(members, unknowns), latest_.assign(unknowns, -1);
}

double Cliques::price() const {
  double total = 0;
  for (const Clique& clique : cliques_) total += clique.gram.price();
  return total;
}

double Cliques::least_factor() const {
  double entries = 0;
  Index largest = 0;
  for (const Clique& clique : cliques_) {
    entries += square(static_cast<double>(clique.gram.used().size())) / 2;
    largest = std::max(largest, length(clique.gram.used()));
  }
  return kCliqueEntryCost * entries + cholesky_cost(largest);
}

void Cliques::start_linking() {
  for (Clique& clique : cliques_) {
    const Index size = length(clique.gram.used());
    clique.nodes.assign(size, -1), clique.places.resize(size * (size - 1) / 2);
  }
}

void Cliques::link(Index unknown, SparseRows& K) {
  if (!has(unknown)) return;
  const Index first = K.start.back();
  latest_.resize(std::max(length(latest_), K.rows()), -1);
  for (Index p = first; p < length(K.column); ++p) latest_[K.column[p]] = p;
  memberships_.along(unknown, [&](Index c, double own) {
    Clique& clique = cliques_[c];
    const auto a = static_cast<Index>(own);
    for (Index b = 0; b < length(clique.nodes); ++b) {
      const Index node = clique.nodes[b];
      if (node < 0) continue;
      Index& place = latest_[node];
      if (place < first || place >= length(K.column) || K.column[place] != node)
        place = length(K.column), K.add(node, 0);
      clique.places[place_of_pair(a, b)] = static_cast<std::uint32_t>(place);
    }
    clique.nodes[a] = K.rows();
  });
}

void Cliques::add_to(Out values_of_K, Out diagonal) const {
  for (const Clique& clique : cliques_) {
    clique.gram.form(*clique.F, [&](Index a, In line) {
      diagonal[clique.nodes[a]] += clique.sign * line[0];
      for (Index b = 1; b < length(line); ++b)
        values_of_K[clique.places[place_of_pair(a, a + b)]] += clique.sign * line[b];
    });
  }
}

}  // namespace psplit
