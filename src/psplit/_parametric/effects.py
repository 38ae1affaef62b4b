"""How the graph of each term moves with each of its arguments.

If `(v, y)` is a point and a subgradient there, an effect gives a move `(primal, dual)` that keeps
them so, to first order. Any such move will do: where a term holds `v` at a kink or a bound, its
dual takes up the difference. Every array has a row for each problem, or one for all.
"""

from __future__ import annotations

import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from psplit._inputs.each import varies
from psplit._maps.linear_map import LinearMap, Selection
from psplit._maps.structured import Gradient
from psplit._parametric.arguments import added_at
from psplit._parametric.maps import products
from psplit._terms import cones, losses, penalties, polyhedra, quadratic, sets, spectral, user
from psplit._terms.piecewise_linear import PiecewiseLinear
from psplit._terms.term import Term

_FAR = 1e12  # times a radius of one: a projection from there ends where the dual points

# The term, its `v` and `y`, and its arguments by their names, each with the axes of `v`.
Site = types.SimpleNamespace


class Effect(NamedTuple):
    """The move for a change of one in an entry of the argument."""

    primal: Any = None
    dual: Any = None
    entries: Any = None  # the entry that moves each coordinate, unless that is the same one
    through: LinearMap | None = None  # if the dual is in its rows, and not in the coordinates
    outer: tuple[Any, Any] | None = None  # a further primal move: the first, times the second's dot


def ratio(a: Any, b: Any) -> Any:
    return np.where(b != 0, a / np.where(b != 0, b, 1), 0.0)


def _finite(a: Any) -> Any:
    return np.where(np.isfinite(a), a, 0.0)


def _norms(rows: Any) -> Any:
    return np.linalg.norm(rows, axis=1, keepdims=True)


def _shift(_: Site) -> Effect:
    return Effect(primal=1.0)


def _tilt(_: Site) -> Effect:
    return Effect(dual=1.0)


def _slope(formula: Callable[[Site], Any]) -> Callable[[Site], Effect]:
    return lambda s: Effect(dual=_finite(formula(s)))


def _radius(name: str, unit_ball: Callable[[Any], Term]) -> Callable[[Site], Effect]:
    """A set grows from its centre. From a single point, it grows along the dual."""

    def effect(s: Site) -> Effect:
        radius = np.broadcast_to(getattr(s, name), (len(s.v), 1))
        way = ratio(s.v - getattr(s, "center", 0), radius)
        for k in np.flatnonzero(radius == 0):
            way[k] = unit_ball(s.term).prox(_FAR * ratio(s.y[k], np.abs(s.y[k]).max()))
        return Effect(primal=way)

    return effect


def _is_at_lower(s: Site) -> Any:
    return np.where(s.lower == s.upper, s.y < 0, s.v - s.lower < s.upper - s.v)


def _normal(s: Site) -> Effect:
    a = np.broadcast_to(s.a, s.v.shape)
    away = ratio(a, _norms(a) ** 2)
    return Effect(dual=(s.y * away).sum(1, keepdims=True), outer=(-away, s.v))


def _level(s: Site) -> Effect:
    a = np.broadcast_to(s.a, s.v.shape)
    return Effect(primal=ratio(a, _norms(a) ** 2))


def _largest(s: Site) -> Any:
    return np.sign(s.v) * (np.arange(s.v.shape[1]) == np.abs(s.v).argmax(1, keepdims=True))


def _sorted_weights(s: Site) -> Effect:
    ranks = np.argsort(np.argsort(-np.abs(s.v), axis=1), axis=1)
    return Effect(dual=np.sign(s.v), entries=ranks)


def _group_weights(s: Site) -> Effect:
    starts, members = s.term._starts, s.term._members
    groups = np.repeat(np.arange(starts.size - 1), np.diff(starts))
    v = s.v[:, members]
    sizes = np.sqrt(added_at(groups, v * v, starts.size - 1))
    return Effect(
        dual=ratio(v, sizes[:, groups]), entries=groups, through=Selection(members, s.v.shape[1])
    )


