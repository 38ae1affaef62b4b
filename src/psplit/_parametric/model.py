"""A function from arrays to a problem, which is solved again and again, and differentiated."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from psplit._batch.result import BatchResult
from psplit._batch.solve import solve_stack
from psplit._inputs import arrays
from psplit._inputs.arrays import Vector
from psplit._inputs.each import Each, aligned
from psplit._inputs.labels import Labels, is_default
from psplit._options import read_options, takes_options
from psplit._parametric.solution import Solution
from psplit._parametric.template import Call, Template, names_of
from psplit._solving.result import Result
from psplit._solving.solve import warn_if_unsolved
from psplit._solving.workspace import Workspace


def _read_rows(
    given: Any,
    what: str,
    shape: tuple[int, ...],
    labels: tuple[Labels, ...],
    call: Call,
    is_stacked: bool,
) -> Vector:
    """Return an array of this shape with a leading axis. If `is_stacked`, it may come with one."""
    if is_stacked and (isinstance(given, Each) or np.ndim(given) > len(shape)):
        given = (given if isinstance(given, Each) else Each(given))._matching(call.problems, what)
        shape = (call.count, *shape)
    for axis, wanted in enumerate(labels):
        given = aligned(given, wanted, what, axis)
    rows = arrays.real_array(given.array if is_stacked and isinstance(given, Each) else given, what)
    if rows.shape != shape:
        raise ValueError(f"{what} must have the shape {shape}, not {rows.shape}")
    return (rows if isinstance(given, Each) else rows[None]).astype(np.float64, copy=False)


def _labelled(array: Vector, labels: tuple[Labels, ...]) -> Any:
    if array.ndim > 2 or all(own is None for own in labels):
        return float(array) if array.ndim == 0 else array
    pandas = sys.modules["pandas"]
    return (pandas.Series if array.ndim == 1 else pandas.DataFrame)(array, *labels, copy=False)


class Parametric:
    """A problem that is a function of arrays, to be solved for many values and differentiated.

    The function is called once, with stand-ins for its arguments, and again only if their shapes or
    labels change. A stand-in goes wherever an `Each` may. It has a `shape`, and can be indexed and
    combined by `+ - * /`. An argument that is no array, such as a sparse matrix, is passed as it
    is. Whatever else the function uses must stay as it is.

    Args:
        function: takes the arguments, and returns a term or a sum of terms.

    Example:
        >>> import psplit as ps
        >>> model = ps.Parametric(lambda b, weight: ps.SquaredError(b) + ps.L1(weight))
        >>> result = model.solve([3.0, 0.5], 1.0)
        >>> d_b, d_weight = model.vjp(result, [1.0, 1.0])
        >>> result.x.tolist(), d_b.round(6).tolist(), round(d_weight, 6)
        ([2.0, 0.0], [1.0, 0.0], -1.0)
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"Parametric: function must be callable, not {type(function).__name__}")
        self._function = function
        self._last: tuple[Call, Template, Workspace] | None = None

    @takes_options
    def solve(self, *arguments: Any, x0: Any = None, warm_start: Any = None, **options: Any) -> Any:
        """Solve at these values, starting from what the last solve left, and return a `Result`.

        If any argument is an `Each` this is a stack, which takes the options of `solve_batch` and
        returns a `BatchResult`.

        Args:
            arguments: one for each of the function's, by position. They are copied.
            x0: a starting point, in place of the last answer.
            warm_start: a result to start from, in place of the last.
        """
        others = ["x0", "warm_start"]
        if is_stack := any(isinstance(own, Each) for own in arguments):
            executor, progress = options.pop("executor", None), options.pop("progress", False)
            others += ["executor", "progress"]
        chosen = read_options(options, others)
        call, template, workspace = self._prepare(arguments)
        filled = template.fill(call)
        result: Result | BatchResult
        if is_stack:
            # An argument that the function does not use still counts the problems.
            stack = (
                filled if filled.is_stack else filled + Each(np.zeros(call.count), call.problems)
            )
            result = solve_stack(stack, chosen, progress, executor, x0, warm_start)
        else:
            result = workspace._solve(filled, chosen, x0, warm_start)
            warn_if_unsolved(result, chosen, stacklevel=2)
        vars(result)["_solution"] = self._function, Solution(template, call, filled, result, chosen)
        return result

    def _prepare(self, arguments: Sequence[Any]) -> tuple[Call, Template, Workspace]:
        last = self._last
        before = last[0] if last and len(last[0].names) == len(arguments) else None
        names = before.names if before else names_of(self._function, len(arguments))
        call = Call.read(names, arguments, before)
        if last and call.is_like(last[0]):
            template, workspace = last[1:]
        else:
            template, workspace = Template(self._function, call), Workspace()
        self._last = call, template, workspace
        return call, template, workspace

    def _solution_of(self, result: Any) -> Solution:
        function, solution = getattr(result, "_solution", (None, None))
        if not isinstance(solution, Solution) or function is not self._function:
            raise ValueError(
                "result must be one that this model's solve returned: "
                "not a part of it, and not one that has been pickled"
            )
        return solution

    def vjp(self, result: Result | BatchResult, g: Any) -> tuple[Any, ...]:
        """Return the gradient of `g'x` in each argument, at a solved result.

        Each has the shape and labels of its argument, or is None if that is no array. In a stack an
        `Each` gets a row for each problem, and any other argument the sum over the problems.

        Args:
            result: what `solve` returned.
            g: a vector of the length of `x`, or for a stack a row for each problem.
        """
        solution = self._solution_of(result)
        call, labels = solution.call, (solution.template.variables,)
        rows = _read_rows(g, "g", solution.shape[1:], labels, call, bool(call.stacked))
        problems = None if is_default(call.problems) else call.problems
        wanted = [k for k, is_array in enumerate(call.is_array) if is_array]
        gradients = solution.vjp(np.broadcast_to(rows, solution.shape), wanted, call.stacked)
        return tuple(
            None
            if own is None
            else _labelled(own, (problems, *call.labels[k]))
            if k in call.stacked
            else _labelled(own[0], call.labels[k])
            for k, own in enumerate(gradients)
        )

    def jvp(self, result: Result | BatchResult, *changes: Any) -> Any:
        """Return the rate at which `x` moves as the arguments move, at a solved result.

        Args:
            result: what `solve` returned.
            changes: for each argument, an array of its shape, or None for no change. In a stack, an
                `Each` may have a row for each problem.
        """
        solution = self._solution_of(result)
        call = solution.call
        if len(changes) != len(call.values):
            raise TypeError(
                f"jvp needs {len(call.values)} changes, each an array or None, not {len(changes)}"
            )
        moves: list[Any] = [None] * len(changes)
        for k, own in enumerate(changes):
            if own is not None and not call.is_array[k]:
                raise TypeError(f"{call.names[k]} is no array, so its change must be None")
            if own is not None:
                shape, what = call.values[k].shape[1:], f"the change of {call.names[k]}"
                moves[k] = _read_rows(own, what, shape, call.labels[k], call, k in call.stacked)
        dx = solution.jvp(moves)
        return result._labelled(dx, "x") if isinstance(result, BatchResult) else dx[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._function,)

    def __repr__(self) -> str:
        return f"Parametric({getattr(self._function, '__name__', self._function)})"
