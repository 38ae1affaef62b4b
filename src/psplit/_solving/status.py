"""How a solve can end, and which endings warn."""

from __future__ import annotations

import enum

from psplit._options import Options


class ConvergenceWarning(UserWarning):
    """A solve ended without a solution."""


class Status(str, enum.Enum):
    """How a solve ended. Each member equals its name as a string."""

    # In the order of the C++ enum.
    solved = "solved"
    max_iter = "max_iter"
    time_limit = "time_limit"
    stopped = "stopped"
    infeasible = "infeasible"
    unbounded = "unbounded"
    stalled = "stalled"
    numerical_error = "numerical_error"

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return repr(self.name)


Status.__module__ = ConvergenceWarning.__module__ = "psplit"  # as pickles name them
STATUSES = tuple(Status)
# A solve that ended so was on its way to infinity: it is no start for another, and has no prices.
RUNAWAY = (Status.infeasible, Status.unbounded, Status.numerical_error)


def deserves_warning(status: Status, options: Options) -> bool:
    expected = status is Status.max_iter or status is Status.time_limit
    unsolved = status not in (Status.solved, Status.stopped)
    return unsolved and options.warn and not (expected and options.tol == 0)
