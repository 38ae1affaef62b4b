"""Solving one problem."""

from __future__ import annotations

import warnings
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from psplit import _core
from psplit._inputs import arrays
from psplit._inputs.arrays import Vector
from psplit._maps.linear_map import forget_shared
from psplit._options import Options, read_options, takes_options
from psplit._planning.plan import Plan, Solvable, make_plan
from psplit._solving.observer import observer, print_header
from psplit._solving.result import ConvergenceWarning, Result, Status
from psplit._terms.losses import SquaredError
from psplit._terms.term import Term
from psplit._threads import BlasLimit

Start = tuple[Any, ...] | None  # as csrc/bindings/solver.cpp reads it
_R = TypeVar("_R", bound=Result)


def prepare(problem: Solvable, options: Options, x0: Any, warm_start: Any) -> tuple[Plan, Start]:
    """Plan a problem, and check its start against it."""
    if warm_start is None and x0 is None:
        return make_plan(problem, options), None
    if warm_start is None:
        x = arrays.vector(x0, "x0")
        return make_plan(problem, options, x.size), (x, None, (), (), None, None)
    if not isinstance(warm_start, Result):
        raise TypeError(
            f"warm_start must be a Result, not {type(warm_start).__name__}; for a point, use x0"
        )
    if x0 is not None:
        raise ValueError("pass x0 or warm_start, not both")
    plan = make_plan(problem, options, np.size(warm_start.x), "warm_start")
    if warm_start.status in (Status.infeasible, Status.unbounded, Status.numerical_error):
        return plan, None  # it ended on its way to infinity
    state, what = warm_start.state, "warm_start: its state"
    w, points = ([arrays.vector(part, what) for part in parts] for parts in (state.w, state.x))
    steps = arrays.vector(state.rho, what)
    return plan, (
        arrays.vector(warm_start.x, "warm_start: x"),
        arrays.vector(state.z, what),
        w,
        points,
        steps if (steps > 0).all() else None,
        None if state.gamma is None else arrays.positive(state.gamma, what),
    )


def deserves_warning(status: Status, options: Options) -> bool:
    expected = status is Status.max_iter or status is Status.time_limit
    return status not in (Status.solved, Status.stopped) and not (expected and options.tol == 0)


@takes_options
def solve(
    problem: Solvable,
    *,
    x0: ArrayLike | None = None,
    warm_start: Result | None = None,
    **options: Any,
) -> Result:
    """Minimise a sum of terms, or solve the inclusion that a list of `Block`s describes.

    A solve that ends unsolved warns with `ConvergenceWarning`, unless the callback stopped it or
    it ran out its limit with `tol=0`.

    Args:
        problem: a term, a sum of terms, or a list of blocks.
        x0: the starting point. It also gives the variable's length if no term does.
        warm_start: an earlier `Result`, of this problem or a similar one, to start from.
    """
    return solve_with(Result, problem, read_options(options, ("x0", "warm_start")), x0, warm_start)


def solve_with(kind: type[_R], problem: Solvable, chosen: Options, x0: Any, warm_start: Any) -> _R:
    plan, start = prepare(problem, chosen, x0, warm_start)
    threads = chosen.team()
    forget_shared()
    if chosen.verbose:
        print_header(plan, chosen, threads)
    # User code runs while OpenMP's threads are idle, so its BLAS may have them.
    with BlasLimit(threads if plan.native.calls_python() else 1):
        outcome = _core.solve(
            plan.native,
            chosen.native(threads),
            start,
            observer(plan, chosen),
            chosen.callback is not None,
        )
    result = kind._from_outcome(outcome, plan.legend)
    if chosen.verbose:
        print(f"{result.message}, {result.time:.3g} s")
    if deserves_warning(result.status, chosen):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
    return result


def solve_prox(term: Term, t: Vector, rho: float) -> Vector:
    """Return a prox that has no direct formula: to ten digits, unless the vector is long."""
    return solve(SquaredError(t, 1 / rho) + term, tol=1e-10 if t.size <= 10_000 else 1e-7).x
