"""Counting the iterations of a solve on a cluster: its limits, callback, log and history."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable

import numpy as np

from psplit._inputs.arrays import Vector
from psplit._options import Options
from psplit._solving.observer import Info, print_row
from psplit._solving.result import Result
from psplit._solving.status import Status


class EndedError(Exception):
    """Ends a solve with a status. `certificate` is the client's own solve that proved it."""

    def __init__(self, status: Status, reason: str = "", certificate: Result | None = None) -> None:
        self.status, self.reason, self.certificate = status, reason, certificate


class Watch:
    def __init__(self, options: Options) -> None:
        self.blocks = 0
        self._options, self._began = options, time.monotonic()
        limit = math.inf if options.time_limit is None else options.time_limit
        self.deadline = self._began + limit
        self.counts: Counter[str] = Counter()
        self.history: list[Vector] = []
        self.residuals = math.inf, math.inf
        self.forward_evals, self._watching = 0, 0.0

    def seconds(self) -> float:
        return time.monotonic() - self._began

    def time_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)

    def note(
        self,
        name: str,
        x: Vector,
        objective: Callable[[Vector], float],
        steps: Vector | None,
        known: float = math.nan,
    ) -> None:
        """Count an iteration, and end the solve if a limit or the callback says so.

        The objective takes a pass over the data, so the log shows it only if it is `known`.
        """
        self.counts[name] += 1
        options, arrived, k = self._options, self.seconds(), self.counts.total()
        numbers = *self.residuals, self.forward_evals, arrived - self._watching

        if options.history:
            gamma, rho = (
                options.gamma or 1.0,
                np.full(self.blocks, np.nan) if steps is None else steps,
            )
            self.history.append(np.r_[numbers[3], objective(x), numbers[:3], gamma, rho])
        if options.verbose:
            print_row(Info(k, x, *numbers, None, lambda _: known if known < math.inf else math.nan))
        stop = options.callback and options.callback(Info(k, x.copy(), *numbers, None, objective))
        self._watching += self.seconds() - arrived
        if stop:
            raise EndedError(Status.stopped)
        if k >= options.max_iter:
            raise EndedError(Status.max_iter)
        if not self.time_left():
            raise EndedError(Status.time_limit)
