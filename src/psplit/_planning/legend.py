"""Reading a C++ outcome in the user's terms: their names, and their duals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from psplit import _core
from psplit._inputs.arrays import Vector
from psplit._planning.layout import BlockSpec
from psplit._terms.pieces import Piece
from psplit._terms.term import Term


class Form:
    """What problems with the same kinds of term share: the layout, and the words for it."""

    def __init__(
        self,
        terms: Sequence[Term],
        expansions: Sequence[tuple[Piece, ...]],
        blocks: list[BlockSpec],
        unfused: Sequence[int] = (),
    ) -> None:
        self.names = [term._name for term in terms]
        self.owners = [k for k, pieces in enumerate(expansions) for _ in pieces]
        self.layout = _core.Layout(blocks)
        self.unfused = unfused
        self.last_legend: Legend | None = None  # which the next problem can often share
        self.blocks = [(b.prox.members(), b.smooth, b.carrier >= 0 or bool(b.map)) for b in blocks]

    def name(self, pieces: Sequence[int], joiner: str = " and ") -> str:
        owners = sorted({self.owners[i] for i in pieces})
        names = [f"{self.names[k]} (term {k})" for k in owners[:8]]
        return joiner.join(names + [f"{len(owners) - 8} more"] * (len(owners) > 8))

    def describe(self) -> str:
        lines = []
        for index, (backward, forward, mapped) in enumerate(self.blocks):
            steps = [f"forward step on {self.name(forward, ' + ')}"] if forward else []
            if backward:
                steps.append(
                    f"{'fused ' * (len(backward) > 1)}prox of {self.name(backward, ' + ')}"
                )
            lines.append(f"block {index}{', behind a map' * mapped}: {'; '.join(steps) or 'empty'}")
        return "\n".join(lines)


class Legend(NamedTuple):
    """How to read a C++ outcome in the user's terms. It keeps no large matrix alive."""

    form: Form
    n: int
    dual_sizes: tuple[int, ...]
    conversions: tuple[Callable[[Vector], Vector] | None, ...]

    def duals(self, by_piece: list[Vector]) -> list[Vector]:
        duals = [np.zeros(size) for size in self.dual_sizes]
        for owner, convert, y in zip(self.form.owners, self.conversions, by_piece, strict=False):
            duals[owner] += (
                convert(y) if convert and np.isfinite(y).all() else np.nan if convert else y
            )
        return duals
