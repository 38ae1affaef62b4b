"""Portfolios: least variance or CVaR; greatest return, utility or Sharpe ratio; risk parity.

All but `min_cvar` take the covariance first: an array, a DataFrame or a `FactorModel`. With pandas
inputs, assets are matched by label and the weights come back labelled. Every model takes the same
limits and costs, which its own help lists.

For a back-test, give a covariance for each day (three axes, or what `returns.rolling(w).cov()`
gives), a row of means for each, or any vector or number as an `Each`. The result is
then `Portfolios`.

Any other keyword is an option of `psplit.solve`.
"""

from ._errors import InfeasibleError, NoSolutionError
from ._factor_model import FactorModel
from ._models import efficient_frontier, max_return, mean_variance, min_variance
from ._other_risks import min_cvar, risk_parity
from ._results import Frontier, Portfolio, Portfolios
from ._sharpe import max_sharpe

__all__ = [
    "FactorModel",
    "Frontier",
    "InfeasibleError",
    "NoSolutionError",
    "Portfolio",
    "Portfolios",
    "efficient_frontier",
    "max_return",
    "max_sharpe",
    "mean_variance",
    "min_cvar",
    "min_variance",
    "risk_parity",
]

for _name in __all__:
    globals()[_name].__module__ = __name__  # as pickles name them
