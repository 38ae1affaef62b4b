"""What a solve returns."""

from __future__ import annotations

import dataclasses
import functools
import math
import re
from typing import Any, Protocol, TypeVar

import numpy as np

from psplit import _core
from psplit._inputs.arrays import Vector
from psplit._planning.captions import Price, prices_of
from psplit._planning.legend import Legend
from psplit._solving.messages import Evidence, describe, unread
from psplit._solving.status import RUNAWAY, STATUSES, Status
from psplit._storage import Stored


@dataclasses.dataclass(frozen=True, eq=False)
class State(Stored):
    """Where the iteration stood, which is what a warm start needs.

    Attributes:
        z: the primal point of the paper's p = (z, w).
        w: its duals, for each block but the last.
        x: each block's point, where the method keeps them.
        rho: each block's step.
        gamma: the weight of the primal against the dual, or None.
    """

    z: Vector
    w: list[Vector]
    x: list[Vector]
    rho: Vector
    gamma: float | None


class History(Stored, dict[str, Any]):
    """One array per quantity with a row per iteration, by key or by attribute.

    The keys are `iteration`, `time`, `objective`, `primal_residual`, `dual_residual`,
    `forward_evals`, `gamma`, and `rho`, which has a column per block.
    """

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"History has no attribute {name!r}")
        return self[name]

    def _data(self) -> dict[str, Any]:
        return dict(self)

    def __repr__(self) -> str:
        return f"<History of {len(self.iteration)} iterations: {', '.join(self)}>"


_COLUMNS = ("time", "objective", "primal_residual", "dual_residual", "forward_evals", "gamma")
_STORED = (
    *("x", "objective", "iterations", "forward_evals", "primal_residual", "dual_residual"),
    *("status", "time", "message", "duals", "plan", "state", "history", "error"),
    *("lower_bound", "prices"),
)


class Details(Protocol):
    """What a result reads only on request."""

    def layout(self) -> tuple[str, int]: ...  # in words, and the number of blocks
    def reason(self, status: Status) -> str: ...  # for a breakdown, with the names of the terms
    def evidence(self) -> Evidence: ...
    def duals(self) -> list[Vector]: ...
    def prices(self) -> dict[str, Price]: ...
    def state(self) -> tuple[Vector, list[Vector], list[Vector], Vector, float]: ...
    def history(self) -> Vector: ...
    def methods(
        self,
    ) -> tuple[list[tuple[str, int]], list[str]]: ...  # the iterations, and the rest


class _OfOutcome:
    def __init__(self, outcome: _core.Outcome, legend: Legend) -> None:
        self._outcome, self._legend = outcome, legend

    def summary(self) -> tuple[Any, ...]:
        return self._outcome.summary()

    def by_piece(self) -> tuple[list[int], list[Vector]]:
        return self._legend.form.owners, self._outcome.duals()

    def layout(self) -> tuple[str, int]:
        return self._legend.form.describe(), len(self._legend.form.blocks)

    def reason(self, status: Status) -> str:
        reason, culprits, _ = self._outcome.explanation()
        if status is Status.infeasible:
            return self._legend.blame(reason, culprits, self._outcome.duals(), self.duals())
        return self._legend.explain(reason, culprits)

    def prices(self) -> dict[str, Price]:
        captions = self._legend.captions
        return prices_of(captions, self.duals()) if captions else {}

    def evidence(self) -> Evidence:
        return Evidence(*self._outcome.evidence())

    def duals(self) -> list[Vector]:
        return self._legend.duals(self._outcome.duals())

    def state(self) -> tuple[Vector, list[Vector], list[Vector], Vector, float]:
        return self._outcome.state()

    def history(self) -> Vector:
        return self._outcome.history()

    def methods(self) -> tuple[list[tuple[str, int]], list[str]]:
        return self._outcome.iterations(), self._outcome.explanation()[2]


def error_of(outcome: _core.Outcome) -> Exception | None:
    try:
        outcome.raise_error()
    except Exception as error:
        return error
    return None


_R = TypeVar("_R", bound="Result")