def _variation_weights(s: Site) -> Effect:
    count, n = s.v.shape
    D = s.term._pieces[0].map or Gradient(n)
    steps = products(D, s.v).reshape(count, -1, n)
    sizes = np.linalg.norm(steps, axis=1, keepdims=True) if s.term.isotropic else np.abs(steps)
    return Effect(
        dual=ratio(steps, sizes).reshape(count, -1), entries=np.arange(D.shape[0]) % n, through=D
    )


def _class_weights(s: Site) -> Effect:
    classes = s.term.classes
    chances = scipy.special.softmax(s.v.reshape(len(s.v), -1, classes), axis=2)
    misses = chances - (s.labels[..., None] == np.arange(classes))
    return Effect(dual=misses.reshape(s.v.shape), entries=np.arange(s.v.shape[1]) // classes)


def _monomial_slope(s: Site) -> Any:
    return np.where(s.p == 0, -1, np.where(s.p < 1, -np.abs(s.p), s.p)) * np.maximum(s.v, 0) ** (
        s.p - 1
    )


def _spectral_slope(function: Callable[[Any], Any]) -> Callable[[Site], Effect]:
    """The dual over the weight, or without a weight the slope that `function` gives."""

    def effect(s: Site) -> Effect:
        slopes = ratio(s.y, s.weight)
        for k in np.flatnonzero(np.broadcast_to(s.weight, (len(s.v), 1)) == 0):
            slopes[k] = function(s.v[k].reshape(s.term.shape)).ravel()
        return Effect(dual=slopes)

    return effect


def _polar_factor(matrix: Any) -> Any:
    U, _, Vt = np.linalg.svd(matrix, full_matrices=False)
    return U @ Vt


def _cone_powers(s: Site) -> Effect:
    """With x and y held, the height follows the surface, and the dual its normal."""
    v, y = (rows.reshape(len(rows), -1, 3).transpose(2, 0, 1) for rows in (s.v, s.y))
    rate = _finite(np.log(v[0] / v[1]))
    primal = np.dstack([0 * rate, 0 * rate, v[2] * rate])
    dual = np.dstack([y[0] * (rate + 1 / s.alpha), y[1] * (rate - 1 / (1 - s.alpha)), 0 * rate])
    return Effect(primal.reshape(s.v.shape), dual.reshape(s.v.shape), np.arange(s.v.shape[1]) // 3)


def _in_table(table: Any, columns: Any) -> Any:
    """Return where an entry for each coordinate is, in a table with one row or a row for each."""
    return columns + table.shape[2] * np.arange(table.shape[1])


def _knots(s: Site) -> Effect:
    """The knot that holds a coordinate is the one whose slopes are on either side of its dual."""
    nearest = np.abs(s.v[..., None] - s.knots)
    is_past = (s.slopes[..., 1:] <= s.y[..., None]) | (s.slopes[..., :-1] > s.y[..., None])
    order = np.lexsort(np.broadcast_arrays(is_past, nearest), axis=2)
    return Effect(primal=1.0, entries=_in_table(s.knots, order[..., 0])) if order.size else Effect()


def _slopes(s: Site) -> Effect:
    return Effect(dual=1.0, entries=_in_table(s.slopes, (s.knots < s.v[..., None]).sum(2)))


_ROW: dict[str, Callable[[Site], Effect]] = {"a": _normal, "b": _level}

# Labels and constants have no effect. Matrices and the terms that wrap others are in the chain.
EFFECTS: dict[type, dict[str, Callable[[Site], Effect]]] = {
    losses.SquaredError: {"b": _shift, "weight": _slope(lambda s: s.v - s.b)},
    losses.Huber: {
        "b": _shift,
        "delta": _slope(lambda s: s.weight * np.sign(s.v - s.b) * (abs(s.v - s.b) > s.delta)),
        "weight": _slope(lambda s: np.clip(s.v - s.b, -s.delta, s.delta)),
    },
    losses.AbsoluteError: {"b": _shift, "weight": _slope(lambda s: np.sign(s.v - s.b))},
    losses.Quantile: {
        "b": _shift,
        "tau": _slope(lambda s: -s.weight),
        "weight": _slope(lambda s: (s.v > s.b) - s.tau),
    },
    losses.Power: {
        "p": _slope(lambda s: s.y * np.log(abs(s.v - s.b))),
        "b": _shift,
        "weight": _slope(lambda s: np.sign(s.v - s.b) * abs(s.v - s.b) ** (s.p - 1)),
    },
    losses.Poisson: {
        "y": _slope(lambda s: -s.weight / (1 if s.term.link == "log" else s.v)),
        "weight": _slope(
            lambda s: np.exp(s.v) - s.labels if s.term.link == "log" else 1 - ratio(s.labels, s.v)
        ),
    },
    losses.Tweedie: {
        "y": _slope(lambda s: -s.weight * np.exp((1 - s.power) * s.v)),
        "power": _slope(lambda s: -s.v * s.y),
        "weight": _slope(lambda s: (np.exp(s.v) - s.labels) * np.exp((1 - s.power) * s.v)),
    },
    losses.Multinomial: {"weight": _class_weights},
    losses.Logistic: {"weight": _slope(lambda s: -s.labels * scipy.special.expit(-s.labels * s.v))},
    losses.Hinge: {"weight": _slope(lambda s: -s.labels * (s.labels * s.v < 1))},
    losses.SquaredHinge: {
        "weight": _slope(lambda s: -2 * s.labels * np.maximum(1 - s.labels * s.v, 0))
    },
    quadratic.Quadratic: {"q": _tilt},
    quadratic.Linear: {"c": _tilt},
    user.Monotone: {"offset": _tilt},
    penalties.L1: {"weight": _slope(lambda s: np.sign(s.v))},
    penalties.ElasticNet: {"l1": _slope(lambda s: np.sign(s.v)), "l2": _slope(lambda s: s.v)},
    penalties.L2: {"weight": _slope(lambda s: ratio(s.v, _norms(s.v)))},
    penalties.LInf: {"weight": _slope(_largest)},
    penalties.SortedL1: {"weight": _sorted_weights},
    penalties.NegEntropy: {"weight": _slope(lambda s: 1 + np.log(s.v))},
    penalties.Monomial: {
        "p": _slope(lambda s: s.y * (ratio(1, s.p) + np.log(s.v))),
        "weight": _slope(_monomial_slope),
    },
    penalties.GroupL2: {"weight": _group_weights},
    penalties.TotalVariation: {"weight": _variation_weights},
    PiecewiseLinear: {"knots": _knots, "slopes": _slopes},
    polyhedra.Box: {
        "lower": lambda s: Effect(primal=_is_at_lower(s) * 1.0),
        "upper": lambda s: Effect(primal=1.0 - _is_at_lower(s)),
    },
    polyhedra.Simplex: {"total": _radius("total", lambda _: polyhedra.Simplex())},
    polyhedra.Halfspace: _ROW,
    polyhedra.Hyperplane: _ROW,
    sets.L1Ball: {"radius": _radius("radius", lambda _: sets.L1Ball())},
    sets.L2Ball: {"radius": _radius("radius", lambda _: sets.L2Ball()), "center": _shift},
    cones.PowerCone: {"alpha": _cone_powers},
    spectral.NuclearNorm: {"weight": _spectral_slope(_polar_factor)},
    spectral.NuclearBall: {
        "radius": _radius("radius", lambda term: spectral.NuclearBall(term.shape))
    },
    spectral.NegLogDet: {"weight": _spectral_slope(lambda matrix: -np.linalg.pinv(matrix))},
}


def site_of(term: Term, v: Any, y: Any) -> Site:
    """A term's own `y` becomes `labels`."""
    site = Site(term=term, v=v, y=y)
    for name, value in term._arguments.items():
        if isinstance(value, float | np.ndarray) and name != "groups":
            rows = np.asarray(value) if varies(value) else np.asarray(value)[None]
            while rows.ndim < 2 + (type(term) is PiecewiseLinear):
                rows = rows[:, None]
            setattr(site, "labels" if name == "y" else name, rows)
    return site
