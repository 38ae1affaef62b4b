"""Quadratic programs in OSQP's form."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from psplit._inputs import arrays
from psplit._inputs.arrays import Vector
from psplit._inputs.each import aligned
from psplit._inputs.labels import Labels, index_of, leading, vector_index
from psplit._maps.linear_map import Matrix
from psplit._options import read_options, takes_options
from psplit._solving.result import Result
from psplit._solving.solve import run, warn_if_unsolved
from psplit._solving.start import prepare
from psplit._terms.polyhedra import Box
from psplit._terms.quadratic import Linear, Quadratic

_INFINITY = 1e20


class QPResult(Result):
    """A `Result` with OSQP's dual `y`."""

    @property
    def y(self) -> Vector:
        """`P x + q + A'y = 0`: positive where a row is at `u`, and negative where it is at `l`."""
        return self.duals[1] if len(self.duals) > 1 else np.zeros(0)


def _whole(P: Any) -> Any:
    """Fill in a matrix of which only the upper triangle was given."""
    if hasattr(P, "matvec"):
        return P
    if hasattr(P, "columns"):  # in another order, a triangle is any one of each two entries
        P = aligned(P, P.index, "solve_qp: P, in its columns,", 1)
        entries = arrays.real_array(P, "solve_qp: P")
        if entries.shape[0] != entries.shape[1]:
            return P
        apart = entries - np.diag(np.diag(entries))
        return P if (apart * apart.T).any() else P + apart.T
    stored = Matrix(P, "solve_qp: P")._stored
    library = scipy.sparse if scipy.sparse.issparse(stored) else np
    if stored.shape[0] != stored.shape[1] or abs(library.tril(stored, -1)).sum():
        return P
    return stored + library.triu(stored, 1).T


def _bound(value: ArrayLike | None, rows: Labels, what: str, sign: int) -> Any:
    value = aligned(value, rows, what)
    bound = arrays.values(sign * np.inf if value is None else value, what, infinite=True)
    return np.where(sign * bound >= _INFINITY, sign * np.inf, bound)


@takes_options
def solve_qp(
    P: Any,
    q: ArrayLike | None = None,
    A: Any = None,
    l: ArrayLike | None = None,  # noqa: E741
    u: ArrayLike | None = None,
    *,
    x0: ArrayLike | None = None,
    warm_start: Result | None = None,
    **options: Any,
) -> QPResult:
    """Minimise `x'Px / 2 + q'x` subject to `l <= A x <= u`, which is OSQP's form.

    Args:
        P: a symmetric positive semidefinite matrix, whole or only its upper triangle; or None.
        q: the linear term, or None.
        A: a dense or sparse matrix, or None.
        l: the lower limit of each row, or None. From -1e20 down, it is absent.
        u: the upper limit of each row, or None. From 1e20 up, as at OSQP's infinity, it is absent.
        x0: the starting point.
        warm_start: an earlier `Result` to start from.

    Example:
        >>> import numpy as np, psplit as ps
        >>> result = ps.solve_qp(np.eye(2), None, [[1.0, 1.0]], [2.0], [np.inf])
        >>> print(result.x.round(3), result.y.round(3))
        [1. 1.] [-1.]
    """
    terms = [Linear(0.0 if q is None else q) if P is None else Quadratic(_whole(P), q)]
    if A is not None:
        rows = leading([index_of(A), vector_index(l), vector_index(u)])
        terms.append(Box(_bound(l, rows, "solve_qp: l", -1), _bound(u, rows, "solve_qp: u", 1)) @ A)
    elif any(bound is not None and np.size(bound) for bound in (l, u)):
        raise ValueError("solve_qp: l and u need A; for bounds on x itself, pass the identity")
    chosen = read_options(options, ("x0", "warm_start"))
    result = run(QPResult, *prepare(terms, chosen, x0, warm_start), chosen)
    warn_if_unsolved(result, chosen, stacklevel=2)
    return result
