"""Putting one of psplit's terms behind an affine function, in the form that solves fastest."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import psplit as ps

from ._affine import Affine
from ._sums import Vector


def compact(values: Any) -> Any:
    """Return one number if they are all the same, which lets more terms fuse."""
    flat = np.ravel(values)
    return float(flat[0]) if flat.size and (flat == flat[0]).all() else flat


def impossible(n: int) -> list[ps.Term]:
    first = ps.linops.Selection([0], n)
    return [ps.Box(upper=0) @ first, ps.Box(1) @ first]


def bounded(lower: Vector, upper: Vector) -> list[ps.Term]:
    """Return bounds on x as terms."""
    if (lower == np.inf).any() or (upper == -np.inf).any():
        return impossible(lower.size)
    if (lower > upper).any():  # as two terms they may clash, or differ only by rounding
        return [ps.Box(lower), ps.Box(upper=upper)]
    return [ps.Box(compact(lower), compact(upper))] if np.isfinite([lower, upper]).any() else []


class Entrywise(NamedTuple):
    """An affine function as `factor * (v - center)`, where v is as plain a map of x as can be.

    If v picks coordinates, a term on it is widened to all of x, where it fuses with others.
    """

    factor: Vector
    center: Vector
    G: Any
    places: Any  # of v in x, if it is widened
    n: int

    @classmethod
    def of(cls, u: Affine, widen: bool = True) -> Entrywise:
        (factor, G), picks = u.factored(), u.picks()
        widened = (
            widen
            and G is not None
            and picks
            and _WIDENED * u.size >= u.n
            and np.bincount(picks[0]).max() == 1
        )
        places = picks[0] if picks and widened else None
        return cls(factor, 0.0 - u.offset / factor, None if widened else G, places, u.n)

    def each(self, values: Any, elsewhere: float = 0.0) -> Any:
        if self.places is None:
            return compact(values)
        wide = np.full(self.n, elsewhere)
        wide[self.places] = values
        return compact(wide)

    def place(self, term: ps.Term) -> ps.Term:
        return term if self.G is None else term @ self.G

    def dual(self, y: Vector) -> Vector:
        """Return the dual of the affine function, from that of the term."""
        return (y if self.places is None else y[self.places]) / self.factor


_WIDENED = 20  # the most coordinates of x for each that is picked


def shifted(term: ps.Term, center: Vector) -> ps.Term:
    """Return `term(v - center)`. With no shift the term stays plain, and so can fuse."""
    return ps.Shifted(term, compact(center)) if center.any() else term


def behind(term: ps.Term, u: Affine) -> ps.Term:
    """Return `term(u)`, which has the dual of u."""
    term = shifted(term, -u.offset)
    return term if (G := u.matrix()) is None else term @ G


def homogeneous(make: Callable[[float], ps.Term], u: Affine) -> tuple[ps.Term, float]:
    """Return `make(d)(u / d)` and d, which is any one factor that all the entries have."""
    factors, G = u.factored()
    d = compact(factors)
    if not isinstance(d, float):
        return behind(make(1.0), u), 1.0
    term = shifted(make(d), -u.offset / d)
    return (term if G is None else term @ G), d
