"""Solving problems that are much alike, one after another."""

from __future__ import annotations

import contextlib
import threading
from typing import Any

from numpy.typing import ArrayLike

from psplit import _core
from psplit._options import Options, read_options, takes_options
from psplit._planning.plan import Memory, Solvable
from psplit._solving.result import Result
from psplit._solving.solve import Elsewhere, run, warn_if_unsolved
from psplit._solving.start import prepare
from psplit._solving.status import RUNAWAY
from psplit._terms.problem import Problem, Summand


class Workspace:
    """What one solve leaves for the next: its answer, its method, its orderings and its factors.

    It serves problems that share terms or maps, as the same objects. Their arrays must not be
    changed in place from one solve to the next. A copy or a pickle starts empty.

    Example:
        >>> import psplit as ps
        >>> workspace, fit = ps.Workspace(), ps.SquaredError([3.0, 1.0])
        >>> [workspace.solve(fit + ps.L1(weight)).x.tolist() for weight in (1, 2)]
        [[2.0, 0.0], [1.0, 0.0]]
    """

    def __init__(self) -> None:
        self._native, self._lock = _core.Workspace(), threading.Lock()
        self._plans = Memory()
        self._last: Result | None = None

    @takes_options
    def solve(
        self,
        problem: Solvable,
        *,
        x0: ArrayLike | None = None,
        warm_start: Result | None = None,
        **options: Any,
    ) -> Result:
        """As `psplit.solve`. With no start given, it starts from the last answer, if that fits.

        Args:
            problem: a term, a sum of terms, or a list of blocks.
            x0: the starting point.
            warm_start: another `Result` to start from.
        """
        chosen = read_options(options, ("x0", "warm_start"))
        result = self._solve_elsewhere(problem, chosen, x0, warm_start) or self._solve(
            problem, chosen, x0, warm_start
        )
        warn_if_unsolved(result, chosen, stacklevel=2)
        return result

    def _solve_elsewhere(
        self, problem: Solvable, chosen: Options, x0: Any, warm_start: Any
    ) -> Result | None:
        """On a cluster, only the answer is kept."""
        last = self._last
        if last and x0 is None and warm_start is None and isinstance(problem, Summand):
            x0 = last.x if last.x.size in (term._size for term in Problem([problem])) else None
        result = Elsewhere.solve(problem, chosen, x0, warm_start)
        if result is not None and result.status not in RUNAWAY:
            self._last = result._as_start()
        return result

    def _solve(self, problem: Solvable, chosen: Options, x0: Any, warm_start: Any) -> Result:
        planned = None
        if x0 is None and warm_start is None and self._last is not None:
            with contextlib.suppress(ValueError):  # it is of another length
                planned = prepare(problem, chosen, None, self._last, self._plans)
        planned = planned or prepare(problem, chosen, x0, warm_start, self._plans)
        if not self._lock.acquire(blocking=False):  # another thread has it, or a callback
            return run(Result, *planned, chosen)
        try:
            result = run(Result, *planned, chosen, self._native)
        except BaseException:
            self._native = _core.Workspace()  # a factor may be half made
            raise
        else:
            if not result.success:
                self._native = _core.Workspace()
            if result.status not in RUNAWAY:
                self._last = result._as_start()
        finally:
            self._lock.release()
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()
