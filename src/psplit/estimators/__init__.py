"""Sparse linear models for scikit-learn.

The group models penalise `l1_ratio * |w|_1 + (1 - l1_ratio) * sum_g weight_g * |w_g|_2`. These
arguments are shared:

    groups: one label per column (-1 or None: no group), or a list or dict of lists of columns, by
        position or name, which may overlap. With None, the model is the lasso.
    group_weights: in the order of the sorted labels, or of the list. By default, the square root
        of each group's size.
    fit_intercept: whether to fit an intercept, which is never penalised.
    positive: whether to keep the coefficients from being negative.
    class_weight: for a classifier, "balanced" or a weight for each class, as a dict.
    tol, max_iter: as in `psplit.solve`.
    n_jobs: the most threads, counted as in joblib; by default all cores.

After `fit`, each has `coef_`, `intercept_` and `n_iter_`.
"""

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
