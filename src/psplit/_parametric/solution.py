"""What a result of a parametric problem remembers, so that it can be differentiated."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

from psplit._batch.result import BatchResult
from psplit._batch.table import Table
from psplit._inputs.arrays import IndexArray, Vector
from psplit._options import Options
from psplit._parametric.derivatives import Answers, Derivatives
from psplit._parametric.template import Call, Template
from psplit._solving.result import Result
from psplit._solving.status import ConvergenceWarning
from psplit._terms.problem import Problem


def _answer_of(result: Result) -> Answers:
    owners, by_piece = result._duals_by_piece()
    duals = [y[None] for y in result.duals]
    return Answers(result.x[None], duals, owners, [y[None] for y in by_piece])


class Solution:
    """Arrays here have a row for each problem, also where there is just one."""

    def __init__(
        self,
        template: Template,
        call: Call,
        filled: Problem,
        result: Result | BatchResult,
        options: Options,
    ) -> None:
        self.template, self.call, self._filled, self._options = template, call, filled, options
        # The result itself holds this, and its user may change its arrays.
        self._found: Any = result._as_start() if isinstance(result, Result) else result._results
        found: Any = self._found
        self.shape = (call.count, found.x.shape[-1])
        self._solved = np.flatnonzero(result.success)

    @functools.cached_property
    def _groups(self) -> list[tuple[IndexArray, Derivatives]]:
        """The problems that were solved together, and then each that was built by itself."""
        template, call, found = self.template, self.call, self._found
        if isinstance(found, Result):
            if not found.success:
                raise ValueError(
                    f"only a solved problem has derivatives, and this one is {found.message}"
                )
            return [
                (
                    self._solved,
                    Derivatives(template, call, self._filled, _answer_of(found), self._options),
                )
            ]
        assert isinstance(found, Table)
        groups, apart = [], np.isin(self._solved, list(found.others))
        if (rows := self._solved[~apart]).size:
            answers = Answers(found.x, found.duals, *(found.by_piece or ()))
            if rows.size < call.count:
                call, answers = call.taken(rows), answers.taken(rows)
            filled = template.fill(call, is_loaded=True)
            groups.append((rows, Derivatives(template, call, filled, answers, self._options)))
        for k in self._solved[apart].tolist():
            call, own = self.call.taken(k), found.others[k]
            answers = Answers(own.x[None], [y[None] for y in own.duals])
            groups.append(
                (
                    np.array([k]),
                    Derivatives(template, call, template.fill(call), answers, self._options),
                )
            )
        return groups

    def _warn(self, stacklevel: int) -> None:
        if (unsolved := self.call.count - self._solved.size) and self._options.warn:
            warnings.warn(
                f"{unsolved} of {self.call.count} problems were not solved: their derivatives "
                "are NaN, and are left out of the sums for shared arguments",
                ConvergenceWarning,
                stacklevel=stacklevel + 1,
            )

    def finished(self) -> Vector:
        """Return the solutions to full precision, with NaN for a problem that was not solved."""
        x = np.full(self.shape, np.nan)
        for rows, derivatives in self._groups:
            x[rows] = derivatives.finished()
        return x

    def vjp(self, g: Vector, wanted: Collection[int], apart: Collection[int]) -> list[Any]:
        """Return the wanted gradients. Those that are `apart` have a row for each problem."""
        call = self.call
        gradients: list[Any] = [None] * len(call.values)
        for k in wanted:
            shape = (call.count if k in apart else 1, *call.values[k].shape[1:])
            gradients[k] = np.full(shape, np.nan if k in apart else 0.0)
        for rows, derivatives in self._groups:
            where = slice(None) if rows.size == call.count else rows
            found = derivatives.vjp(g[where], wanted, apart)
            for k in wanted:
                own = 0 if found[k] is None else found[k]
                if k in apart:
                    gradients[k][where] = own
                else:
                    gradients[k] += own
        self._warn(stacklevel=3)
        return gradients

    def jvp(self, changes: list[Any]) -> Vector:
        dx = np.full(self.shape, np.nan)
        for rows, derivatives in self._groups:
            dx[rows] = derivatives.jvp(
                [c if c is None or len(c) == 1 else c[rows] for c in changes]
            )
        self._warn(stacklevel=3)
        return dx
