"""CVXPY's constraints as psplit's terms.

A rule returns None, or the expressions that it needs as affine functions with a function of their
values. That returns terms, or pieces of terms, and a function from their duals to the constraint's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import psplit as ps

from ._affine import Affine
from ._atoms import square_value, symmetric_part
from ._expressions import Symmetrised, dense_value
from ._joining import Made, Piece
from ._placing import Entrywise, behind, compact, homogeneous, impossible
from ._sums import Vector
from ._trees import kind
from ._versions import HAS_PADDED_DUALS, reduction_of

Built = tuple[Sequence[ps.Term | Piece], Callable[[list[Vector]], list[Any]]]
Match = tuple[list[Any], Callable[..., Built]] | None

_MOST_FUSED_ROW = 1 << 22  # coordinates of a row that is made dense, so that it fuses with bounds
_SAME_CONSTANTS = 1e-6
_MOST_DENSE_ROOT = 100  # in order: the root of a larger sparse matrix is sparse too
_SINGULAR_LIFT = 1e-13  # of the diagonal, which gives a singular matrix its pivots


def _impossible(n: int) -> Built:
    return impossible(n), lambda duals: []


def _between(u: Affine, lower: Any, upper: Any) -> Made:
    """Return `lower <= u <= upper`, and the function from its dual to that of u."""
    if (
        u.size == 1
        and not u.picks()
        and u.n <= _MOST_FUSED_ROW
        and (a := u.adjoint(np.ones(1))).any()
    ):
        low, high = (float(np.ravel(bound - u.offset)[0]) for bound in (lower, upper))
        if low == high or (low == -math.inf and high < math.inf):
            return (ps.Hyperplane if low == high else ps.Halfspace)(
                a, high
            ), lambda y: y @ a / np.array([a @ a])
    v = Entrywise.of(u)
    with np.errstate(invalid="ignore"):
        ends = [
            np.where(np.isinf(bound), bound * np.sign(v.factor), v.center + bound / v.factor)
            for bound in (lower, upper)
        ]
    low, high = np.minimum(*ends), np.maximum(*ends)
    return v.place(ps.Box(v.each(low, -np.inf), v.each(high, np.inf))), v.dual


def _without_noise(u: Affine) -> Affine:
    """A row with no variable holds if its constants agree to within the tolerance."""
    near = (u.offset != 0) & (abs(u.offset) < _SAME_CONSTANTS * u.level[1])
    if not near.any() or not scipy.sparse.issparse(G := u.matrix()):
        return u
    return u.with_level(np.where(near & (np.diff(G.tocsr().indptr) == 0), 0, u.level))


def _linear(constraint: Any) -> Match:
    sign = -1.0 if kind(constraint) == "NonNeg" else 1.0
    lower = 0.0 if kind(constraint) in ("Equality", "Zero") else -math.inf

    def build(u: Affine) -> Built:
        if not math.isfinite(u.offset.sum()) and (
            (sign * u.offset == math.inf).any() or (lower == 0 and np.isinf(u.offset).any())
        ):
            return _impossible(u.n)
        u = _without_noise(u)
        piece = Piece(_between, u if sign > 0 else u.scaled(sign), (lower, 0.0))
        return [piece], lambda duals: [duals[0].reshape(constraint.expr.shape)]

    return [constraint.expr], build


def _sparse_root(P: Any) -> Any:
    """Without row exchanges, U is the diagonal times L'. None if a pivot is not positive."""
    (used,) = P.diagonal().nonzero()
    inner = scipy.sparse.csc_array(P[used][:, used])
    inner += scipy.sparse.diags_array(_SINGULAR_LIFT * inner.diagonal())
    try:
        factor = scipy.sparse.linalg.splu(
            inner, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
        )
    except (RuntimeError, ValueError):
        return None
    pivots, U = factor.U.diagonal(), factor.U.tocoo()
    if not (pivots > 0).all() or (factor.perm_r != factor.perm_c).any():
        return None
    columns = used[np.argsort(factor.perm_c)][U.col]
    return scipy.sparse.csr_array(
        (U.data / np.sqrt(pivots)[U.row], (U.row, columns)), (used.size, P.shape[0])
    )


