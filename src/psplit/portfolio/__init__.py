"""Least-variance and mean-variance portfolios, and the efficient frontier.

Every function takes the covariance first: an array, a DataFrame or a `FactorModel`. With pandas
inputs, assets are matched by label and the weights come back labelled. Each takes these limits:

    bounds: `(lower, upper)` on each weight, as numbers, vectors or None. By default long-only.
    budget: the sum of the weights, by default 1.
    groups: `{name: (assets, lower, upper)}`, which bounds the total weight of some assets.
    current: the weights held now, from which turnover and costs are measured.
    max_turnover: a limit on `sum |weights - current|`.
    costs: the cost per unit traded, one number or one per asset; it is added to the objective.

For a back-test, give a covariance for each day (three axes, or what `returns.rolling(w).cov()`
gives), a row of means for each, or any vector or number as an `Each`. The result is
then `Portfolios`.

Any other keyword is an option of `psplit.solve`.
"""

from ._factor_model import FactorModel
from ._limits import InfeasibleError, NoSolutionError
from ._models import efficient_frontier, mean_variance, min_variance
from ._results import Frontier, Portfolio, Portfolios

__all__ = [
    "FactorModel",
    "Frontier",
    "InfeasibleError",
    "NoSolutionError",
    "Portfolio",
    "Portfolios",
    "efficient_frontier",
    "mean_variance",
    "min_variance",
]

for _name in __all__:
    globals()[_name].__module__ = __name__  # as pickles name them
