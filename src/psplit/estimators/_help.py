"""The help of the arguments that several estimators, or several of their methods, share."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

_Documented = TypeVar("_Documented", bound=Callable[..., Any])

_ARGUMENTS = {
    "groups": "one label for each column, with -1 or None for no group; or a list or dict of lists "
    "of columns, by position or name, which may overlap. With None, the model is the lasso.",
    "alpha": "the weight of the penalty.",
    "alphas": "the values of `alpha` to try, or how many, from one that leaves no coefficient down "
    "to `eps` times that.",
    "C": "the weight of the loss.",
    "Cs": "the values of `C` to try, or how many, from one that leaves no coefficient up to "
    "`1 / eps` times that.",
    "eps": "the ratio of the weakest penalty to the strongest.",
    "cv": "the folds, as for any of scikit-learn's estimators; by default five.",
    "scoring": "any of scikit-learn's scorers, or its name.",
    "l1_ratio": "the share of the penalty, from 0 to 1, that is on single coefficients.",
    "group_weights": "in the order of the sorted labels, or of the list. By default, the square "
    "root of each group's size.",
    "fit_intercept": "whether to fit an intercept, which is never penalised.",
    "tol": "as in `psplit.solve`.",
    "max_iter": "as in `psplit.solve`.",
    "n_jobs": "the most threads, counted as in joblib; by default all cores.",
    "positive": "whether to keep the coefficients from being negative.",
    "class_weight": '"balanced", or a dict with a weight for each class.',
    "X": "a row for each sample: an array, a DataFrame, a sparse matrix or a Dask array.",
    "y": "the target of each sample.",
    "sample_weight": "the weight of each sample; by default 1.",
    "params": "with metadata routing, what goes to the splitter, such as `groups`.",
}


def with_arguments(documented: _Documented) -> _Documented:
    """Add to a docstring what each argument is."""
    names = [name for name in inspect.signature(documented).parameters if name != "self"]
    lines = (
        textwrap.fill(
            f"{name}: {_ARGUMENTS[name]}", 96, initial_indent=" " * 4, subsequent_indent=" " * 8
        )
        for name in names
    )
    text, heading, example = inspect.cleandoc(documented.__doc__ or "").partition("\n\nExample:")
    documented.__doc__ = "\n".join([text, "", "Args:", *lines]) + heading + example
    return documented
