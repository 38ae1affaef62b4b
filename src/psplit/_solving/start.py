"""Where a solve starts: from `x0`, or from an earlier result."""

from __future__ import annotations

from typing import Any

import numpy as np

from psplit._inputs import arrays
from psplit._inputs.each import aligned
from psplit._options import Options
from psplit._planning.plan import Memory, Plan, Solvable, make_plan
from psplit._solving.result import Result
from psplit._solving.status import RUNAWAY

Start = tuple[Any, ...] | None  # as csrc/bindings/solver.cpp reads it


def prepare(
    problem: Solvable, options: Options, x0: Any, warm_start: Any, memory: Memory | None = None
) -> tuple[Plan, Start]:
    """Plan a problem, and check its start against it."""
    if warm_start is None and x0 is None:
        return make_plan(problem, options, memory=memory), None
    size, start = read_start(x0, warm_start)
    plan = make_plan(problem, options, size, "x0" if warm_start is None else "warm_start", memory)
    if plan.labels is not None and warm_start is None:
        start = read_start(aligned(x0, plan.labels, "x0"), None)[1]
    return plan, start


def read_start(x0: Any, warm_start: Any) -> tuple[int, Start]:
    """Return the length of the variable that one of them implies, and the start."""
    if warm_start is None:
        x = arrays.vector(x0, "x0")
        return x.size, (x, None, (), (), None, None, "")
    if not isinstance(warm_start, Result):
        raise TypeError(
            f"warm_start must be a Result, not {type(warm_start).__name__}; for a point, use x0"
        )
    if x0 is not None:
        raise ValueError("pass x0 or warm_start, not both")
    if warm_start.status in RUNAWAY:
        return np.size(warm_start.x), None
    state, what = warm_start.state, "warm_start: its state"
    w, points = ([arrays.vector(part, what) for part in parts] for parts in (state.w, state.x))
    steps = arrays.vector(state.rho, what)
    return np.size(warm_start.x), (
        arrays.vector(warm_start.x, "warm_start: x"),
        arrays.vector(state.z, what),
        w,
        points,
        steps if (steps > 0).all() else None,
        None if state.gamma is None else arrays.positive(state.gamma, what),
        warm_start._last_method(),
    )
