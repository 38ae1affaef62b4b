"""What the models return."""

import dataclasses
from typing import Any

import numpy as np

import psplit as ps
from psplit.storage import Stored

from ._assets import Vector


@dataclasses.dataclass(frozen=True, eq=False)
class Portfolio(Stored):
    """One portfolio.

    Attributes:
        weights: an array, or a Series if the assets had labels.
        expected_return: before costs; None if no means were given.
        variance: that of the weights, also with `active=True`.
        result: the solver's own `Result`.
        tracking_error: the volatility of `weights - benchmark`, if there is a benchmark.
        sharpe_ratio: from `max_sharpe`; otherwise None.
        cvar: from `min_cvar`; otherwise None.
        prices: for each limit, by the name of its argument, the rate at which the optimum changes
            as the limit rises. `"bounds"` has one for each asset, and `"groups"` and `"exposures"`
            a dict by your names. The optimum is of what is minimised: where a model maximises a
            utility, a return or a ratio, it is the negative of that.
    """

    weights: Any
    expected_return: float | None
    variance: float
    result: ps.Result
    tracking_error: float | None = None
    sharpe_ratio: float | None = None
    cvar: float | None = None
    prices: dict[str, Any] = dataclasses.field(default_factory=dict)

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
    """The fields of a `Portfolio`, with a row for each day or account, and NaN where not solved.

    Attributes:
        weights: a matrix, or a DataFrame if the days or the assets had labels.
        expected_return: before costs; None if no means were given.
        variance: that of the weights.
        result: the solver's own `BatchResult`.
        tracking_error: if there is a benchmark; otherwise None.
        sharpe_ratio: from `max_sharpe`; otherwise None.
        cvar: from `min_cvar`; otherwise None.
        prices: those of each limit, by the name of its argument.
    """

    weights: Any
    expected_return: Any
    variance: Any
    result: ps.BatchResult
    tracking_error: Any = None
    sharpe_ratio: Any = None
    cvar: Any = None
    prices: dict[str, Any] = dataclasses.field(default_factory=dict)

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
    """Portfolios along the frontier.

    Attributes:
        weights: a row for each portfolio.
        returns: the expected return of each, before costs.
        variances: the variance of each.
        results: the solver's own `BatchResult`.
    """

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
