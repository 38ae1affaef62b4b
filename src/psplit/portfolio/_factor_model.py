"""A covariance given by its factors."""

import dataclasses
from typing import Any

import numpy as np

from psplit import inputs
from psplit.storage import Stored


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FactorModel(Stored):
    """The covariance `B C B' + diag(s)`, which is never formed.

    Args:
        loadings: `B`, with a row per asset and a column per factor.
        specific_variance: `s`, one number or one per asset.
        factor_covariance: `C`; by default the identity.
    """

    loadings: Any
    specific_variance: Any
    factor_covariance: Any = None

    def __repr__(self) -> str:
        return "FactorModel({} assets, {} factors)".format(*np.shape(self.loadings))


def root(model: FactorModel) -> Any:
    """Return F with F F' = B C B'."""
    if model.factor_covariance is None:
        return model.loadings
    B = inputs.real_array(model.loadings, "FactorModel: loadings")
    what = "FactorModel: factor_covariance"
    C = model.factor_covariance
    factors = inputs.leading([inputs.index_of(model.loadings, 1), inputs.index_of(C)])
    C = inputs.real_array(
        inputs.aligned(inputs.aligned(C, factors, what, 0), factors, what, 1), what
    )
    if C.shape != B.shape[1:] * 2 or not np.isfinite(C).all():
        raise ValueError(f"{what} must be finite, with a row and a column for each factor")
    values, vectors = np.linalg.eigh(C)
    if values[0] < -1e-8 * values[-1] or np.abs(C - C.T).max() > 1e-7 * values[-1]:
        raise ValueError(f"{what} must be symmetric and positive semidefinite")
    return B @ (vectors * np.sqrt(np.maximum(values, 0)))
