"""The entry to a solve on a cluster, and its result."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import sys
import time
from typing import Any

import numpy as np

from psplit import _core
from psplit._blas import BlasLimit
from psplit._cluster.carrier import OutOfTimeError, carrier_for
from psplit._cluster.driver import Driver
from psplit._cluster.duals import final_pass
from psplit._cluster.local import LocalProblem
from psplit._cluster.reading import TallTerm, as_tall
from psplit._cluster.shards import Shards
from psplit._cluster.watch import EndedError, Watch
from psplit._inputs.arrays import Vector
from psplit._inputs.each import aligned
from psplit._inputs.labels import leading
from psplit._options import Options
from psplit._planning.plan import Solvable, read_problem
from psplit._planning.variable import length_of_variable
from psplit._solving.messages import Evidence
from psplit._solving.observer import print_header
from psplit._solving.result import Result
from psplit._solving.start import read_start
from psplit._solving.status import STATUSES, Status
from psplit._terms.problem import Problem

_LAST_PASS = 1.0  # seconds past the time limit that the objective and the duals may take


@dataclasses.dataclass
class _Details:
    """What a result reads on request. None of it refers to the cluster."""

    blocks: tuple[str, int]
    why: str
    found: Evidence
    y: list[Any]
    x: Vector
    rows: Vector
    ran: list[tuple[str, int]]

    def layout(self) -> tuple[str, int]:
        return self.blocks

    def reason(self, status: Status) -> str:
        return self.why

    def evidence(self) -> Evidence:
        return self.found

    def duals(self) -> list[Vector]:
        return self.y

    def state(self) -> tuple[Vector, list[Vector], list[Vector], Vector, float]:
        return self.x, [], [], np.zeros(0), math.nan

    def history(self) -> Vector:
        return self.rows

    def methods(self) -> tuple[list[tuple[str, int]], list[str]]:
        return self.ran, []


def tall_terms(problem: Solvable, options: Options) -> tuple[Problem, list[TallTerm]] | None:
    """Return the problem as a sum, and the terms whose rows stay where they are, if any do."""
    if "dask" not in sys.modules or options.method not in ("auto", "ps1f", "ps2f"):
        return None
    given, blocks = read_problem(problem)
    if given._varies or (blocks is not None and options.method != "auto"):
        return None
    total = Problem([given])
    if not any(map(as_tall, total)):
        return None
    total = total._aligned()
    return total, [
        tall._replace(number=k, name=term._name)
        for k, term in enumerate(total)
        if (tall := as_tall(term))
    ]


def solve_in_place(
    kind: type[Result], problem: Solvable, options: Options, x0: Any, warm_start: Any
) -> Result | None:
    if not (found := tall_terms(problem, options)):
        return None
    (total, tall), size, start = found, None, None
    if x0 is not None or warm_start is not None:
        labels = leading(term._labels for term in total)
        size, start = read_start(x0 if x0 is None else aligned(x0, labels, "x0"), warm_start)
    n = length_of_variable(total.terms, size, "x0" if warm_start is None else "warm_start")
    x, watch = np.zeros(n) if start is None else start[0], Watch(options)
    with contextlib.closing(carrier_for(tall, options.team())) as carrier, BlasLimit():
        local = LocalProblem(total, carrier.places, n, options, watch)
        if math.isnan(local.objective(x)):
            return None  # a gap needs values
        carrier.deadline, watch.blocks = watch.deadline, len(carrier.places) + 1
        solve = _Solve(total, Shards(carrier, local, n), local, watch, options)
        result = kind._from_summary(*solve.run(x))
    if options.verbose:
        print(f"{result.message}, {result.time:.3g} s")
    return result


class _Solve:
    def __init__(
        self, problem: Problem, shards: Shards, local: LocalProblem, watch: Watch, options: Options
    ) -> None:
        self._problem, self._shards, self._local = problem, shards, local
        self._watch, self._options = watch, options
        self._driver = Driver(shards, local, watch, options)

    def _describe(self) -> str:
        places, lines = self._shards.carrier.places, []
        for k in sorted({place.term for place in places}):
            own = [i for i, place in enumerate(places) if place.term == k]
            survey = self._shards.surveys.get(own[0])
            kinds = ("constraint", "quadratic", "smooth")
            kind = "any" if survey is None else next(filter(survey.traits.get, kinds), "")
            name = f"{places[own[0]].name} (term {k})"
            lines.append(f"blocks {own[0]} to {own[-1]}, a shard each: {_STEPS[kind]} {name}")
        return "\n".join(
            [*lines, f"block {len(places)}: a solve in the client, with all other terms"]
        )

    def run(self, start: Vector) -> tuple[tuple[Any, ...], _Details]:
        driver, watch, options = self._driver, self._watch, self._options
        if options.verbose:
            print_header(start.size, self._describe(), options, options.team())
        ending = EndedError(Status.solved)
        try:
            with np.errstate(all="ignore"):
                driver.run(start)
        except EndedError as error:
            ending = error.with_traceback(None)
        except OutOfTimeError:
            ending = EndedError(Status.time_limit)
        except FloatingPointError as error:
            ending = EndedError(Status.numerical_error, str(error).replace("{}", "a shard"))
        incumbent, carrier = driver.incumbent, self._shards.carrier
        carrier.deadline = math.inf if watch.time_left() else time.monotonic() + _LAST_PASS
        x, objective, duals = self._finish(start, ending)
        evidence = Evidence(
            *(incumbent.error(incumbent.bound), incumbent.error(incumbent.estimate), 0.0),
            *(incumbent.goal, 0.0, _core.constraint_promise * options.tol),
        )
        traffic = (
            f"traffic: {carrier.calls / len(carrier.places):.1f} passes in {carrier.rounds} rounds, "
            f"{carrier.bytes} bytes"
        )
        details = _Details(
            (f"{self._describe()}\n{traffic}", len(carrier.places) + 1),
            *(ending.reason, evidence, duals, x.copy(), np.ravel(watch.history)),
            list(watch.counts.items()),
        )
        counts = watch.counts.total(), watch.forward_evals, watch.seconds()
        code = STATUSES.index(ending.status)
        return (code, x, objective, incumbent.bound, *watch.residuals, *counts), details

    def _finish(self, start: Vector, ending: EndedError) -> tuple[Vector, float, list[Any]]:
        """Return x, its objective and its duals, for which the shards make one more pass."""
        driver, incumbent, status = self._driver, self._driver.incumbent, ending.status
        last: Result | None = getattr(driver, "last", None)
        # A later point has not been checked, but the pass shows whether it is better.
        is_cut_short = status in (Status.max_iter, Status.time_limit)
        solved = last if is_cut_short or status is Status.stopped else incumbent.best or last
        x = start.copy() if solved is None else solved.x
        attempt = driver.attempt if status is Status.solved else None
        source = ending.certificate or (attempt.solved if attempt else solved)
        objective, duals = final_pass(
            self._shards,
            self._local,
            self._problem,
            x,
            attempt,
            source,
            ending.certificate is not None,
        )
        if is_cut_short and incumbent.best is not None and not objective <= incumbent.objective:
            unknown = [np.broadcast_to(math.nan, y.shape) for y in duals]
            return incumbent.best.x, incumbent.objective, unknown
        return x, objective, duals


_STEPS = {
    "any": "steps on",
    "constraint": "the violated rows of",
    "quadratic": "the Gram matrix of",
    "smooth": "forward steps on",
    "": "backward steps on",
}
