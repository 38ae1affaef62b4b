#include "problem/layout.hpp"

namespace psplit {
namespace {

using Outlines = std::span<const Outline>;

// Of a backtracked step, from one iteration's step to the next one's first trial.
constexpr double kStepGrowth = 1.1;

Indices those(const Indices& all, const auto& test) {
  Indices kept;
  std::ranges::copy_if(all, std::back_inserter(kept), test);
  return kept;
}

Indices joined(Indices first, const Indices& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

Indices at_most(Index count, Indices all) {
  all.resize(std::min(count, length(all)));
  return all;
}

Recipe jointly(Indices members) {
  using enum Recipe::Kind;
  return {members.empty() ? none : members.size() == 1 ? single : bounds_and_rows, members};
}

Recipe in_turn(Recipe first, Recipe second) {
  if (first.kind == Recipe::Kind::none) return second;
  if (second.kind == Recipe::Kind::none) return first;
  return {Recipe::Kind::chain, {}, {std::move(first), std::move(second)}};
}

// Takes terms on selections of x for as long as they do not overlap.
Recipe on_slices(Outlines terms, const Indices& candidates, Index n) {
  Recipe recipe;
  std::vector<char> taken;
  for (const Index i : candidates) {
    if (!terms[i].picked) continue;
    const Indices& picked = *terms[i].picked;
    taken.resize(n);
    Index count = 0;
    while (count < length(picked) && !std::exchange(taken[picked[count]], true)) ++count;
    if (count == length(picked)) {
      recipe.kind = Recipe::Kind::slices, recipe.terms.push_back(i);
    } else {
      while (count > 0) taken[picked[--count]] = false;
    }
  }
  return recipe;
}

// The last block's point is returned, and so has its features exactly.
Recipe last_prox(Outlines terms, const Indices& backward, Index n, bool fusing) {
  if (fusing) return fuse(terms, backward, n);
  const Indices direct = those(backward, [&](Index i) { return !terms[i].is_mapped; });
  const auto is_exact = [&](Index i) { return terms[i].role & (Role::kBox | Role::kL1); };
  return jointly(at_most(1, joined(those(direct, is_exact), direct)));
}

}  // namespace

Recipe fuse(Outlines terms, const Indices& candidates, Index n) {
  const Indices direct = those(candidates, [&](Index i) { return !terms[i].is_mapped; });
  const auto having = [&](int role, int lacking = 0) {
    return those(direct, [&](Index i) { return (terms[i].role & (role | lacking)) == role; });
  };
  const auto separable = [&](int quality) {
    return joined(having(Role::kBox | quality, Role::kRow),
                  at_most(1, having(Role::kL1 | quality)));
  };
  const Indices rows = joined(having(Role::kRow | Role::kBox), having(Role::kRow, Role::kBox));
  std::vector<Recipe> options{jointly(joined(separable(0), at_most(kFusedRows, rows)))};
  for (const Index i : at_most(1, having(Role::kGroups)))
    options.push_back(in_turn(jointly(separable(Role::kConic)), jointly({i})));
  for (const Index i : at_most(1, having(Role::kVariation)))
    options.push_back(in_turn(jointly({i}), jointly(separable(Role::kUniform))));
  options.push_back(jointly(at_most(1, joined(having(Role::kSet), direct))));
  options.push_back(on_slices(terms, candidates, n));
  return *std::ranges::max_element(options, {}, [&](const Recipe& recipe) {
    const Indices members = terms_of(recipe);
    return std::pair(members.size(), std::ranges::any_of(members, [&](Index i) {
                       return terms[i].role & Role::kSet;
                     }));
  });
}

Arrangement lay_out(Outlines terms, Index n, bool fusing, Apart kind) {
  Indices forward, backward;
  for (Index i = 0; i < length(terms); ++i)
    (terms[i].role & Role::kForward ? forward : backward).push_back(i);
  Arrangement result;
  std::vector<char> is_placed(terms.size());
  const auto is_left = [&](Index i) { return !is_placed[i]; };
  const auto place = [&](Recipe prox, Indices smooth = {}, Index carrier = -1) {
    for (const Index i : joined(terms_of(prox), smooth)) is_placed[i] = true;
    result.layout.push_back({.prox = std::move(prox),
                             .smooth = std::move(smooth),
                             .carrier = carrier,
                             .growth = kStepGrowth,
                             .backtrack = true});
  };

  const Indices apart = those(forward, [&](Index i) {
    return kind == Apart::mapped ? terms[i].is_mapped
                                 : kind == Apart::two_steps && terms[i].role & Role::kTwoSteps;
  });
  const bool is_split = kind == Apart::mapped || apart.size() < forward.size();
  for (const Index i : is_split ? apart : Indices()) place({}, {i});
  const Recipe last = last_prox(terms, backward, n, fusing);
  for_each_term(last, [&](Index i) { is_placed[i] = true; });
  const auto is_mapped = [&](Index i) {
    return terms[i].is_mapped || (fusing && terms[i].has_unfused);
  };
  const Indices rest = those(backward, is_left);
  result.unfused = those(rest, [&](Index i) { return fusing && terms[i].has_unfused; });
  if (fusing) {
    const Recipe second = fuse(terms, those(rest, std::not_fn(is_mapped)), n);
    if (terms_of(second).size() > 1) place(second);
  }
  for (const Index i : those(rest, is_left)) place(jointly({i}), {}, is_mapped(i) ? i : -1);
  place(last, those(forward, is_left));
  return result;
}

void lay_out(Problem& problem, bool fusing) {
  std::vector<Outline> outlines;
  for (const Term& term : problem.terms)
    outlines.push_back({term.role, term.map != nullptr, selection_of(term.map)});
  problem.layout =
      std::make_shared<Layout>(lay_out(outlines, problem.n, fusing, Apart::two_steps).layout);
}

}  // namespace psplit