class Result(Stored):
    """The outcome of a solve.

    Attributes:
        x: the solution, or the last point.
        objective: the sum of the finite terms at `x`; None if a term has no value.
        lower_bound: a proven lower bound on the optimum, whatever the status, or None.
        status: a `Status`.
        iterations: the iterations made.
        forward_evals: the evaluations of a block's smooth part, backtracking included.
        primal_residual, dual_residual: relative sizes of the paper's u and v.
        time: the seconds spent in the solver.
        error: in a batch, what this problem's own code raised; otherwise None.
    """

    x: Vector
    objective: float | None
    status: Status
    iterations: int
    forward_evals: int
    primal_residual: float
    dual_residual: float
    time: float
    lower_bound: float | None = None
    error: BaseException | None = None

    @classmethod
    def _from_outcome(
        cls: type[_R], outcome: _core.Outcome, legend: Legend, tunings: tuple[str, ...]
    ) -> _R:
        self = cls._from_summary(outcome.summary(), _OfOutcome(outcome, legend))
        if tunings:
            self._tunings = tunings
        if not self.x.size:
            self.x = np.broadcast_to(np.nan, legend.n)  # memory may be what ran out
            self.error = error_of(outcome)
        return self

    @classmethod
    def _from_summary(cls: type[_R], summary: tuple[Any, ...], details: Details) -> _R:
        """Unpack the numbers now, and everything else when it is first read."""
        self = cls()
        (
            status,
            self.x,
            objective,
            bound,
            self.primal_residual,
            self.dual_residual,
            self.iterations,
            self.forward_evals,
            self.time,
        ) = summary
        self.status = STATUSES[status]
        self.objective = None if math.isnan(objective) else objective
        self.lower_bound = bound if math.isfinite(bound) else None
        self._details = details
        return self

    _details: Details
    _tunings: tuple[str, ...] = ()  # the method, and then the options given

    @property
    def success(self) -> bool:
        """Whether the status is `solved`."""
        return self.status is Status.solved

    @functools.cached_property
    def message(self) -> str:
        """The status in a sentence, naming the terms at fault."""
        if self.error is not None:
            return f"{self.status}: {type(self.error).__name__}: {self.error}"
        if reason := self._details.reason(self.status):
            return f"{self.status}: {reason}"
        residuals = self.primal_residual, self.dual_residual
        return describe(self.status, self.iterations, residuals, self._details.evidence())

    @functools.cached_property
    def duals(self) -> list[Vector]:
        """For each term `f(G x)`, a subgradient y of f at `G x`; together, `sum G'y = 0`."""
        return self._details.duals()

    @functools.cached_property
    def prices(self) -> dict[str, Any]:
        """For each named constraint, the rate at which the optimum changes as its limit rises.

        That is one number for a radius, a total or a level. A `Box` or an `AffineSet` has one for
        each row, labelled if the rows were. A limit that does not bind has a price of zero, and a
        problem with no solution has NaN.
        """
        factor = math.nan if self.status in RUNAWAY else 1.0
        found = self._details.prices().items()
        return {name: own._replace(values=factor * own.values).shown() for name, own in found}

    @functools.cached_property
    def state(self) -> State:
        """The iteration's own variables."""
        z, w, x, rho, gamma = self._details.state()
        return State(z, w, x, rho, None if math.isnan(gamma) else gamma)

    @functools.cached_property
    def history(self) -> History | None:
        """The record of every iteration, if `history=True` was passed."""
        rows = self._details.history().reshape(-1, len(_COLUMNS) + self._details.layout()[1])
        if not rows.size:
            return None
        history = History(
            iteration=np.arange(1, len(rows) + 1), **dict(zip(_COLUMNS, rows.T, strict=False))
        )
        history.update(
            forward_evals=history.forward_evals.astype(np.int64), rho=rows[:, len(_COLUMNS) :]
        )
        return history

    @functools.cached_property
    def plan(self) -> str:
        """How the terms became blocks, which iterations ran, and what else "auto" used."""
        iterations, used = self._details.methods()
        ran = [f"{name} ({count})" for name, count in iterations]
        lines = [self._details.layout()[0], *(line for line in used if ":" in line)]
        lines.append(f"iterations: {', '.join(ran) or 'none'}")
        if used:
            lines.append(f"also used: {', '.join(part for part in used if ':' not in part)}")
        if unused := unread(self._tunings, [name for name, _ in iterations]):
            lines.append(f"options not used: {', '.join(unused)}")
        return "\n".join(lines)

    def _as_start(self) -> Result:
        """Return a copy that the user cannot change."""
        if isinstance(self._details, _OfOutcome):
            return Result._from_summary(self._details.summary(), self._details)
        nothing = np.zeros(0)
        state = State(self.x.copy(), [], [], nothing, None)
        return Result._restore({"x": state.z, "status": self.status, "state": state, "plan": ""})

    def _duals_by_piece(self) -> tuple[list[int], list[Vector]]:
        """Return the term of each piece that was not merged, and the duals of the pieces."""
        assert isinstance(self._details, _OfOutcome)
        return self._details.by_piece()

    def _last_method(self) -> str:
        """Return the name of the iteration that finished, which a stored result has in its plan."""
        if "plan" not in vars(self):
            return "".join(name for name, _ in self._details.methods()[0][-1:])
        last = re.search(r"^iterations: (?:.*, )?(.*) \(\d+\)$", self.plan, re.MULTILINE)
        return last[1] if last else ""

    def __repr__(self) -> str:
        objective = "None" if self.objective is None else f"{self.objective:.8g}"
        return (
            f"Result(status={self.status!r}, objective={objective}, x=<{self.x.size} values>, "
            f"iterations={self.iterations}, time={self.time:.2g} s)"
        )

    def _data(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STORED}

    @classmethod
    def _restore(cls, data: dict[str, Any]) -> Result:
        self = cls()
        vars(self).update({"prices": {}} | data)
        return self
