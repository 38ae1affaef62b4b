"""The client's own problem: every term that is not on the cluster, and the rows that it holds.

A constraint's shards send the rows that a point violates. Leaving out the others only relaxes the
problem, so a bound or a proof of infeasibility from here holds for the whole.
"""

from __future__ import annotations

import re
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from psplit._cluster.messages import Query, Violated
from psplit._cluster.reading import Place, stacked
from psplit._cluster.watch import EndedError, Watch
from psplit._inputs.arrays import IndexArray, Vector
from psplit._options import Options
from psplit._planning.legend import name_rows
from psplit._planning.plan import make_plan
from psplit._solving.result import Result
from psplit._solving.status import Status
from psplit._solving.workspace import Workspace
from psplit._terms.polyhedra import Box
from psplit._terms.problem import Problem
from psplit._terms.quadratic import Linear
from psplit._terms.term import Term

_OWN_TOLERANCE = 1e-3  # of tol: the client's solves must be far more exact than the whole
_LEAST_TOLERANCE = 1e-13
_MOST_ITERATIONS = 5000


class LocalProblem:
    def __init__(
        self, problem: Problem, places: Sequence[Place], n: int, options: Options, watch: Watch
    ) -> None:
        self._places, self._n, self._watch = places, n, watch
        # A term on the cluster leaves an empty one, so that messages number the others rightly.
        self._terms: list[Term] = list(problem.terms)
        for k in {place.term for place in places}:
            self._terms[k] = 0.0 * Linear(0.0)
        self._names = [term.name for term in problem]
        self._constant = problem.constant
        self.objective = make_plan(self.problem(), Options(), n).native.objective
        self._threads = options.threads
        self.own_tol = max(_OWN_TOLERANCE * min(options.tol or 1, Options.tol), _LEAST_TOLERANCE)
        self._held: dict[int, list[tuple[int, Violated]]] = {}  # by term, with their shards
        self._workspace = Workspace()
        self.rows_held = 0
        # How many rows of each term were held in each solve.
        self._counts: weakref.WeakKeyDictionary[Result, dict[int, int]] = (
            weakref.WeakKeyDictionary()
        )

    def problem(self) -> Problem:
        return Problem(self._terms, self._constant)

    def value(self, x: Vector) -> float:
        """Unlike `objective`, this is infinite where a constraint fails."""
        return self.problem()(x)

    def limits(self) -> dict[str, Any]:
        return {"max_iter": _MOST_ITERATIONS, "time_limit": self._watch.time_left()}

    def minimise(
        self, added: Problem, start: Vector, again: bool = False, rough: bool = False
    ) -> Result:
        """Solve it with more terms. `again` says that only their slope is new."""
        workspace = self._workspace if again else Workspace()
        options: dict[str, Any] = self.limits() | {
            "threads": self._threads,
            "tol": self.own_tol / _OWN_TOLERANCE if rough else self.own_tol,
        }
        result = workspace.solve(self.problem() + added, x0=start, warn=False, **options)
        if result.status is Status.time_limit:
            raise EndedError(Status.time_limit)
        self._counts[result] = {k: self._terms[k]._dual_size(self._n) for k in self._held}
        return result

    def is_feasible(self, result: Result) -> bool:
        """Return whether it meets every constraint that is known, the rows found since included."""
        return result.success and sum(self._counts[result].values()) == self.rows_held

    def refuse(self, result: Result) -> None:
        """End the solve if this result of `minimise` shows that the whole has no solution."""
        if result.status is Status.infeasible or "not convex" in result.message:
            reason = result.message.partition(": ")[2]
            # That numbers only the rows which are held.
            for k in self._held if result.status is Status.infeasible else ():
                where = self._names[k] or f"term {k}"
                reason = re.sub(f"; in {re.escape(where)}, [^;]*", "", reason)
                reason += name_rows(where, *self.held_duals(result, k))
            raise EndedError(result.status, reason, result)

    def _rows_of(self, term: int) -> IndexArray:
        return np.concatenate([self._places[i].first + own.rows for i, own in self._held[term]])

    def queries(self, most: int) -> list[Query]:
        held: list[list[IndexArray]] = [[np.zeros(0, np.int64)] for _ in self._places]
        for i, own in (pair for pairs in self._held.values() for pair in pairs):
            held[i].append(own.rows)
        return [Query(np.concatenate(rows), most) for rows in held]

    def hold(self, found: Mapping[int, Violated]) -> None:
        for i, own in sorted(found.items()):
            self._held.setdefault(self._places[i].term, []).append((i, own))
            self.rows_held += own.rows.size
        for k in {self._places[i].term for i in found}:
            _, matrices, lower, upper, _ = zip(*(own for _, own in self._held[k]), strict=True)
            rows = Box(np.concatenate(lower), np.concatenate(upper)) @ stacked(matrices)
            self._terms[k] = rows.named(name) if (name := self._names[k]) else rows

    def held_duals(self, result: Result | None, term: int) -> tuple[IndexArray, Vector]:
        """Return the rows of a term that were held when this was solved, and their duals."""
        if result is None or term not in self._counts[result]:
            return np.zeros(0, np.int64), np.zeros(0)
        return self._rows_of(term)[: self._counts[result][term]], result.duals[term]
