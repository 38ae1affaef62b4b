"""The results of a stack, by columns. `csrc/driver/table.hpp` writes them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from psplit._inputs.arrays import Vector
from psplit._planning.captions import Caption, Price, prices_of
from psplit._solving.messages import Evidence
from psplit._solving.result import Result, State
from psplit._solving.status import RUNAWAY, STATUSES, Status
from psplit._storage import Stored

COLUMNS = (
    *("code", "objective", "lower_bound", "primal_residual", "dual_residual", "iterations"),
    *("forward_evals", "time", "gap", "estimate", "rounding", "violation", "note", "record"),
)
CODE, NOTE, RECORD = map(COLUMNS.index, ("code", "note", "record"))
IRREGULAR = -1  # a code; 0 is unfinished, and the rest are the statuses plus one

# What many results have in common: the layout in words, its number of blocks, the names of the
# iterations, the parts used, and any breakdown's reason. A short cut leaves no record, and has
# its name in place of the list. In a stored table that may be None, for pivots.
Note = tuple[str, int, list[str] | str | None, list[str], str]


def has_record(note: Note) -> bool:
    return isinstance(note[2], list)


def record_of(state: State) -> Vector:
    """Return a state as it is recorded."""
    head = [math.nan if state.gamma is None else state.gamma, len(state.w), len(state.x)]
    vectors = [state.z, state.rho, *state.w, *state.x]
    return np.hstack([head, *(np.append(np.size(v), v) for v in vectors)])


@dataclasses.dataclass(eq=False, repr=False)
class Table(Stored, Sequence[Any]):
    """A sequence of `Result`, each made on request. One that has not finished is None."""

    x: Vector
    numbers: Vector
    duals: list[Vector]
    allowed: tuple[float, float]  # error and violation
    tunings: tuple[str, ...]
    records: Vector = dataclasses.field(default_factory=lambda: np.zeros(0))
    notes: list[Note] = dataclasses.field(default_factory=list)
    errors: dict[int, BaseException] = dataclasses.field(default_factory=dict)
    others: dict[int, Result] = dataclasses.field(default_factory=dict)  # solved by themselves
    # For derivatives, and never stored: the term of each piece, and its duals.
    by_piece: tuple[list[int], list[Vector]] | None = dataclasses.field(default=None, init=False)
    # Prices are found from the captions when they are first read, and stored in their place.
    captions: dict[int, Caption] = dataclasses.field(default_factory=dict, init=False)
    priced: dict[str, tuple[Any, ...]] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        k = range(len(self))[index]
        if k in self.others:
            return self.others[k]
        code, objective, bound, primal, dual, iterations, evals, time = self.numbers[k, :8].tolist()
        if code <= 0:
            return None
        summary = (int(code) - 1, np.array(self.x[k]), objective, bound, primal, dual)
        result = Result._from_summary((*summary, int(iterations), int(evals), time), _Row(self, k))
        result.error, result._tunings = self.errors.get(k), self.tunings
        return result

    def column(self, name: str) -> Vector:
        return np.array(self.numbers[:, COLUMNS.index(name)])

    def prices(self) -> dict[str, Price]:
        if self.captions and not self.priced:
            is_lost = np.isin(self.numbers[:, CODE] - 1, [*map(STATUSES.index, RUNAWAY)])
            for name, own in prices_of(self.captions, self.blanked().duals).items():
                own.values[is_lost] = np.nan
                for k, result in self.others.items():
                    own.values[k] = result.prices.get(name, np.nan)
                self.priced[name] = tuple(own)
        return {name: Price(*own) for name, own in self.priced.items()}

    def enter(self, k: int, result: Result) -> None:
        """Enter the result of a problem that was solved by itself."""
        self.others[k], self.x[k] = result, result.x
        values = [getattr(result, name) for name in COLUMNS[1:8]]
        self.numbers[k, :8] = np.array([STATUSES.index(result.status) + 1, *values], dtype=float)

    def blank_unwritten(self) -> None:
        unfinished = np.flatnonzero(self.numbers[:, CODE] <= 0)
        self.x[unfinished] = np.nan
        for rows in self.duals:
            rows[[*unfinished, *self.others]] = np.nan

    def blanked(self) -> Table:
        """Return the table with NaN in unfinished rows, for which an interrupt does not wait."""
        if (self.numbers[:, CODE] <= 0).any() and self.x.flags.writeable:
            self.blank_unwritten()
        return self

    def _data(self) -> dict[str, Any]:
        left_out = ("by_piece", "captions") if self.prices() else ("by_piece", "captions", "priced")
        return {name: value for name, value in vars(self.blanked()).items() if name not in left_out}

    def places(self) -> Vector:
        """Return where the state of each problem is recorded, or -1."""
        recorded = np.array([has_record(note) for note in self.notes] or [False])
        return np.where(recorded[self.numbers[:, NOTE].astype(int)], self.numbers[:, RECORD], -1.0)


class _Row(NamedTuple):
    table: Table
    k: int

    def _note(self) -> Note:
        return self.table.notes[int(self.table.numbers[self.k, NOTE])]

    def _record(self) -> tuple[float, int, list[Vector]]:
        """Return gamma, the number of w, and the vectors."""
        table = self.table
        if not has_record(self._note()):
            steps = table.numbers[self.k, [COLUMNS.index("iterations")]]
            return math.nan, 0, [np.array(table.x[self.k]), np.zeros(0), steps, np.zeros(0)]
        at = int(table.numbers[self.k, RECORD])
        gamma, duals, points = table.records[at : at + 3].tolist()
        return gamma, int(duals), list(self._vectors(at + 3, int(duals + points) + 4))

    def _vectors(self, at: int, count: int) -> Iterator[Vector]:
        for _ in range(count):
            begin = at + 1
            at = begin + int(self.table.records[at])
            yield np.array(self.table.records[begin:at])

    def layout(self) -> tuple[str, int]:
        return self._note()[:2]

    def reason(self, status: Status) -> str:
        return self._note()[4]

    def evidence(self) -> Evidence:
        gap, estimate, rounding, violation = self.table.numbers[self.k, 8:12].tolist()
        error, most_violation = self.table.allowed
        return Evidence(gap, estimate, rounding, error, violation, most_violation)

    def duals(self) -> list[Vector]:
        return [np.array(rows[self.k]) for rows in self.table.duals]

    def prices(self) -> dict[str, Price]:
        found = self.table.prices().items()
        return {name: own._replace(values=own.values[self.k]) for name, own in found}

    def state(self) -> tuple[Vector, list[Vector], list[Vector], Vector, float]:
        gamma, duals, (z, steps, *rest, _, _) = self._record()
        return z, rest[:duals], rest[duals:], steps, gamma

    def history(self) -> Vector:
        return self._record()[2][-1]

    def methods(self) -> tuple[list[tuple[str, int]], list[str]]:
        _, _, names, used, _ = self._note()
        counts = map(int, self._record()[2][-2])
        ran = names if isinstance(names, list) else [names or "active set"]
        return list(zip(ran, counts, strict=True)), used
