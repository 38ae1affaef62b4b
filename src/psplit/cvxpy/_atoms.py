"""CVXPY's atoms as psplit's terms.

A rule takes an atom, and returns None or the arguments that it needs as affine functions with a
function of their values. That gets the weight of each entry of the atom, whose sign makes it
convex, and adds to a `Total`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse

import psplit as ps

from ._affine import Affine
from ._expressions import Symmetrised, broadcast, dense_value, outputs_of, stored_value
from ._joining import Made, Piece
from ._placing import Entrywise, behind, compact, homogeneous, impossible, shifted
from ._sums import Sums, Vector
from ._trees import kind
from ._variables import is_symmetric


class Total:
    """A sum of terms, a linear function and a constant."""

    def __init__(self) -> None:
        self.terms: list[ps.Term] = []
        self.pieces: list[Piece] = []  # of terms that are yet to be made
        self.slopes: list[Sums] = []
        self.constant = 0.0
        self.groups: list[tuple[Any, Any, Vector]] = []  # of coordinates: places, labels, weights

    def add_groups(self, places: Any, labels: Any, weights: Vector) -> None:
        self.groups.append((places, labels, weights))

    def add_linear(self, weights: Any, u: Affine) -> None:
        weights = np.broadcast_to(weights, u.size)
        self.slopes.append(u.combined(weights))
        self.constant += float(weights @ u.offset)


Build = Callable[..., None]  # takes the total, the weights, and an `Affine` for each argument
Match = tuple[list[Any], Build] | None


def _separable(make: Callable[[Entrywise, Vector], ps.Term]) -> Build:
    def placed(u: Affine, w: Vector) -> Made:
        v = Entrywise.of(u)
        return v.place(make(v, w)), v.dual

    return lambda total, w, u: total.pieces.append(Piece(placed, u, (w,)))


@_separable
def _absolute(v: Entrywise, w: Vector) -> ps.Term:
    weights = v.each(w * abs(v.factor))
    return ps.AbsoluteError(v.each(v.center), weights) if v.center.any() else ps.L1(weights)


@_separable
def _squares(v: Entrywise, w: Vector) -> ps.Term:
    return ps.SquaredError(v.each(v.center), v.each(2 * w * v.factor**2))


@_separable
def _hinge(v: Entrywise, w: Vector) -> ps.Term:
    return ps.Quantile(v.each(v.center), v.each(v.factor < 0), v.each(w * abs(v.factor)))


def _without_floor(w: Vector, u: Affine) -> tuple[Vector, Affine]:
    """An entry at minus infinity has no positive part."""
    absent = u.offset == -np.inf
    return (w * ~absent, u.with_level(np.where(absent, 0, u.level))) if absent.any() else (w, u)


def _positive_part(total: Total, w: Vector, u: Affine) -> None:
    _hinge(total, *_without_floor(w, u))


def _squared_positive_part(total: Total, w: Vector, u: Affine) -> None:
    w, u = _without_floor(w, u)
    v = Entrywise.of(u, widen=False)
    signs = -np.sign(v.factor)
    term: ps.Term = ps.SquaredHinge(compact(signs), compact(w * v.factor**2))
    total.terms.append(v.place(shifted(term, v.center - signs)))


def _logistic(total: Total, w: Vector, u: Affine) -> None:
    v = Entrywise.of(u, widen=False)
    if (abs(v.factor) != 1).any():
        total.terms.append(behind(ps.Logistic(-1.0, compact(w)), u))
        return
    term = ps.Logistic(compact(-v.factor), compact(w))
    total.terms.append(v.place(shifted(term, v.center)))


def _negative_log(total: Total, w: Vector, u: Affine) -> None:
    total.terms.append(behind(ps.Monomial(0, compact(w)), u))


def _entropy(total: Total, w: Vector, u: Affine) -> None:
    total.terms.append(behind(ps.NegEntropy(compact(w)), u))


def _above_zero(expression: Any) -> Any:
    """Return u if this is `pos(u)`."""
    if kind(expression) == "maximum" and len(expression.args) == 2:
        for level, other in (expression.args, expression.args[::-1]):
            if (
                level.is_constant()
                and not level.parameters()
                and other.shape == expression.shape
                and not dense_value(level).any()
            ):
                return other
    return None


def _square_of(arg: Any, weights: Callable[[Vector], Any]) -> Match:
    inner = arg.args[0] if kind(arg) == "abs" and arg.args[0].is_affine() else _above_zero(arg)
    if kind(arg) == "Pnorm" and arg.p == 2 and arg.axis is None:
        return [arg.args[0]], lambda total, w, u: _squares(total, weights(w).item(), u)
    build = _squares if inner is None or kind(arg) == "abs" else _squared_positive_part
    return [arg if inner is None else inner], lambda total, w, u: build(total, weights(w), u)


def power(atom: Any) -> Match:
    (arg,), p = atom.args, None if atom.p.parameters() else float(atom.p.value)
    if p == 2:
        return _square_of(arg, lambda w: w)
    if p is None or p in (0, 1):
        return None
    # CVXPY's exact cones take any even power on the whole line, and its others only powers of two.
    is_even = p > 1 and (
        p % 2 == 0 if type(atom).__name__ == "Power" else math.log2(p).is_integer()
    )
    if p < 1 or not (kind(arg) == "abs" or is_even):
        return [arg], lambda total, w, u: total.terms.append(
            behind(ps.Monomial(p, compact(abs(w))), u)
        )

    def build(total: Total, w: Vector, u: Affine) -> None:
        v = Entrywise.of(u, widen=False)
        total.terms.append(
            v.place(ps.Power(p, compact(v.center), compact(p * w * abs(v.factor) ** p)))
        )

    return [arg.args[0] if kind(arg) == "abs" else arg], build


def quad_over_lin(atom: Any) -> Match:
    arg, divisor = atom.args
    if not divisor.is_constant() or not (dense_value(divisor) > 0).all():
        return None
    return _square_of(arg, lambda w: w[outputs_of(atom)] / dense_value(divisor))


def square_value(constant: Any, order: int) -> Any:
    P = stored_value(constant)
    return P if P.shape == (order, order) else P.reshape(order, order)


def symmetric_part(P: Any) -> Any:
    """CVXPY takes a matrix for symmetric that is only nearly so."""
    is_symmetric = not (P != P.T).sum() if scipy.sparse.issparse(P) else scipy.linalg.issymmetric(P)
    return P if is_symmetric else (P + P.T) / 2


def _quadratic(u: Affine, P: Any, w: Any) -> Made:
    if np.ndim(w := compact(w)):  # the matrix is block diagonal, with one weight for each block
        P, w = scipy.sparse.diags_array(w) @ P, 1.0
    risk = ps.Quadratic(symmetric_part(P if w > 0 else -P))
    return homogeneous(lambda d: 2 * abs(w) * d**2 * risk, u)[0], np.asarray


def quad_form(atom: Any) -> Match:
    def build(total: Total, w: Vector, u: Affine) -> None:
        if w[0]:  # zero has no sign to tell whether P is positive or negative
            total.pieces.append(
                Piece(_quadratic, u, (square_value(atom.args[1], u.size), float(w[0])))
            )

    return ([atom.args[0]], build) if atom.args[1].is_constant() else None


def huber(atom: Any) -> Match:
    def build(total: Total, w: Vector, u: Affine) -> None:
        v, reach = Entrywise.of(u, widen=False), dense_value(atom.M)
        if reach.all():
            term = ps.Huber(
                compact(v.center), compact(reach / abs(v.factor)), compact(2 * w * v.factor**2)
            )
            total.terms.append(v.place(term))

    return ([atom.args[0]], build) if len(atom.args) == 1 and atom.M.is_constant() else None


def extreme_of_two(atom: Any) -> Match:
    """max(a, b) is b + pos(a - b)."""
    sign = 1 if kind(atom) == "maximum" else -1

    def build(total: Total, w: Vector, *given: Affine) -> None:
        pair = [
            broadcast(u, arg.shape, atom.shape) for u, arg in zip(given, atom.args, strict=True)
        ]
        a, b = pair[::-1] if atom.args[0].is_constant() else pair
        absent = sign * b.offset == -np.inf
        if absent.any():  # there it is a
            total.add_linear(w * absent, a)
            w, b = w * ~absent, b.with_level(np.where(absent, 0, b.level))
        total.add_linear(w, b)
        is_level = any(arg.is_constant() for arg in atom.args)
        gap = a.shifted(-b.offset) if is_level else a + b.scaled(-1.0)
        _positive_part(total, sign * w, gap if sign > 0 else gap.scaled(-1.0))

    if len(atom.args) != 2:
        return None
    return atom.args, build


def divergence(atom: Any) -> Match:
    """x log(x / y), with y - x for `kl_div`, where either is a constant."""
    first, second = atom.args
    extra, other = float(kind(atom) == "kl_div"), second if first.is_constant() else first

    def build(total: Total, w: Vector, u: Affine) -> None:
        given = dense_value(first if first.is_constant() else second, atom.shape)
        logs = np.log(np.where(given > 0, given, 1))
        if (given < 0).any():
            total.terms += impossible(u.n)
            return
        if first.is_constant():
            loss = (
                ps.Poisson(compact(given), compact(w), "identity")
                if extra
                else ps.Monomial(0, compact(w * given))
            )
            total.terms.append(behind(loss, u))
            total.constant += float(w @ (given * (logs - extra)))
            return
        _entropy(total, w, u)
        total.add_linear(-w * (logs + extra), u)
        total.constant += extra * float(w @ given)
        if not given.all():
            total.terms.append(behind(ps.Box(upper=0), u.rearranged(np.flatnonzero(given == 0))))

    simple = (first.is_constant() or second.is_constant()) and other.shape == atom.shape
    return ([other], build) if simple else None


def _image_of(u: Affine, shape: tuple[int, ...]) -> tuple[int, tuple[int, int]] | None:
    """Return where the image starts, and its shape, if these are the differences of `cvxpy.tv`."""
    S = u.sparse.matrix
    if (
        len(shape) != 2
        or shape[0] != 2
        or u.chains
        or u.offset.any()
        or S.nnz != 2 * u.size
        or (np.diff(S.indptr) != 2).any()
    ):
        return None
    S = S.sorted_indices()
    here, there = S.indices[::2].reshape(shape), S.indices[1::2].reshape(shape)
    first, width = int(here[0, 0]), int(there[1, 0] - here[1, 0])
    if width < 2 or shape[1] % (width - 1) or (S.data.reshape(-1, 2) != (-1, 1)).any():
        return None
    height = shape[1] // (width - 1) + 1
    points = first + np.arange(height * width).reshape(height, width)[:-1, :-1].ravel("F")
    fits = (
        first + height * width <= u.n
        and (here == points).all()
        and (there == points + np.array([[1], [width]])).all()
    )
    return (first, (height, width)) if fits else None


def pnorm(atom: Any) -> Match:
    def build(total: Total, w: Vector, u: Affine) -> None:
        image = _image_of(u, atom.args[0].shape) if atom.axis == 0 else None
        if image is not None:
            first, (height, width) = image
            weights = np.pad(w.reshape(width - 1, height - 1).T, (0, 1))
            term = ps.TotalVariation((height, width), weights)
            whole = height * width == u.n
            total.terms.append(
                term
                if whole
                else term @ ps.linops.Selection(slice(first, first + height * width), u.n)
            )
            return
        groups, picks = outputs_of(atom), u.picks()
        if (
            picks
            and not u.offset.any()
            and np.ptp(abs(picks[1])) == 0
            and np.bincount(picks[0]).max() == 1
        ):
            total.add_groups(picks[0], groups, w * abs(picks[1][0]))
            return
        total.terms.append(
            homogeneous(
                lambda d: ps.L2(abs(d) * w[0]) if w.size == 1 else ps.GroupL2(groups, abs(d) * w), u
            )[0]
        )

    return ([atom.args[0]], build) if atom.p == 2 else None


def norm_inf(atom: Any) -> Match:
    def build(total: Total, w: Vector, u: Affine) -> None:
        total.terms.append(homogeneous(lambda d: ps.LInf(abs(d) * w[0]), u)[0])

    return (atom.args, build) if atom.size == 1 else None


def nuclear_norm(atom: Any) -> Match:
    def build(total: Total, w: Vector, u: Affine) -> None:
        shape = (*atom.args[0].shape, 1, 1)[:2]
        total.terms.append(homogeneous(lambda d: ps.NuclearNorm(shape, abs(d) * w[0]), u)[0])

    return atom.args, build


def symmetric_variable(expression: Any) -> Any:
    """Return the variable, if this is a symmetric one plus constants that are zero."""
    while kind(expression) == "AddExpression":
        rest = [arg for arg in expression.args if not (arg.is_constant() and arg.is_zero())]
        if len(rest) != 1:
            return None
        expression = rest[0]
    return expression if isinstance(expression, cp.Variable) and is_symmetric(expression) else None


def log_det(atom: Any) -> Match:
    def build(total: Total, w: Vector, u: Affine) -> None:
        total.terms.append(behind(ps.NegLogDet(atom.args[0].shape, -w[0]), u))

    return ([Symmetrised(atom.args[0])], build) if atom.args[0].ndim == 2 else None


def log_sum_exp(atom: Any) -> Match:
    """`Multinomial` subtracts the entry of each row's class, which is added again."""

    def build(total: Total, w: Vector, u: Affine) -> None:
        rows, classes = u.rearranged(np.argsort(outputs_of(atom), kind="stable")), u.size // w.size
        total.terms.append(behind(ps.Multinomial(np.zeros(w.size, int), compact(w), classes), rows))
        total.add_linear(np.outer(w, np.arange(classes) == 0).ravel(), rows)

    return atom.args, build


def _plain(build: Build) -> Callable[[Any], Match]:
    return lambda atom: (atom.args, build)


RULES: dict[str, Callable[[Any], Match]] = {
    "abs": _plain(_absolute),
    "norm1": lambda atom: (atom.args, lambda total, w, u: _absolute(total, w[outputs_of(atom)], u)),
    "Pnorm": pnorm,
    "norm_inf": norm_inf,
    "normNuc": nuclear_norm,
    "Power": power,
    "quad_over_lin": quad_over_lin,
    "QuadForm": quad_form,
    "huber": huber,
    "maximum": extreme_of_two,
    "minimum": extreme_of_two,
    "logistic": _plain(_logistic),
    "log_sum_exp": log_sum_exp,
    "exp": _plain(lambda total, w, u: total.terms.append(behind(ps.Poisson(0.0, compact(w)), u))),
    "log": _plain(lambda total, w, u: _negative_log(total, -w, u)),
    "log1p": _plain(lambda total, w, u: _negative_log(total, -w, u.shifted(1.0))),
    "entr": _plain(lambda total, w, u: _entropy(total, -w, u)),
    "kl_div": divergence,
    "rel_entr": divergence,
    "log_det": log_det,
}
