"""The loop of a solve on a cluster: a check renews the metric, and the splitting goes on."""

from __future__ import annotations

import math

import numpy as np

from psplit._cluster.checked import Checked
from psplit._cluster.incumbent import Incumbent
from psplit._cluster.linearisation import MOST_NOTHING
from psplit._cluster.local import LocalProblem
from psplit._cluster.pace import Pace
from psplit._cluster.proof import Attempt, Prover
from psplit._cluster.shards import STARTING_ROWS, Shards
from psplit._cluster.splitting import Splitting
from psplit._cluster.watch import EndedError, Watch
from psplit._inputs.arrays import Vector
from psplit._options import Options
from psplit._solving.result import Result
from psplit._solving.status import Status
from psplit._terms.problem import Problem

_SMOOTHING_PER_ERROR = 0.3  # what it may cost, of the error that is expected or allowed
_RUNAWAYS = 4  # in a row, each a thousand times farther, show that there is no least value
_FARTHEST_FALL = 1e15  # times its first size, at which an objective is given up


class Driver:
    last: Result  # the client's latest solve, which has the current x
    _checked: Checked  # the best check, from which the solve goes on
    _pace: Pace

    def __init__(self, shards: Shards, local: LocalProblem, watch: Watch, options: Options) -> None:
        self._shards, self._local, self._watch, self._options = shards, local, watch, options
        self._prover = Prover(shards, local)
        self.incumbent = Incumbent(options.tol)
        self.attempt: Attempt | None = None  # that gave the best bound
        self._value = math.inf  # of the checked point, if it is known to be feasible
        self._is_tried = False  # an attempt has been made from it
        self._has_leapt = False  # it is an attempt's point, and no better than the one before
        self._runaways = 0

    def run(self, start: Vector) -> None:
        """Return once the incumbent is solved, or raise `EndedError`."""
        incumbent, local = self.incumbent, self._local
        self._begin(start)
        self._start_from_sample()
        first = 0.0  # the size of the objective, or of its first fall
        while not incumbent.is_solved():
            held, before = local.rows_held, self._value
            allowed = self._minimise_models()
            expected = self._leap(allowed)
            if incumbent.is_solved():
                return
            if expected is None:
                expected = self._split(allowed)
            self._check(min(expected, incumbent.gap()), allowed, held)
            has_gained = held < local.rows_held or self._value < before - allowed
            if self._pace.has_stalled(incumbent.gap(), has_gained) and allowed:
                raise EndedError(Status.stalled)
            first = first or max(abs(before if before < math.inf else 0), self._pace.error)
            if self._value < -_FARTHEST_FALL * first < 0:
                raise EndedError(
                    Status.stalled, "the objective keeps falling, and may have no least value"
                )

    def _begin(self, start: Vector) -> None:
        shards = self._shards
        checked = shards.first_check(start)
        self._checked, self._pace = checked, Pace(checked.cold)
        if not self._local.rows_held:
            self._value = float(checked.values.sum()) + self._local.value(checked.x)

    def _start_from_sample(self) -> None:
        """A fit to a sample of the rows comes nearer than several passes from the origin."""
        samples = [own.sample for _, own in sorted(self._shards.surveys.items()) if own.sample]
        if samples and len(samples) == len(self._checked.models):
            self.last = self._local.minimise(Problem(samples), self._checked.x, rough=True)
            if self.last.success:
                size = abs(self.last.objective or 0)
                self._check(
                    size / STARTING_ROWS, self.incumbent.allowed(size), self._local.rows_held
                )

    def _minimise_models(self) -> float:
        """Take a proximal Newton step, and return the error that the solve is allowed."""
        checked, x, tangent = self._checked, self._checked.x, self._checked.tangent
        if not checked.is_finite():
            raise EndedError(Status.numerical_error, "the iterates overflowed or became NaN")
        metric = checked.metric(self._pace.caution)
        model = (metric or checked.curvature).quadratic(x, tangent.slope) + tangent.level
        self.last, _ = self._prover.minimise(model, x)
        step = self.last.x - x
        error = 0.0 if metric is None else metric.energy(step)
        error += checked.smoothing_error()
        self._pace.note_error(error)
        size = abs((self._value if math.isfinite(self._value) else 0) or self.last.objective or 0)
        self._watch.residuals = 0.0, math.sqrt(error / (error + size)) if error else 0.0
        self._watch.note("check", self.last.x, self._shards.objective, None, self._value)
        return self.incumbent.allowed(size)

    def _has_steps(self) -> bool:
        """Models that are exact, or have no losses, leave nothing to the splitting."""
        checked = self._checked
        is_exact = checked.columns.size == checked.x.size
        is_exact &= self._shards.all_are("quadratic", "constraint")
        return not is_exact and checked.metric(self._pace.caution) is not None

    def _leap(self, allowed: float) -> float | None:
        """Try for a proof, if it is time to. If the solve is to go on from that attempt's point,
        return the error that is expected there."""
        pace, held, has_steps = self._pace, self._local.rows_held, self._has_steps()
        is_due = pace.error <= allowed or not has_steps or (pace.is_slow() and self._checked.held)
        has_leapt, self._has_leapt = self._has_leapt, False
        if self._is_tried or not is_due or not allowed or self._checked.is_sampled():
            return None
        self._is_tried = True
        if (attempt := self._prover.attempt(self._checked, allowed)) is None:
            return None
        objective = self._offer(attempt.solved, attempt.values)
        has_new_rows = held < self._local.rows_held
        self._runaways = self._runaways + 1 if attempt.is_cut_off and not has_new_rows else 0
        if self._runaways == _RUNAWAYS:
            raise EndedError(Status.unbounded, "the objective falls without limit along a ray")
        if not has_new_rows and self.incumbent.raise_bound(
            *self._prover.bound(attempt, objective, self.incumbent.size(objective))
        ):
            self.attempt = attempt
        # Rounding, or the edge of a dual's domain, may undo one attempt but not the next.
        is_better = objective < self._value - allowed or (has_new_rows and not has_steps)
        self._has_leapt = not (is_better or has_leapt) and objective <= self._value + allowed
        if not (is_better or self._has_leapt):
            return None
        self.last = attempt.solved
        return min(abs(objective - (attempt.solved.objective or 0)), pace.error)

    def _split(self, allowed: float) -> float:
        """Return the error that is expected of the last point."""
        pace, watch = self._pace, self._watch
        if not self._has_steps():
            return pace.error
        target = pace.target(allowed)
        method = Splitting(self._shards, self._local, self._checked, pace.caution, self._options)
        method.start(self.last.x, target)
        while True:
            self.last, error = method.iterate(watch)
            watch.note("projective splitting", self.last.x, self._shards.objective, method.steps())
            if error <= target or method.passes() >= pace.passes():
                return max(error, pace.expected())

    def _check(self, expected: float, allowed: float, held: int) -> None:
        """Check the last point, and go on from there unless it is worse."""
        budget, before, pace = (
            _SMOOTHING_PER_ERROR * max(expected, allowed),
            self._checked,
            self._pace,
        )
        rough = pace.may_be_rough(expected, allowed)
        checked = self._shards.check(self.last.x, before, budget, rough, pace.effort())
        objective, allowed = (
            self._offer(self.last, checked.values),
            self.incumbent.allowed(self._value),
        )
        # With new rows, the checked point was not feasible after all, or this one is not.
        is_new = held < self._local.rows_held or self._value == math.inf
        decrease = math.inf if is_new else self._value - objective
        if not math.isfinite(objective) and math.isfinite(before.values.sum()):
            decrease, allowed = -math.inf, 0.0
        allowed += before.smoothing_error()  # within which its models could not tell
        self._pace.note_decrease(decrease, objective, allowed)
        if decrease >= -allowed:
            self._checked, self._is_tried = checked, False
            self._value = objective if self._local.is_feasible(self.last) else math.inf

    def _offer(self, solved: Result, values: Vector) -> float:
        """Return the objective at the client's point, where the shards have these values."""
        incumbent, own = self.incumbent, self._local.objective(solved.x)
        objective, floor = own + float(values.sum()), self._shards.total("floor")
        if self._local.is_feasible(solved):
            incumbent.offer(solved, objective, abs(own) + float(np.abs(values).sum()))
        unfitted = self._shards.total("at_origin") - floor
        if values.sum() - floor < incumbent.goal * MOST_NOTHING * unfitted < math.inf:
            incumbent.nothing = self._shards.nothing
        # The zero dual proves a fit that is all but exact.
        if values.sum() - floor <= incumbent.allowed(objective) < math.inf:
            alone = self._local.minimise(Problem([], floor), solved.x).lower_bound
            if alone is not None and incumbent.raise_bound(alone, True):
                self.attempt = None
        return objective
