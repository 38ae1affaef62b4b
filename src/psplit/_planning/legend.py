"""Reading a C++ outcome in the user's terms: their names, and their duals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from psplit import _core
from psplit._inputs.arrays import Vector
from psplit._inputs.each import PerProblem
from psplit._planning.captions import Caption
from psplit._planning.merging import Conversion, Merged
from psplit._terms.pieces import Piece
from psplit._terms.term import Term

MOST_NAMED = 8
_LEAST_BLAME = 1e-4  # of the largest dual in a term, from which a row counts as at odds


def listed_rows(named: Any, count: int) -> str:
    more = f" and {count - len(named)} more" * (count > len(named))
    return f"row{'s' * (count > 1)} {', '.join(map(repr, named.tolist()))}{more}"


def name_rows(where: str, rows: Any, dual: Vector) -> str:
    """Return a clause that names the rows on which a certificate rests, if there are any."""
    sizes = np.abs(dual)
    count = int(np.count_nonzero(sizes > _LEAST_BLAME * sizes.max(initial=0)))
    named = np.argsort(-sizes)[: min(count, MOST_NAMED)]
    named = np.sort(rows[named]) if isinstance(rows, np.ndarray) else rows[np.sort(named)]
    return f"; in {where}, {listed_rows(named, count)}" * (count > 0)


class Form:
    """What problems with the same kinds of term share: the layout, and the words for it."""

    def __init__(
        self,
        terms: Sequence[Term],
        expansions: Sequence[tuple[Piece, ...]],
        layout: _core.Layout,
        unfused: Sequence[int] = (),
        merges: Sequence[Merged] = (),
    ) -> None:
        self.names = [term._name for term in terms]
        self.named = {k for k, term in enumerate(terms) if term._given_name is not None}
        self.owners = [k for k, pieces in enumerate(expansions) for _ in pieces]
        self.merges = dict(enumerate(merges, len(self.owners)))  # by piece: they come last
        self.layout = layout
        self.unfused = unfused
        self.last_legend: Legend | None = None  # which the next problem can often share
        self.blocks = layout.blocks()

    def name(self, pieces: Sequence[int], joiner: str = " and ") -> str:
        owners = sorted({self.owners[i] for i in pieces if i not in self.merges})
        merges = [self._name_merged(self.merges[i]) for i in pieces if i in self.merges]
        return joiner.join(self._name_terms(owners) + merges)

    def blame(self, pieces: Sequence[int], duals: Sequence[Vector]) -> str:
        """Name the pieces that no point satisfies.

        The proof is about a whole merged term, so its other terms are counted too: the duals only
        suggest which are at odds.
        """
        owners = {self.owners[i] for i in pieces if i not in self.merges}
        others: set[int] = set()
        for i in self.merges.keys() & pieces:
            suspects = self.merges[i].suspects(duals[i]) if i < len(duals) else []
            if not suspects:
                return self.name(pieces)
            owners.update(suspects)
            others.update(self.merges[i].owners)
        rest = len(others - owners)
        tail = f", with the {rest} other merged term{'s' * (rest > 1)}" if rest else ""
        return " and ".join(self._name_terms(sorted(owners))) + tail

    def _name_terms(self, owners: Sequence[int]) -> list[str]:
        every = (
            self.names[k] if k in self.named else f"{self.names[k]} (term {k})" for k in owners
        )
        names = list(dict.fromkeys(every))
        return names[:MOST_NAMED] + [f"{len(names) - MOST_NAMED} more"] * (len(names) > MOST_NAMED)

    def _name_merged(self, merged: Merged) -> str:
        owners = sorted(set(merged.owners))
        first, last = owners[0], owners[-1]
        if first == last:
            return f"{len(merged.owners)} merged parts of {self.names[first]} (term {first})"
        kinds = list(dict.fromkeys(self.names[k] for k in owners))
        shown = ", ".join(kinds[:3] + ["..."] * (len(kinds) > 3))
        among = "among " * (len(owners) <= last - first)
        return f"{len(owners)} merged {shown} ({among}terms {first} to {last})"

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
    conversions: tuple[Conversion, ...]
    captions: dict[int, Caption]

    def explain(self, reason: str, pieces: Sequence[int]) -> str:
        """Put the names of some pieces into the reason for a breakdown."""
        return reason.replace("{}", self.form.name(pieces))

    def blame(
        self, reason: str, pieces: Sequence[int], by_piece: list[Vector], duals: list[Vector]
    ) -> str:
        """The same for pieces that no point satisfies, with the rows on which the proof rests."""
        form = self.form
        text = reason.replace("{}", form.blame(pieces, by_piece))
        owners = sorted({form.owners[i] for i in pieces if i not in form.merges})
        for k in owners[:MOST_NAMED]:
            plain = Caption(None, form.names[k].startswith("Box"), None, None)
            name, has_rows, labels, _ = self.captions.get(k, plain)
            if has_rows and (labels is not None or duals[k].size > 1):
                rows = np.arange(duals[k].size) if labels is None else labels
                text += name_rows(name or f"term {k}", rows, duals[k])
        return text

    def _shares(self, by_piece: Sequence[Vector]) -> list[tuple[int, Conversion, Vector]]:
        shares = list(zip(self.form.owners, self.conversions, by_piece, strict=False))
        for i, merged in self.form.merges.items():
            shares += merged.split(by_piece[i]) if i < len(by_piece) else ()
        return shares

    def duals(self, by_piece: list[Vector]) -> list[Vector]:
        duals = [np.zeros(size) for size in self.dual_sizes]
        for owner, convert, y in self._shares(by_piece):
            duals[owner] += (
                convert(y) if convert and np.isfinite(y).all() else np.nan if convert else y
            )
        return duals

    def duals_of_each(self, by_piece: list[Vector], count: int) -> list[Vector]:
        """Return the same with a row for each problem. A term of one piece needs no copy."""
        duals: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for owner, convert, y in self._shares([y.view(PerProblem) for y in by_piece]):
                own = np.asarray(convert(y) if convert else y)
                duals[owner] = duals[owner] + own if owner in duals else own
        return [
            own
            if np.shape(own := duals.get(k, 0.0)) == (count, size)
            else own + np.zeros((count, size))
            for k, size in enumerate(self.dual_sizes)
        ]
