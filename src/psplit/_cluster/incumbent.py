"""The best point and the best bound of a solve on a cluster, which alone decide its status."""

from __future__ import annotations

import math

from psplit import _core
from psplit._solving.result import Result

_CANCELLED = 1e-9  # an objective counts as at least this share of its parts


class Incumbent:
    def __init__(self, tol: float) -> None:
        self.goal = _core.objective_promise * tol
        self.best: Result | None = None  # the client's solve that gave the point
        self.objective, self._parts = math.inf, 0.0
        self.bound = self.estimate = -math.inf
        self.nothing = 0.0  # the size beside which an objective of zero is measured

    def offer(self, solved: Result, objective: float, parts: float) -> None:
        """Its point must meet every constraint."""
        if objective <= self.objective and math.isfinite(objective):
            self.best, self.objective, self._parts = solved, objective, parts
        if self.estimate > self.objective + self.allowed(self.objective):
            self.estimate = -math.inf

    def raise_bound(self, bound: float, is_proven: bool) -> bool:
        """Return whether it is the best so far. One that a point refutes was made of rounding."""
        is_best = bound > max(self.bound, self.estimate)
        if not bound <= self.objective + self.allowed(self.objective):
            return False
        if is_proven:
            self.bound = max(self.bound, bound)
        else:
            self.estimate = max(self.estimate, bound)
        return is_best

    def size(self, objective: float) -> float:
        return max(abs(objective), _CANCELLED * self._parts)

    def allowed(self, objective: float) -> float:
        return self.goal * max(self.size(objective), self.nothing)

    def gap(self) -> float:
        return self.objective - max(self.bound, self.estimate)

    def error(self, bound: float) -> float:
        """Return the relative error that a bound shows."""
        gap, value = abs(self.objective - bound), abs(self.objective)
        if not math.isfinite(gap) or not gap:
            return 0.0 if gap == 0 else math.inf
        size = self.size(value)
        as_zero = max(gap, value) / self.nothing if self.nothing else math.inf
        return min(gap / size if size else math.inf, as_zero)

    def is_solved(self) -> bool:
        return self.goal > 0 and min(self.error(self.bound), self.error(self.estimate)) <= self.goal
