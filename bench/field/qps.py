"""The Maros-Meszaros problems of over 1,000 variables, beside PIQP."""

from __future__ import annotations

import dataclasses
import functools
import statistics
import warnings

import psplit as ps
from bench import peers, workloads
from bench.field.race import apart, here
from bench.timing import Table, show
from bench.workloads import QP

SECONDS = 10
_REFERENCE_TOL, _REFERENCE_SECONDS = 1e-9, 60
_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, _REFERENCE_TOL)


def _with_optimum(qp: QP) -> QP | None:
    run = apart(functools.partial(peers.piqp, qp, _REFERENCE_TOL), _REFERENCE_SECONDS)
    if run is None or run[1][1] != "PIQP_SOLVED":
        return None
    return dataclasses.replace(qp, optimum=qp.objective(run[1][0]))


def _piqp_seconds(qp: QP) -> float | None:
    """Return its time at the loosest tolerance that is right."""
    for tol in _TOLERANCES:
        run = apart(functools.partial(peers.piqp, qp, tol), 2 * SECONDS)
        if run is None or run[0] > SECONDS:
            return None
        seconds, (x, status) = run
        if status == "PIQP_SOLVED" and qp.is_right(x):
            return seconds
    return None


def _psplit(qp: QP) -> tuple[float, ps.Result]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.ConvergenceWarning)
        return here(lambda: ps.solve(qp.problem(), time_limit=SECONDS))


def large_qps() -> None:
    problems = workloads.large_qps()
    table = Table(("problem", "variables", "psplit", "status", "PIQP", "ratio"))
    ours_right = theirs_right = graded = 0
    ratios = []
    for given in problems:
        ours, result = _psplit(given)
        cells = given.name, len(given.q), show(ours)
        if (qp := _with_optimum(given)) is None:
            table.row(*cells, f"{result.status}, not graded", "finds no optimum", "")
            continue
        theirs, right = _piqp_seconds(qp), result.success and qp.is_right(result.x)
        false = not right and result.status in ("solved", "infeasible", "unbounded")
        graded += 1
        ours_right += right
        theirs_right += theirs is not None
        ratio = ""
        if right and theirs is not None:
            ratios.append(theirs / ours)
            ratio = f"{ratios[-1]:.2f}"
        peer = "not reached" if theirs is None else show(theirs)
        table.row(*cells, f"{result.status}{' FALSE' * false}", peer, ratio)
    print(f"\nOf {graded}, psplit is right on {ours_right} and PIQP on {theirs_right}.")
    if ratios:
        print(f"Where both are, the geometric mean is {statistics.geometric_mean(ratios):.2f}.")
