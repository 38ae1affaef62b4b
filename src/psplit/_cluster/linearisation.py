"""Duals for the rows of a separable loss, and the rates at which they can move with the rows.

Any duals in the conjugate's domain give an affine function below the loss. Those of a smooth loss
are its gradient, and move by its curvature. At a kink, or where the curvature jumps, both are
averaged over a window around the row. A dual that stays between the slopes at the window's ends is
in the domain, and costs the bound little.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from psplit import _core
from psplit._inputs.arrays import Vector
from psplit._terms.pieces import Role
from psplit._terms.quadratic import Linear
from psplit._terms.term import Term

MOST_NOTHING = 1e-6  # of a loss with nothing fitted: what an optimum of zero is measured beside
_ZERO_OF_DEGREE = 1e-8  # the further factor for each degree of the loss above one
_ZERO_OF_LEVEL = 1e-4  # of a level in the data, which counts as unfitted
_FAR = 1e100  # beyond any bound on a row or on its dual
_STEPS = 10.0 ** np.arange(-30, 31, 3)  # of a prox, in any likely units
_ROUNDED = 1e-13  # of a row's value: a prox that moves it by less has not moved it
_INSIDE = 1e-9  # of the usual way to the edge of the domain
_NEAR_EDGE = 1e-3  # of the way from there to the minimiser
_PROBE = 1 / 16  # of a window: how far a prox may move its end, to find the slope there
_REACH = 0.25  # of a window: how far any row can move before its dual leaves those slopes
_COST = 1 / 12  # to the bound, on average, of the window's half-width times the rise over it
_SLACK = 1.7  # by which the last window may miss the budget
_NARROWEST = 1e-10  # of the rows' values
_WIDENINGS, _BISECTIONS = 12, 3
_FARTHEST, _MOST_WINDOWS = 1e12, 40  # of the windows in which kinks are sought


def _ends(nearest: Callable[[Vector], Vector], count: int) -> tuple[Vector, Vector]:
    low, high = (nearest(np.full(count, end)) for end in (-_FAR, _FAR))
    low[low < -math.sqrt(_FAR)], high[high > math.sqrt(_FAR)] = -np.inf, np.inf
    return low, high


def _largest(is_allowed: Callable[[float], bool], guess: float) -> float:
    """Return about the largest number that is allowed, where all smaller ones are."""
    rising, factor = is_allowed(guess), 2.0
    for _ in range(_WIDENINGS):
        other = guess * factor if rising else guess / factor
        if is_allowed(other) != rising:
            break
        guess, factor = other, min(factor**2, 256)
    else:
        return guess
    low, high = sorted((guess, other))
    for _ in range(_BISECTIONS + round(math.log2(math.log2(factor)))):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if is_allowed(middle) else (low, middle)
    return low


class RowFunction:
    """A separable function or constraint on `count` rows."""

    def __init__(self, term: Term, count: int) -> None:
        (piece,) = term._expand(count, False) or Linear(0.0)._pieces  # scaled by zero, it has none
        self._op, self._rows, self.count = piece.op, _core.Rows(piece.op, count), count
        self.traits = self._rows.traits()
        self.has_slopes = bool(piece.role & (Role.FORWARD | Role.SLOPED))
        self.minorant, self.nearest_dual = self._rows.minorant, self._rows.nearest_dual
        self.prox, self.curvature = self._rows.prox, self._rows.curvature

    def bounds(self) -> tuple[Vector, Vector]:
        return _ends(self._rows.nearest, self.count)

    def room(self, a: Vector) -> Vector:
        """Return the way from each row down to the edge of the domain. No loss has one above."""
        return a - self.bounds()[0]

    def inside(self, a: Vector) -> Vector:
        return self._rows.nearest(a) if self.traits["confined"] else a

    def value(self, a: Vector) -> float:
        """A row outside the domain counts at the nearest point of it."""
        return 0.0 if self.traits["constraint"] else self._op.value(self.inside(a), 1)

    def gradient(self, a: Vector) -> Vector:
        return self._op.gradient(a, 1)

    def greatest_curvature(self) -> Vector:
        return self._rows.greatest_curvature()

    def floor(self) -> float:
        """Return the least value, which the zero dual proves."""
        zeros = np.zeros(self.count)
        return -math.inf if self.nearest_dual(zeros).any() else self.minorant(zeros, zeros)

    def nothing(self) -> float:
        """Return the size beside which an excess over the floor counts as zero.

        It is a share of the loss with nothing fitted, which is the less the higher its degree. A
        level in the data plays no part, but for the rounding that it brings.
        """
        zeros, floor = np.zeros(self.count), self.floor()
        best = self._op.prox(zeros, _FAR, 1)
        at_origin, halfway, level = (
            self.value(a) - floor for a in (zeros, best / 2, zeros + best.mean())
        )
        if not 0 < at_origin < math.inf:
            return 0.0
        # A loss that falls faster than any power has no minimiser, and no degree.
        degree = math.log2(at_origin / halfway) if halfway > _ROUNDED * at_origin else 1.0
        degree = max(degree, 1.0)
        unfitted = max(min(at_origin, level), _ZERO_OF_LEVEL**degree * at_origin)
        return float(_ZERO_OF_DEGREE ** (degree - 1) * MOST_NOTHING * unfitted)

    def near(self, a: Vector, cold: bool, leverage: Callable[[], Vector]) -> Neighbourhood:
        """Return the loss around `a`, or around a fairer point where it is too steep there."""
        centre = self.inside(self._rows.typical(a) if cold else a)
        if self.traits["confined"] and not self.traits["constraint"]:
            centre = self._off_the_edge(centre)
        return Neighbourhood(self, a, centre, leverage)

    def _off_the_edge(self, a: Vector) -> Vector:
        """At the edge of the domain the slope may be infinite. Where the loss is too, its curvature
        is far too great nearby, and its minimiser is a fairer guess."""
        edge, room = self.bounds()[0], self.room(a)
        usual = float(room.mean()) or 1.0
        if math.isfinite(self.value(edge)):
            return np.where(room > 0, a, edge + _INSIDE * usual)
        best = self.room(self._op.prox(a, _FAR, 1))
        fair = np.where(best < _STEPS[-1], np.maximum(best, _INSIDE * usual), usual)
        return np.where(room > _NEAR_EDGE * fair * (best < _STEPS[-1]), a, edge + fair)


class Neighbourhood:
    """A loss at the rows `a`, as it is seen from `centre`.

    A row's window is in proportion to its `leverage`: how far it moves when the others move by one.
    """

    def __init__(
        self, f: RowFunction, a: Vector, centre: Vector, leverage: Callable[[], Vector]
    ) -> None:
        self._f, self._a, self.centre = f, a, centre
        self.leverage = functools.cache(leverage)
        self.is_centred = centre is a or np.array_equal(centre, a)

    @functools.cached_property
    def _curvature(self) -> Vector:
        f = self._f
        return f.curvature(self.centre) if f.traits["smooth"] else np.zeros(f.count)

    @functools.cached_property
    def _steepness(self) -> Vector:
        """The size of each row's slopes, which need not be exact."""
        f, centre = self._f, self.centre
        sizes = np.abs(_ends(f.nearest_dual, f.count)).max(axis=0)
        if not np.isfinite(sizes).all():
            way = float(np.median(np.abs(centre - f.prox(centre, np.full(f.count, _STEPS[-1])))))
            way = way if 0 < way < _STEPS[-1] ** 0.25 else 1.0  # unless there is no minimiser
            sizes = np.zeros(f.count)
            for t in (centre - way, centre + way):
                for step in _STEPS:
                    move = np.abs(t - f.prox(t, np.full(f.count, step)))
                    sizes = np.maximum(
                        sizes, move / step * (move > math.sqrt(_ROUNDED) * np.abs(t))
                    )
        return np.where(sizes > 0, sizes, 1.0)

    def _window(self, scale: float) -> Vector:
        width = scale * self.leverage()
        return np.minimum(width, self._room / 2) if self._f.traits["confined"] else width

    @functools.cached_property
    def _room(self) -> Vector:
        return self._f.room(self.centre)

    def _slopes(self, width: Vector) -> tuple[Vector, Vector]:
        """Return the slope at the window's lower end, and the rise from there to the upper."""
        f, ends = self._f, (self.centre - width, self.centre + width)
        if f.has_slopes:
            low, high = map(f.gradient, ends)
            return low, high - low
        steps = _PROBE * width / self._steepness
        low, high = (f.nearest_dual((t - f.prox(t, steps)) / steps) for t in ends)
        rise = high - low
        return low, rise * (rise * steps > _ROUNDED * (np.abs(self.centre) + width))

    def subgradient(self) -> Vector:
        f = self._f
        if f.has_slopes or f.traits["constraint"]:
            return f.gradient(self.centre) if f.has_slopes else np.zeros(f.count)
        width = math.sqrt(_ROUNDED) * (float(np.abs(self.centre).mean()) or 1.0)
        low, rise = self._slopes(np.full(f.count, width))
        return low + rise / 2

    def evenness(self) -> float:
        """Return the curvature over the greatest that the loss can have."""
        most = self._f.greatest_curvature().sum()
        return float(self._curvature.sum() / most) if most else float(self._f.traits["smooth"])

    def needs_window(self) -> bool:
        f, is_flat = self._f, self._curvature == 0
        return not f.traits["smooth"] or bool(
            is_flat.any() and f.greatest_curvature()[is_flat].any()
        )

    def width(self, budget: float, before: float) -> float:
        """Return about the widest window that costs the bound no more than the budget."""
        narrowest = _NARROWEST * float(np.abs(self.centre).mean())

        @functools.cache
        def cost(scale: float) -> float:
            width = self._window(scale)
            _, rise = self._slopes(width)
            uneven = np.abs(rise - 2 * width * self._curvature) > math.sqrt(_ROUNDED) * rise
            return _COST * float(np.sum(width * rise, where=uneven)) * (scale > narrowest)

        # Newton steps converge only if the window stays as it is.
        if before and budget / _SLACK**2 < cost(before) < _SLACK * budget:
            return before
        return _largest(lambda scale: cost(scale) <= budget, before or 1.0)

    def linearised(self, scale: float) -> tuple[Vector, Vector]:
        """Return the duals and their rates, for windows of this scale, or none."""
        f, centre = self._f, self.centre
        if scale:
            width = self._window(scale)
            low, rise = self._slopes(width)
            # The Moreau envelope about the middle slope goes from one end's to the other's.
            middle, steps = low + rise / 2, 2 * width / np.maximum(rise, width / _FAR)
            y = middle + (centre - f.prox(centre + steps * middle, steps)) / steps
            y = np.clip(y, low, low + np.maximum(rise, 0))
            room = np.minimum(y - low, low + rise - y)
            # Near those slopes a dual moves more slowly, unless most are near, as ties can be.
            reach = min(_REACH, room.sum() / (rise.sum() or 1)) or _REACH
            rates = np.maximum(np.minimum(rise / 2, room / reach), 0) / width
        else:
            y, rates = f.gradient(centre), self._curvature.copy()
        return y if self.is_centred else y + rates * (self._a - centre), rates

    def secants(self, scale: float) -> Vector:
        """Return each row's greatest mean curvature over wider windows. As in reweighted least
        squares, it then knows of a kink that is far away."""
        secants, factor = np.zeros(self._f.count), 2.0
        left = self._slopes(self._window(scale * _FARTHEST))[1] > 0
        for _ in range(_MOST_WINDOWS if left.any() else 0):
            scale *= factor
            width = self._window(scale)
            rise = self._slopes(width)[1]
            found = left & (rise > 0)
            secants[found] = rise[found] / width[found]
            left &= ~found
            if not left.any():
                break
            factor = 2.0 if found.any() else 2 * factor
        return secants
