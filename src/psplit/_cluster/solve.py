"""The entry to a solve on a cluster, and its end."""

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
from psplit._cluster.carrier import OutOfTimeError
from psplit._cluster.client import carrier_for
from psplit._cluster.details import Details, describe
from psplit._cluster.driver import Driver
from psplit._cluster.duals import Source, final_pass
from psplit._cluster.local import LocalProblem
from psplit._cluster.reading import TallTerm, as_tall, is_tall
from psplit._cluster.shards import Shards
from psplit._cluster.watch import EndedError, Watch
from psplit._inputs.arrays import Vector
from psplit._inputs.each import aligned
from psplit._inputs.labels import leading
from psplit._options import Options
from psplit._planning.captions import captions_of
from psplit._planning.plan import Solvable, read_problem
from psplit._planning.variable import length_of_variable
from psplit._solving.messages import Evidence
from psplit._solving.observer import print_header
from psplit._solving.result import Result
from psplit._solving.solve import run
from psplit._solving.start import prepare, read_start
from psplit._solving.status import STATUSES, Status
from psplit._terms.problem import Problem

_LAST_PASS = 1.0  # seconds past the time limit that the objective and the duals may take
MOST_RESCUED = 1 << 30  # bytes of the arrays that are gathered after all, if a solve stalls


def has_tall_terms(problem: Solvable, options: Options) -> bool:
    if "dask" not in sys.modules or options.method not in ("auto", "ps1f", "ps2f"):
        return False
    try:
        total, blocks = read_problem(problem)
    except (TypeError, ValueError):  # the planner will say so
        return False
    terms = total.terms if isinstance(total, Problem) else (total,)
    return (blocks is None or options.method == "auto") and any(map(is_tall, terms))


def solve_in_place(problem: Solvable, options: Options, x0: Any, warm_start: Any) -> Result | None:
    """Return None for a problem that is to be solved in this process."""
    if not has_tall_terms(problem, options):
        return None
    total = Problem([read_problem(problem)[0]])
    total._refuse_stack()
    total, x = total._aligned(), _start(total, x0, warm_start)
    pieces = (own for term in total if not is_tall(term) for own in term._expand(x.size, False))
    if not all(piece.op.has_value() for piece in pieces):
        return None  # a gap needs values
    tall = [
        as_tall(term)._replace(number=k, name=term._name)
        for k, term in enumerate(total)
        if is_tall(term)
    ]
    result = _solve(total, tall, x, options)
    is_stuck = result.status in (Status.stalled, Status.numerical_error)
    if is_stuck and sum(own.matrix.nbytes for own in tall) <= MOST_RESCUED:
        left = options.time_limit and max(options.time_limit - result.time, 0)
        options = dataclasses.replace(options, time_limit=left)
        return run(Result, *prepare(problem, options, x0, warm_start), options)
    return result


def _start(problem: Problem, x0: Any, warm_start: Any) -> Vector:
    size, start = None, None
    if x0 is not None or warm_start is not None:
        labels = leading(term._labels for term in problem)
        size, start = read_start(x0 if x0 is None else aligned(x0, labels, "x0"), warm_start)
    n = length_of_variable(problem.terms, size, "x0" if warm_start is None else "warm_start")
    return np.zeros(n) if start is None else start[0]


def _solve(problem: Problem, tall: list[TallTerm], start: Vector, options: Options) -> Result:
    watch = Watch(options)
    with contextlib.closing(carrier_for(tall, options.team())) as carrier, BlasLimit():
        carrier.deadline, watch.blocks = watch.deadline, len(carrier.places) + 1
        local = LocalProblem(problem, carrier.places, start.size, options, watch)
        shards = Shards(carrier, local, start.size)
        if options.verbose:
            print_header(start.size, describe(shards), options, options.team())
        driver, ending = Driver(shards, local, watch, options), EndedError(Status.solved)
        try:
            with np.errstate(all="ignore"):
                driver.run(start)
        except EndedError as error:
            ending = error.with_traceback(None)
        except OutOfTimeError:
            ending = EndedError(Status.time_limit)
        carrier.deadline = math.inf if watch.time_left() else time.monotonic() + _LAST_PASS
        x, objective, duals = _answer(problem, driver, shards, local, start, ending)
    incumbent = driver.incumbent
    errors = incumbent.error(incumbent.bound), incumbent.error(incumbent.estimate)
    evidence = Evidence(*errors, 0.0, incumbent.goal, 0.0, _core.constraint_promise * options.tol)
    layout, history = (describe(shards), watch.blocks), np.ravel(watch.history)
    ran, captions = (
        [*watch.counts.items()],
        captions_of(problem.terms, leading(term._labels for term in problem)),
    )
    details = Details(layout, ending.reason, evidence, duals, x.copy(), history, ran, captions)
    counts = watch.counts.total(), watch.forward_evals, watch.seconds()
    summary = (
        STATUSES.index(ending.status),
        x,
        objective,
        incumbent.bound,
        *watch.residuals,
        *counts,
    )
    result = Result._from_summary(summary, details)
    if options.verbose:
        print(f"{result.message}, {result.time:.3g} s")
    return result


def _answer(
    problem: Problem,
    driver: Driver,
    shards: Shards,
    local: LocalProblem,
    start: Vector,
    ending: EndedError,
) -> tuple[Vector, float, list[Any]]:
    """Return x, its objective and its duals, for which the shards make one more pass."""
    incumbent, status = driver.incumbent, ending.status
    last: Result | None = getattr(driver, "last", None)
    # The last point has not been checked. The pass shows its objective, but not its violations.
    is_last = status is Status.stopped or (
        status in (Status.max_iter, Status.time_limit) and not shards.any_is("confined")
    )
    solved = last if is_last else incumbent.best or last
    x = start.copy() if solved is None else solved.x
    attempt = driver.attempt if status is Status.solved else None
    source = Source(
        ending.certificate or (attempt.solved if attempt else solved),
        attempt,
        bool(ending.certificate),
    )
    objective, duals = final_pass(shards, local, problem, x, source)
    if (
        status is not Status.stopped
        and incumbent.best not in (None, solved)
        and not objective <= incumbent.objective
    ):
        return (
            incumbent.best.x,
            incumbent.objective,
            [np.broadcast_to(math.nan, y.shape) for y in duals],
        )
    return (
        x,
        incumbent.objective
        if math.isnan(objective) and solved and solved is incumbent.best
        else objective,
        duals,
    )
