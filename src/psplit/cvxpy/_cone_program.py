"""CVXPY's cone data as psplit's terms: `min x'Px / 2 + c'x + d` with `b - A x` in some cones."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

import psplit as ps

from ._atoms import symmetric_part
from ._placing import bounded, compact, impossible, shifted
from ._sums import Vector

_DENSE_SHARE = 0.5  # of its entries, from which a quadratic's matrix is held as dense


class _Part(NamedTuple):
    term: ps.Term
    rows: Any
    sign: float  # from the term's dual to that of its rows


class ConeProgram:
    """Presolve finds the losses, norms and balls that CVXPY wrote as slacks and cones.

    It keeps its last maps, so that a `Workspace` knows them again when only vectors have changed.
    """

    def __init__(self) -> None:
        self._last: dict[Any, tuple[Any, Any]] = {}

    def _kept(self, key: Any, matrix: Any, make: Callable[[Any], Any]) -> Any:
        before, made = self._last.get(key, (None, None))
        if before is None or not _is_same(before, matrix):
            made = make(matrix)
            self._last[key] = matrix, made
        return made

    def read(self, data: dict[str, Any]) -> tuple[ps.Problem, Callable[[ps.Result], Vector]]:
        """Return the problem, and the function from its result to the dual of each row."""
        A, b, dims = data["A"], data["b"], data["dims"]
        shapes = [own.args[0].shape for own in data["param_prob"].constr_map.get(cp.PSD, [])]
        parts = [*self._linear(A, b, dims), *self._cones(A, b, _cones_of(dims, shapes))]
        boxes = bounded(data["lower_bounds"], data["upper_bounds"])
        losses = [
            loss @ self._kept(("loss", k), G, _as_map)
            for k, (loss, G) in enumerate(data["log_sums"].losses())
        ]
        terms = [*(part.term for part in parts), *boxes, *losses]
        if (P := data.get("P")) is not None and P.count_nonzero():
            terms += self._kept("P", scipy.sparse.csr_array(P), _quadratics)
        terms.append(ps.Linear(np.ravel(data["c"])))

        def duals_of(result: ps.Result) -> Vector:
            y = np.zeros(b.size)
            for part, own in zip(parts, result.duals, strict=False):
                y[part.rows] = part.sign * own
            held = result.duals[len(parts) : (end := len(parts) + len(boxes))]
            y = data["bound_rows"].duals(y, [v for v in held if v.size == A.shape[1]])
            of_losses = [] if result.status == "infeasible" else result.duals[end:]
            return data["log_sums"].duals(y, of_losses)  # type: ignore[no-any-return]

        return ps.Problem(terms, float(data["offset"])), duals_of

    def _linear(self, A: Any, b: Vector, dims: Any) -> Iterator[_Part]:
        if not (count := dims.zero + dims.nonneg):
            return
        upper = b[:count]
        lower = np.where(np.arange(count) < dims.zero, upper, -np.inf)
        if (upper == -np.inf).any() or (lower == np.inf).any():
            yield from (_Part(term, [], 0.0) for term in impossible(A.shape[1]))
            return
        G = self._kept("rows", A[:count], _as_map)
        yield _Part(ps.Box(lower, upper) @ G, slice(count), 1.0)

    def _cones(self, A: Any, b: Vector, cones: Iterator[tuple[ps.Term, Any]]) -> Iterator[_Part]:
        for k, (cone, rows) in enumerate(cones):
            G, level = -A[rows], b[rows]
            if isinstance(cone, ps.PSDCone):  # CVXPY holds only the symmetric part to the cone
                turned = np.arange(rows.size).reshape(cone.shape).T.ravel()
                G, level = (G + G[turned]) / 2, (level + level[turned]) / 2
            yield _Part(shifted(cone, -level) @ self._kept(k, G, _as_map), rows, -1.0)


def _cones_of(dims: Any, shapes: list[tuple[int, ...]]) -> Iterator[tuple[ps.Term, Any]]:
    """Yield the cones with their rows. Second-order cones of one size are one term."""
    sizes = [*dims.soc, *map(math.prod, shapes), 3 * dims.exp, 3 * len(dims.p3d)]
    edges = dims.zero + dims.nonneg + np.cumsum([0, *sizes])
    for size in dict.fromkeys(dims.soc):
        firsts = edges[np.flatnonzero(np.equal(dims.soc, size))]
        yield ps.SecondOrderCone(firsts.size), np.add.outer(firsts, np.arange(size)).ravel()
    *stacks, exponential, power = (
        np.arange(*ends) for ends in itertools.pairwise(edges[len(dims.soc) :])
    )
    for shape, rows in zip(shapes, stacks, strict=True):
        for own in rows.reshape(shape, order="F").reshape(-1, shape[-1] ** 2):
            yield ps.PSDCone(shape[-1]), own
    if exponential.size:
        yield ps.ExponentialCone(), exponential
    if power.size:
        yield ps.PowerCone(compact(dims.p3d)), power


def _as_map(matrix: Any) -> Any:
    return (ps.Box() @ matrix).G


def _is_same(first: Any, second: Any) -> bool:
    return first.shape == second.shape and all(
        np.array_equal(getattr(first, name), getattr(second, name))
        for name in ("indptr", "indices", "data")
    )


def _quadratics(P: Any) -> list[ps.Term]:
    """Return the squares of single coordinates apart from the block in which others are coupled."""
    P, n = symmetric_part(P), P.shape[0]
    diagonal = P.diagonal()
    is_coupled = np.diff(P.indptr) > (diagonal > 0)  # so that `Quadratic` judges a negative one
    squares = np.where(is_coupled, 0.0, diagonal)
    terms: list[ps.Term] = [ps.SquaredError(0.0, compact(squares))] if squares.any() else []
    if (coupled := np.flatnonzero(is_coupled)).size:
        block = P[coupled][:, coupled]
        risk = ps.Quadratic(
            block.toarray() if block.nnz >= _DENSE_SHARE * coupled.size**2 else block
        )
        terms.append(risk if coupled.size == n else risk @ ps.linops.Selection(coupled, n))
    return terms
