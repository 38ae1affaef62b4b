"""A lower bound on the optimum, added up from the shards.

The client minimises its own terms and the shards' models. Each shard then moves its duals as its
model said they would, and returns the affine function that they put below its loss. With those in
place of the losses, the client's problem is a relaxation, which the one stopping test bounds.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from psplit import _core
from psplit._cluster.checked import Checked
from psplit._cluster.local import LocalProblem
from psplit._cluster.messages import Tangent
from psplit._cluster.metric import Metric
from psplit._cluster.shard import SUM_ROUNDING
from psplit._cluster.shards import Shards
from psplit._inputs.arrays import Vector
from psplit._solving.result import Result
from psplit._solving.status import Status
from psplit._terms.polyhedra import Box
from psplit._terms.problem import Problem

_FAR = 1e3  # times the size of x: where a relaxation with no minimiser is cut off
_NEAR = 3  # the same for an estimate
# Of the tolerance. Without a Gram matrix, the duals shrink so that a penalty can take what is left.
_SPENT_ON_SHRINKING = 0.3
# What may be left to correct once the shards have verified their duals: this many times the error
# of the client's own solves, and this many times less than smoothing costs.
_MOST_UNVERIFIED = 10
_FAINT = 1e-10  # of the curvature of all rows: enough to bound what rounding in a slope can do
_FAINT_WORK = 1e-7  # of the losses: if that costs more, it has held back a real slope


class Attempt(NamedTuple):
    """The minimiser of the models, with what the shards have said of it."""

    checked: Checked
    solved: Result
    is_cut_off: bool  # the models have none
    step: Vector  # by which the duals moved
    factor: float
    values: Vector
    tangent: Tangent | None


class Prover:
    def __init__(self, shards: Shards, local: LocalProblem) -> None:
        self._shards, self._local = shards, local

    def minimise(self, added: Problem, x: Vector) -> tuple[Result, bool]:
        """Solve the client's problem, in a large box if need be, and say if it is unbounded."""
        self._local.refuse(result := self._local.minimise(added, x))
        if result.success:
            return result, False
        for factor in (_FAR, _FAR**2, _FAR**3):
            confined = self._local.minimise(added + self._box(x, factor), x)
            if confined.status is not Status.infeasible:
                break
        return confined if confined.success else result, result.status is Status.unbounded

    def attempt(self, checked: Checked, allowed: float) -> Attempt | None:
        """Return None if the models do not promise a point that is worth a pass."""
        x, columns = checked.x, checked.columns
        factor, diagonal = 1.0, np.zeros(x.size)
        if columns.size < x.size and (whole := checked.metric(1.0)):
            above = checked.values.sum() - self._shards.total("floor")
            factor -= _SPENT_ON_SHRINKING * allowed / max(above, allowed)
            diagonal = whole.diagonal
        metric = Metric(columns, factor * checked.grams.rest, diagonal)
        tangent = Tangent._make(factor * part for part in checked.rest)
        solved, is_cut_off = self._minimise_model(checked, tangent, metric, x), False
        if solved is None or not solved.success:
            solved, is_cut_off = self.minimise(_model(checked, tangent, metric, x), x)
        is_exact = self._shards.all_are("quadratic", "constraint")
        if not solved.success or (is_cut_off and not is_exact):
            return None
        step = np.zeros(x.size)
        step[columns] = (solved.x - x)[columns]
        verified = self._shards.verify(solved.x, checked, step, factor)
        return Attempt(checked, solved, is_cut_off, step, factor, *verified)

    def bound(self, attempt: Attempt, objective: float, size: float) -> tuple[float, bool]:
        """Return a lower bound, and whether it is proven and not only an estimate. `size` is
        what the error in the objective is measured beside."""
        checked, x, tangent, none = (
            attempt.checked,
            attempt.solved.x,
            attempt.tangent,
            (-math.inf, False),
        )
        if tangent is None or attempt.is_cut_off:
            return none
        # The curvature stands for one more small move of the duals, which rounding needs.
        metric = Metric(checked.columns, attempt.factor * checked.grams.rest, np.zeros(x.size))
        result = self._minimise_model(checked, tangent, metric, x)
        is_proven = result is not None and result.lower_bound is not None
        if not (is_proven or (result and result.success)) and checked.columns.size < x.size:
            result = self._local.minimise(
                _model(checked, tangent, metric, x) + self._box(x, _NEAR), x
            )
        if result is None or result.objective is None or not (result.success or is_proven):
            return none
        bound = result.objective if result.lower_bound is None else result.lower_bound
        own_error = _core.objective_promise * self._local.own_tol * size
        left = (
            metric.energy(result.x - x)
            + _FAINT * checked.whole.energy(result.x - x)
            + abs(result.objective - bound)
        )
        left += own_error / _core.objective_promise if is_proven else own_error
        # In a window that is too narrow, a move that costs nothing may still leave the domain.
        budget = checked.least_budget(self._shards.heights)
        if not left <= min(_MOST_UNVERIFIED * own_error, budget / _MOST_UNVERIFIED):
            return none
        # By Cauchy and Schwarz, that move cannot lower the bound by more than this.
        return bound - 2 * left - 4 * math.sqrt(left * abs(objective - bound)), is_proven

    def _minimise_model(
        self, checked: Checked, tangent: Tangent, metric: Metric, at: Vector
    ) -> Result | None:
        """With a faint curvature for the rounding in the slope. None if it had more to do."""
        rounding = SUM_ROUNDING * tangent.size * np.sqrt(self._shards.total("squares"))
        faint = _FAINT * checked.whole.with_collinear(tangent.slope, rounding)
        firmer = Metric(metric.columns, metric.gram + faint, metric.diagonal)
        self._local.refuse(result := self._local.minimise(_model(checked, tangent, firmer, at), at))
        work = Metric(metric.columns, faint, np.zeros(at.size)).energy(result.x - at)
        return result if work <= _FAINT_WORK * np.abs(checked.values).sum() else None

    def _box(self, x: Vector, factor: float) -> Box:
        sizes = np.sqrt(self._shards.total("squares") / self._shards.heights.sum())
        sizes[sizes == 0] = sizes.max() or 1
        reach = max(own.reach for own in self._shards.surveys.values())
        radius = factor * (max(math.sqrt(np.mean((sizes * x) ** 2)), reach) or 1) / sizes
        return Box(x - radius, x + radius)


def _model(checked: Checked, tangent: Tangent, metric: Metric, at: Vector) -> Problem:
    level = tangent.level + float(tangent.slope @ (at - checked.x))
    return Problem(checked.held) + metric.squares(at, tangent.slope, level)
