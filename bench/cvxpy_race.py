"""Models written in CVXPY, solved by psplit and by Clarabel. Translation is part of the time."""

from __future__ import annotations

import functools
import statistics
from typing import Any

import numpy as np

from bench.field.race import ERROR, VIOLATION
from bench.timing import Table, median_time


def is_right(problem: Any, optimum: float) -> bool:
    """Grade the values in a CVXPY problem's variables, by CVXPY's own arithmetic."""
    return (
        problem.status == "optimal"
        and abs(problem.objective.value - optimum) <= ERROR * abs(optimum)
        and all(np.max(own.violation()) <= VIOLATION for own in problem.constraints)
    )


def solved(write: Any, **options: Any) -> Any:
    problem = write()
    problem.solve(**options)
    return problem


def cvxpy_models(seed: int = 0) -> None:
    import psplit.cvxpy  # noqa: F401
    from tests.cvxpy_models import MODELS

    table, ratios = Table(), []
    for model in MODELS:
        write = model(np.random.default_rng(seed), 1.0)
        reference = solved(write, solver="CLARABEL")
        ours = median_time(
            functools.partial(solved, write, method="psplit"),
            functools.partial(is_right, optimum=reference.value),
        )
        theirs = median_time(functools.partial(solved, write, solver="CLARABEL"))
        variables = sum(variable.size for variable in reference.variables())
        table.versus(f"{model.__name__}, {variables:,} variables", ours, "Clarabel", theirs)
        ratios.append(theirs / ours)
    print(f"\nThe geometric mean is {statistics.geometric_mean(ratios):.1f}")
