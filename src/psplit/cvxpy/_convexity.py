"""The check that a problem follows DCP, without CVXPY's search for least eigenvalues."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg

from ._trees import kind

# A singular covariance has negative eigenvalues of rounding, up to this share of its diagonal.
_ROUNDING = 1e-10


def _has_factor(P: Any) -> bool:
    lifted = np.array(P, np.float64)
    lifted.flat[:: len(P) + 1] = P.diagonal() * (1 + _ROUNDING) + np.finfo(float).tiny
    _, failed = scipy.linalg.lapack.dpotrf(lifted.T, clean=False, overwrite_a=True)
    return not failed and bool(np.isfinite(lifted.diagonal()).all())


def check_convexity(problem: Any, parts: Iterable[Any]) -> None:
    """Raise unless the problem follows DCP.

    CVXPY tests the matrix of a `quad_form` with ARPACK, which takes longer than the solve and can
    fail on a singular one. Where a Cholesky factor proves it semidefinite, that is noted first.
    """
    for node in parts:
        if kind(node) != "QuadForm" or vars(P := node.args[1]).get("_psd_test", False) is not None:
            continue
        if isinstance(P.value, np.ndarray) and np.isrealobj(P.value) and _has_factor(P.value):
            vars(P)["_psd_test"] = True
    if not problem.is_dcp():
        raise cp.error.DCPError(
            "the problem does not follow the rules of DCP, so it may not be convex"
        )