def _root(P: Any) -> Any:
    """Return R with R'R = P."""
    if (
        scipy.sparse.issparse(P)
        and P.shape[0] > _MOST_DENSE_ROOT
        and (R := _sparse_root(P)) is not None
    ):
        return R
    P = P.toarray() if scipy.sparse.issparse(P) else P
    try:
        return scipy.linalg.cholesky(P)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(P)
        kept = values > len(P) * np.finfo(float).eps * values[-1]
        return (vectors[:, kept] * np.sqrt(values[kept])).T if kept.any() else np.zeros_like(P)


def _ball(atom: Any, level: Any) -> Match:
    """A norm, or the square of one, that is at most a constant."""
    if not atom.args:
        return None
    name, arg = kind(atom), atom.args[0]
    if name == "Sum" and atom.size == 1 and kind(arg) == "abs":
        name, arg = "norm1", arg.args[0]
    squared = name in ("QuadForm", "quad_over_lin") and atom.args[1].is_constant()
    if (
        atom.size > 1
        or level.size > 1
        or not (squared or name in ("norm1", "normNuc") or (name == "Pnorm" and atom.p == 2))
    ):
        return None
    shape = (*arg.shape, 1, 1)[:2]

    def build(u: Affine) -> Built:
        radius, divisor = float(dense_value(level)[0]), 1.0
        if name == "QuadForm":
            u = u.behind(_root(symmetric_part(square_value(atom.args[1], u.size))))
        elif squared:
            divisor = float(dense_value(atom.args[1])[0])
        if radius < 0 or divisor <= 0:
            return _impossible(u.n)
        if radius == math.inf:
            return [], lambda duals: [0.0]
        radius = math.sqrt(radius * divisor) if squared else radius
        ball, order = {
            "norm1": (ps.L1Ball, np.inf),
            "normNuc": (lambda r: ps.NuclearBall(shape, r), 2),
        }.get(name, (ps.L2Ball, None))
        term, d = homogeneous(lambda d: ball(radius / abs(d)), u)

        def multiplier(duals: list[Vector]) -> list[Any]:
            size = np.linalg.norm(duals[0].reshape(shape) if order == 2 else duals[0], order) / abs(
                d
            )
            return [size * divisor / (2 * radius) if squared and radius else size]

        return [term], multiplier

    return [arg], build


def _magnitude(atom: Any, level: Any) -> Match:
    """`abs(u) <= c`, or the same of its largest entry."""
    entrywise = kind(atom) == "abs" and np.broadcast_shapes(atom.shape, level.shape) == atom.shape
    if not entrywise and not (kind(atom) == "norm_inf" and atom.size == level.size == 1):
        return None

    def build(u: Affine) -> Built:
        reach = dense_value(level, atom.shape if entrywise else None)
        if (reach < 0).any():
            return _impossible(u.n)
        return [Piece(_between, u, (-reach, reach))], lambda duals: [
            abs(duals[0]).reshape(atom.shape) if entrywise else abs(duals[0]).sum()
        ]

    return [atom.args[0]], build


