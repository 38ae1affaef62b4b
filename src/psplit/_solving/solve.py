"""Solving one problem."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

from numpy.typing import ArrayLike

from psplit import _core
from psplit._blas import BlasLimit
from psplit._inputs.arrays import Vector
from psplit._maps.linear_map import forget_shared
from psplit._options import Options, read_options, takes_options
from psplit._planning.plan import Plan, Solvable
from psplit._solving.observer import observer, print_header
from psplit._solving.result import Result
from psplit._solving.start import Start, prepare
from psplit._solving.status import ConvergenceWarning, deserves_warning
from psplit._terms.losses import SquaredError
from psplit._terms.term import Term

_R = TypeVar("_R", bound=Result)


class Elsewhere:
    """Solves a problem whose rows are in Dask arrays, and returns None for any other.

    That builds on solves in this process, so `psplit` itself supplies it.
    """

    solve: ClassVar[Callable[[Solvable, Options, Any, Any], Result | None]]


@takes_options
def solve(
    problem: Solvable,
    *,
    x0: ArrayLike | None = None,
    warm_start: Result | None = None,
    **options: Any,
) -> Result:
    """Minimise a sum of terms, or solve the inclusion that a list of blocks describes.

    A solve that ends unsolved warns with `ConvergenceWarning`, unless the callback stopped it or
    it ran out its limit with `tol=0`. The rows of a large Dask array stay where they are: on the
    current `Client`, or with none in Dask's threads.

    Args:
        problem: a term, a sum of terms, or a list of blocks.
        x0: the starting point. It also gives the variable's length if no term does.
        warm_start: an earlier `Result`, of this problem or a similar one, to start from.

    Example:
        >>> import psplit as ps
        >>> result = ps.solve(ps.SquaredError([3.0, 0.5, -2.0]) + ps.L1(1.0) + ps.Box(-0.5, 5))
        >>> print(result.status, result.x, result.objective)
        solved [ 2.   0.  -0.5] 4.25
    """
    chosen = read_options(options, ("x0", "warm_start"))
    result = solve_anywhere(problem, chosen, x0, warm_start)
    warn_if_unsolved(result, chosen, stacklevel=2)
    return result


def solve_anywhere(problem: Solvable, chosen: Options, x0: Any, warm_start: Any) -> Result:
    return Elsewhere.solve(problem, chosen, x0, warm_start) or run(
        Result, *prepare(problem, chosen, x0, warm_start), chosen
    )


def run(
    kind: type[_R], plan: Plan, start: Start, chosen: Options, kept: _core.Workspace | None = None
) -> _R:
    threads = chosen.team()
    forget_shared()
    if chosen.verbose:
        print_header(plan.legend.n, plan.legend.form.describe(), chosen, threads)
    # User code runs while OpenMP's threads are idle, so its BLAS may have them.
    with BlasLimit(threads if plan.native.calls_python() else 1):
        outcome = _core.solve(
            plan.native,
            chosen.native(threads),
            start,
            observer(plan.native.objective, chosen),
            chosen.callback is not None,
            kept,
        )
    result = kind._from_outcome(outcome, plan.legend, chosen.tunings())
    if chosen.verbose:
        print(f"{result.message}, {result.time:.3g} s")
    return result


def warn_if_unsolved(result: Result, chosen: Options, stacklevel: int) -> None:
    if deserves_warning(result.status, chosen):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=stacklevel + 1)


def solve_prox(term: Term, t: Vector, rho: float) -> Vector:
    """Return a prox that has no direct formula: to ten digits, unless the vector is long."""
    return solve(SquaredError(t, 1 / rho) + term, tol=1e-10 if t.size <= 10_000 else 1e-7).x
