"""Watching a solve: the callback and the log."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

from psplit._inputs.arrays import Vector
from psplit._options import Options


@dataclasses.dataclass(frozen=True, eq=False)
class Info:
    """What a callback sees.

    Attributes:
        iteration: how many have been made.
        x: a copy of the present point.
        primal_residual: as in `Result`.
        dual_residual: likewise.
        forward_evals: likewise.
        time: the seconds so far, without those in callbacks.
        index: the number of the problem in a batch; otherwise None.
    """

    iteration: int
    x: Vector = dataclasses.field(repr=False)
    primal_residual: float
    dual_residual: float
    forward_evals: int
    time: float
    index: int | None  # of the problem, in a batch
    _objective: Callable[[Vector], float] = dataclasses.field(repr=False)

    @property
    def objective(self) -> float | None:
        """The sum of the finite terms at `x`, computed on request."""
        value = self._objective(self.x)
        return None if math.isnan(value) else value


def print_header(n: int, blocks: str, options: Options, threads: int) -> None:
    settings = f"method {options.method}, tol {options.tol:g}, threads {threads}"
    print(f"psplit: {n} variables, {settings}")
    print(blocks)
    print("iteration        objective    primal      dual  forward   seconds")


def print_row(info: Info) -> None:
    value = info.objective
    objective = "-" if value is None else f"{value:.9e}"
    print(
        f"{info.iteration:>9} {objective:>16} {info.primal_residual:>9.2e} "
        f"{info.dual_residual:>9.2e} {info.forward_evals:>8} {info.time:>9.4f}",
        flush=True,
    )


def observer(
    objective: Callable[[Vector], float], options: Options, index: int | None = None
) -> Callable[..., bool] | None:
    """Return the function that C++ calls between iterations, if anyone is watching."""
    callback, logged = options.callback, options.verbose and index is None
    if callback is None and not logged:
        return None

    def notify(
        iteration: int, x: Vector, primal: float, dual: float, evals: int, time: float
    ) -> bool:
        info = Info(iteration, x, primal, dual, evals, time, index, objective)
        if logged and iteration % 10 ** (len(str(iteration)) - 1) == 0:  # 1, 2, .. 10, 20, .. 100
            print_row(info)
        return callback is not None and bool(callback(info))

    return notify