def _cones(u: Affine, size: Any) -> Made:
    return behind(ps.SecondOrderCone(u.size // int(np.ravel(size)[0])), u), np.asarray


def _norm_below(atom: Any, level: Any) -> Match:
    """`norm(u) <= t` is a cone as it stands."""
    if (
        kind(atom) != "Pnorm"
        or atom.p != 2
        or atom.size > 1
        or level.size > 1
        or level.is_constant()
    ):
        return None

    def build(t: Affine, u: Affine) -> Built:
        size = float(u.size + 1)
        return [Piece(_cones, Affine.joined([t, u]), (size,), size)], lambda duals: [-duals[0][0]]

    return [level, atom.args[0]], build


def _inequality(constraint: Any) -> Match:
    atom, level = constraint.args
    found = level.is_constant() and (_magnitude(atom, level) or _ball(atom, level))
    return found or _norm_below(atom, level) or _linear(constraint)


def _second_order(constraint: Any) -> Match:
    heights, X = constraint.args
    count = heights.size

    def build(t: Affine, u: Affine) -> Built:
        entries = count + np.arange(u.size).reshape(X.shape)
        entries = np.moveaxis(entries, constraint.axis, 0) if X.ndim > 1 else entries
        entries = entries.reshape(-1, count, order="F").T
        rows = np.column_stack([np.arange(count), entries]).ravel()

        def split(duals: list[Vector]) -> list[Any]:
            y = np.empty(rows.size)
            y[rows] = -duals[0]
            shape = (-1, 1) if X.ndim == 1 and HAS_PADDED_DUALS else X.shape
            return [y[:count], y[count:].reshape(shape)]

        size = float(rows.size // count)
        return [Piece(_cones, Affine.joined([t, u]).rearranged(rows), (size,), size)], split

    return constraint.args, build


def _exponential_cones(u: Affine) -> Made:
    return behind(ps.ExponentialCone(), u), np.asarray


def _power_cones(u: Affine, alpha: Vector) -> Made:
    return behind(ps.PowerCone(compact(alpha[::3])), u), np.asarray


def _triples(constraint: Any) -> Match:
    shape = constraint.args[0].shape

    def build(*parts: Affine) -> Built:
        u = Affine.joined(parts).rearranged(np.arange(3 * parts[0].size).reshape(3, -1).T)
        if kind(constraint) == "ExpCone":
            piece = Piece(_exponential_cones, u, (), 3)
        else:
            piece = Piece(
                _power_cones, u, (dense_value(constraint.alpha, shape or (1,)).repeat(3),), 3
            )
        return [piece], lambda duals: [-duals[0][k::3].reshape(shape) for k in range(3)]

    return constraint.args, build


def _semidefinite(constraint: Any) -> Match:
    shape = constraint.args[0].shape

    def build(u: Affine) -> Built:
        def joined(duals: list[Vector]) -> list[Any]:
            Y = -np.reshape(duals, shape)
            return [(Y + np.swapaxes(Y, -1, -2)) / 2]

        blocks = np.arange(u.size).reshape(-1, shape[-1] ** 2)
        return [behind(ps.PSDCone(shape[-1]), u.rearranged(rows)) for rows in blocks], joined

    return [Symmetrised(constraint.args[0])], build


RULES: dict[str, Callable[[Any], Match]] = {
    "Inequality": _inequality,
    **dict.fromkeys(("Equality", "Zero", "NonNeg", "NonPos"), _linear),
    "SOC": _second_order,
    "ExpCone": _triples,
    "PowCone3D": _triples,
    "PSD": _semidefinite,
}


def ties(constraint: Any, copies: list[Any]) -> tuple[list[Any], Callable[..., Built]]:
    """Hold each copy to its argument."""

    def build(*gaps: Affine) -> Built:
        return [Piece(_between, gap, (0.0, 0.0)) for gap in gaps], lambda duals: [
            y.reshape(copy.shape or (1,) * HAS_PADDED_DUALS)
            for y, copy in zip(duals, copies, strict=True)
        ]

    return [copy - arg for copy, arg in zip(copies, constraint.args, strict=True)], build


def _unpacked(constraint: Any) -> list[Any]:
    """Return the matrices of a perspective, which CVXPY has packed as for Clarabel."""
    order, (packed,) = constraint.get_data()[0], constraint.args
    places = np.zeros((order, order), int)
    rows, columns = np.tril_indices(order)
    places[rows, columns] = places[columns, rows] = np.arange(rows.size)
    units = np.where(np.eye(order), 1, 0.5**0.5)
    return [
        cp.PSD(cp.multiply(units, cp.reshape(packed[first + places.ravel()], places.shape, "C")))
        for first in range(0, packed.size, rows.size)
    ]


def simpler(constraint: Any) -> list[Any]:
    """Return one of CVXPY's other cones as constraints that have rules."""
    if kind(constraint) == "SvecPSD":
        return _unpacked(constraint)
    reduction = reduction_of(type(constraint), kind(constraint) in ("PowConeND", "RSOC"))
    alone = cp.Problem(cp.Minimize(0), [constraint])
    found = reduction.apply(alone)[0].constraints
    if any(type(own) is type(constraint) for own in found):
        raise cp.SolverError(f"psplit has no term for the constraint {kind(constraint)}")
    return list(found)
