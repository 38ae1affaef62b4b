"""What is raised in place of a portfolio."""

from __future__ import annotations

import psplit as ps


class InfeasibleError(ValueError):
    """No portfolio meets the limits.

    Args:
        message: the same in words. The others are kept as attributes.
        limits: the names of limits that clash, none of which could be left out.
        return_range: the least and greatest return within the other limits, if it is the target
            return that cannot be met; otherwise None.
        nearest: for each of those limits that is one number, the nearest value that can hold.
    """

    def __init__(
        self,
        message: str,
        limits: tuple[str, ...] = (),
        return_range: tuple[float, float] | None = None,
        nearest: dict[str, float] | None = None,
    ) -> None:
        super().__init__(message)
        self.limits, self.return_range, self.nearest = limits, return_range, nearest or {}


class NoSolutionError(ValueError):
    """The solve broke down, stalled or found no limit to the objective.

    Args:
        message: what happened, and what to do about it.
        result: its `Result`, if there was one, which is kept as an attribute. Its `x` is no
            portfolio to trade on.
    """

    def __init__(self, message: str, result: ps.Result | None = None) -> None:
        super().__init__(message)
        self.result = result


NOT_SEMIDEFINITE = (
    "The covariance is not positive semidefinite, as one estimated pairwise from returns with "
    "gaps often is. Estimate it from complete rows, shrink it, or clip its negative eigenvalues"
)
