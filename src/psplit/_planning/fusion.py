"""Which pieces have a cheap joint prox."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psplit._terms.pieces import Piece, Role


class Recipe(NamedTuple):
    """How a block's prox is made; `csrc/problem/problem.hpp` describes the kinds."""

    kind: str = "none"
    terms: tuple[int, ...] = ()
    parts: tuple[Recipe, ...] = ()

    def members(self) -> list[int]:
        return [*self.terms, *(i for part in self.parts for i in part.members())]


def single(index: int) -> Recipe:
    return Recipe("single", (index,))


def _bounds_and_rows(members: Sequence[int]) -> Recipe:
    return Recipe(("none", "single", "bounds_and_rows")[min(len(members), 2)], tuple(members))


def _chain(first: Recipe, second: Recipe) -> Recipe:
    if "none" in (first.kind, second.kind):
        return second if first.kind == "none" else first
    return Recipe("chain", (), (first, second))


def _slices(pieces: Sequence[Piece], candidates: Sequence[int], n: int) -> Recipe:
    """Take pieces on selections of x for as long as they do not overlap."""
    taken, members = np.zeros(n, dtype=bool), []
    for i in candidates:
        G = pieces[i].map
        at = None if G is None else G._picked
        if at is not None and not taken[at].any() and np.unique(at).size == at.size:
            taken[at] = True
            members.append(i)
    return Recipe("slices", tuple(members)) if members else Recipe()


def fuse(pieces: Sequence[Piece], candidates: Sequence[int], n: int) -> Recipe:
    """Return the recipe that covers the most candidates; in a tie, the one with constraints."""
    direct = [i for i in candidates if pieces[i].map is None]

    def having(role: int, lacking: int = 0) -> list[int]:
        return [i for i in direct if pieces[i].role & (role | lacking) == role]

    def separable(quality: int) -> list[int]:
        return having(Role.BOX | quality, lacking=Role.ROW) + having(Role.L1 | quality)[:1]

    rows = (having(Role.ROW | Role.BOX) + having(Role.ROW, lacking=Role.BOX))[:2]
    options = [_bounds_and_rows(separable(0) + rows)]
    options += [
        _chain(_bounds_and_rows(separable(Role.CONIC)), single(i)) for i in having(Role.GROUPS)[:1]
    ]
    options += [
        _chain(single(i), _bounds_and_rows(separable(Role.UNIFORM)))
        for i in having(Role.VARIATION)[:1]
    ]
    options += [single(i) for i in (having(Role.SET) + direct)[:1]]
    if len(direct) < len(candidates):
        options.append(_slices(pieces, candidates, n))

    def merit(recipe: Recipe) -> tuple[int, bool]:
        members = recipe.members()
        return len(members), any(pieces[i].role & Role.SET for i in members)

    return max(options, key=merit)
