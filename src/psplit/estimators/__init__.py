"""Sparse linear models for scikit-learn."""

try:
    import sklearn as _sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "psplit.estimators needs scikit-learn: install psplit's extra 'sklearn'"
    ) from error

from ._classifiers import SparseGroupLogisticRegression, SparseGroupLogisticRegressionCV
from ._regressors import FusedLasso, SparseGroupLasso, SparseGroupLassoCV

__all__ = [
    "FusedLasso",
    "SparseGroupLasso",
    "SparseGroupLassoCV",
    "SparseGroupLogisticRegression",
    "SparseGroupLogisticRegressionCV",
]

for _name in __all__:
    globals()[_name].__module__ = __name__  # as pickles name them
