"""What the models return."""

import dataclasses
from typing import Any

import numpy as np

import psplit as ps
from psplit.storage import Stored

from ._assets import Vector


@dataclasses.dataclass(frozen=True, eq=False)
class Portfolio(Stored):
    """One portfolio. `expected_return` is before costs, and None if no means were given.

    `tracking_error` needs a benchmark, and `sharpe_ratio` and `cvar` come from their own models.
    """

    weights: Any
    expected_return: float | None
    variance: float
    result: ps.Result
    tracking_error: float | None = None
    sharpe_ratio: float | None = None
    cvar: float | None = None

    @property
    def volatility(self) -> float:
        """The standard deviation."""
        return float(np.sqrt(self.variance))

    def __repr__(self) -> str:
        mean = (
            "" if self.expected_return is None else f"expected_return={self.expected_return:.6g}, "
        )
        held = f"{np.count_nonzero(self.weights)} of {len(self.weights)} assets"
        return f"Portfolio({held}, {mean}volatility={self.volatility:.6g})"


@dataclasses.dataclass(frozen=True, eq=False)
class Portfolios(Stored):
    """The fields of a `Portfolio`, with a row for each day. They are NaN on a day not solved."""

    weights: Any
    expected_return: Any
    variance: Any
    result: ps.BatchResult
    tracking_error: Any = None
    sharpe_ratio: Any = None
    cvar: Any = None

    @property
    def volatility(self) -> Any:
        """The standard deviations."""
        return np.sqrt(self.variance)

    def __len__(self) -> int:
        return len(self.result)

    def __repr__(self) -> str:
        return f"Portfolios({len(self)}, of which {np.count_nonzero(self.result.success)} solved)"


@dataclasses.dataclass(frozen=True, eq=False)
class Frontier(Stored):
    """Portfolios along the frontier. `weights` has a row for each."""

    weights: Any
    returns: Vector
    variances: Vector
    results: ps.BatchResult

    @property
    def volatilities(self) -> Vector:
        """The standard deviations."""
        return np.sqrt(self.variances)

    def __len__(self) -> int:
        return len(self.returns)

    def __repr__(self) -> str:
        least, most = self.returns.min(), self.returns.max()
        return f"Frontier({len(self)} points, returns {least:.6g} to {most:.6g})"
