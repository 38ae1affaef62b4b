"""What a worker does with one shard. It keeps nothing from one call to the next."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from psplit import _core
from psplit._cluster.linearisation import RowFunction
from psplit._cluster.messages import (
    Grams,
    Model,
    Move,
    Order,
    Query,
    Smoothing,
    Survey,
    Tangent,
    Violated,
)
from psplit._cluster.metric import Metric
from psplit._cluster.reading import Place
from psplit._inputs.arrays import IndexArray, Vector
from psplit._inputs.deferred import from_chunk
from psplit._maps.linear_map import Matrix
from psplit._solving.solve import solve
from psplit._terms.term import Term

LEAST_EVENNESS = 0.05  # below which a smooth loss is as good as kinked, as Huber's can be
SUM_ROUNDING = 16 * float(np.finfo(float).eps)  # of the sizes of what a sum is made of
# Of a row's scale. Where rows meet at a narrow angle, any real violation can lower the objective.
_ROW_ROUNDING = 1e-13
_DUAL_ROUNDING = 1e-13  # of the largest
# The client's solve is not exact, so the duals must bear a move that is this much longer.
_MARGIN = 1.125
# Of the budget. Where only the curvature jumps, narrow windows serve, and leave x more exact.
_SMOOTH_BUDGET = 0.03
_LEAST_LEVERAGE = 0.3  # of the usual
_LOOSEST, _TIGHTEST = 1e-5, 1e-10  # tol, for a backward step


def _curvature(G: Matrix, columns: IndexArray, rates: Vector) -> tuple[Vector, Vector]:
    """Return the Gram matrix of these columns, and the diagonal for all."""
    if columns.size == G.shape[1]:
        gram = _core.gram(G._native, rates)
        return gram, gram.diagonal().copy()
    chosen = Matrix(G._stored[:, columns], checked=True)._native if columns.size else None
    gram = np.zeros((0, 0)) if chosen is None else _core.gram(chosen, rates)
    return gram, _core.squared(G._native, rates, True)


class Shard:
    def __init__(self, place: Place, matrix: Any, term: Term) -> None:
        self._place, self._term, self._f = place, term, RowFunction(term, place.height)
        self._G = Matrix(from_chunk(matrix), f"{place.name}: G", checked=True)

    def survey(self, stride: int) -> Survey:
        """With a stride, a loss that is not quadratic also sends one row in so many."""
        count, f = self._place.height, self._f
        squares = _core.squared(self._G._native, np.ones(count), True)
        if not np.isfinite(squares).all():
            sizes = abs(self._G._stored) @ np.full(squares.size, 1 / squares.size)
            self._place.refuse(
                ~np.isfinite(sizes), "G must be finite, but holds NaN or an infinity"
            )
            self._place.refuse(sizes == sizes.max(), "the squares of G overflow")
        bounds = np.abs(f.bounds() if f.traits["confined"] else 0.0)
        reach = float(np.max(bounds, where=np.isfinite(bounds), initial=0))
        sample = None
        if stride and not (f.traits["quadratic"] or f.traits["constraint"]):
            rows = np.random.default_rng(self._place.first).choice(
                count, -(-count // stride), False
            )
            sample = count / rows.size * (self._term._reordered(rows) @ self._G._stored[rows])
        return Survey(f.traits, squares, f.value(np.zeros(count)), f.floor(), reach, sample)

    def value(self, x: Vector) -> float:
        return self._f.value(self._image(x))

    def nothing(self) -> float:
        return self._f.nothing()

    def gradient(self, x: Vector) -> Vector:
        return self._adjoint(self._f.gradient(self._image(x)))

    def prox(
        self, metric: Metric, share: float, start: Vector, slope: Vector, error: float, limits: Any
    ) -> Vector:
        """Minimise, to within `error`, the loss and a quadratic that has this share of the metric,
        and `slope` at `start`."""
        problem = self._term @ self._G + metric.scaled(share).quadratic(start, slope)
        value, tol = self.value(start), _LOOSEST
        if math.isfinite(value):
            # The constant gives the objective a known size, whatever cancels in it.
            size = max(abs(value), error / (_core.objective_promise * tol))
            problem += size - value
            tol = max(error / (_core.objective_promise * size), _TIGHTEST) if size else tol
        return solve(problem, x0=start, tol=tol, threads=1, warn=False, **limits).x

    def check(
        self, x: Vector, query: Query, order: Order
    ) -> tuple[float, Violated | None, tuple[Model, Grams] | None]:
        a = self._image(x)
        model = None if self._f.traits["constraint"] else self._model(a, order)
        return self._f.value(a), self._violated(x, a, query), model

    def verify(
        self, x: Vector, query: Query, move: Move | None
    ) -> tuple[float, Violated | None, Tangent | None]:
        """The tangent is that of the moved duals at the model's point, if they prove anything."""
        if move is None:
            a = self._image(x)
            return 0.0, self._violated(x, a, query), None
        before, shift, y, change = self._moved(move)
        a = before + shift if np.array_equal(x - move.x, move.step) else self._image(x)
        farther, tangent = move.factor * (y + _MARGIN * change), None
        outside = np.abs(self._f.nearest_dual(farther) - farther).max()
        if outside <= _DUAL_ROUNDING * np.abs(farther).max():
            y = self._f.nearest_dual(move.factor * (y + change))
            tangent = self._tangent(y, before, move.kinks)
        return self._f.value(a), self._violated(x, a, query), tangent

    def duals(
        self, x: Vector, source: Move | float | None, rows: IndexArray, added: Vector
    ) -> tuple[float, Vector]:
        """Return the value at x, and the duals, to which the client has `added` some at `rows`.

        They are those of a proof, or all one number, or else the loss's own at x.
        """
        a, f = self._image(x), self._f
        if isinstance(source, float):
            y = np.full(a.size, source)
        elif source is None or (f.traits["smooth"] and not source.kinks.size):
            y = f.near(a, False, self._leverage).subgradient()
        else:
            *_, y, change = self._moved(source)
            y = f.nearest_dual(source.factor * (y + change))
            y[source.kinks] = 0
        np.add.at(y, rows, added)
        return f.value(a), y

    def _image(self, x: Vector) -> Vector:
        return self._G._native.apply(x, 1) if x.any() else np.zeros(self._place.height)

    def _adjoint(self, y: Vector) -> Vector:
        return self._G._native.adjoint(y, 1)

    def _leverage(self) -> Vector:
        """By the columns' sizes alone, which shows the rows of rare columns."""
        squares = _core.squared(self._G._native, np.ones(self._place.height), True)
        rows = _core.squared(self._G._native, 1 / np.where(squares > 0, squares, np.inf), False)
        return np.sqrt(np.maximum(rows / (rows.mean() or 1), _LEAST_LEVERAGE**2))

    def _moved(self, move: Move) -> tuple[Vector, Vector, Vector, Vector]:
        """Return the rows at the model's point and their shift, and the duals and their change."""
        a, shift = self._image(move.x), self._image(move.step)
        y, rates = self._f.near(a, move.cold, self._leverage).linearised(move.width)
        rates[move.kinks] = 0
        return a, shift, y, rates * shift

    def _tangent(self, y: Vector, a: Vector, without: IndexArray) -> Tangent:
        f, inside = self._f, self._f.nearest_dual(y)
        if without.size == y.size:
            return Tangent(0.0, np.zeros(self._G.shape[1]), 0.0)
        if without.size:
            y, others = y.copy(), np.delete(np.arange(y.size), without)
            y[without], a, inside = 0, a[others], inside[others]
            f = RowFunction(self._term._reordered(others), others.size)
        size = math.sqrt(y @ y)
        level = f.minorant(inside, a) - SUM_ROUNDING * size * math.sqrt(a @ a)
        return Tangent(level, self._adjoint(y), size)

    def _sums(self, rates: Vector, order: Order) -> Vector | float:
        """Return the weighted sum of each column, and then that of the weights, if it is needed."""
        is_needed = order.columns.size < self._G.shape[1]
        return np.append(self._adjoint(rates), rates.sum()) if is_needed else 0.0

    def _model(self, a: Vector, order: Order) -> tuple[Model, Grams]:
        f, G, none = self._f, self._G, np.zeros(0, np.int64)
        near = f.near(a, order.cold, self._leverage)
        budget = order.budget or order.share * abs(f.value(near.centre))
        width, evenness = 0.0, 1.0
        if near.needs_window():
            evenness = near.evenness()
            width = near.width(
                budget if evenness < LEAST_EVENNESS else _SMOOTH_BUDGET * budget, order.width
            )
        y, rates = near.linearised(width)
        tangent, mean_rate = self._tangent(y, a, none), float(rates.mean())
        has_own_gradient = f.traits["smooth"] and (width or not near.is_centred)
        gradient = self._adjoint(f.gradient(a)) if has_own_gradient else tangent.slope
        if not width:
            stride = 1 if f.traits["quadratic"] else order.stride
            sample = np.zeros(rates.size)
            sample[::stride] = rates[::stride] * (rates.size / rates[::stride].size)
            gram, diagonal = _curvature(G, order.columns, sample)
            model = Model(
                tangent, gradient, diagonal, mean_rate, stride > 1, None, none, None, tangent
            )
            return model, Grams(gram, sums=self._sums(sample, order))
        sums = self._sums(rates, order)
        secants = near.secants(width)
        secant_gram, secant_diagonal = _curvature(G, order.columns, secants)
        rows, held, rest = none, None, tangent
        kink_gram: Vector | float = 0.0
        kink_diagonal: Vector | float = 0.0
        if evenness < LEAST_EVENNESS and f.traits["smooth"] == f.has_slopes:
            rows = np.argsort(-(secants + rates) * near.leverage() ** 2)[: order.kinks].copy()
            matrix = Matrix(G._stored[rows], checked=True)
            held, rest = self._term._reordered(rows) @ matrix, self._tangent(y, a, rows)
            kink_gram, kink_diagonal = _curvature(matrix, order.columns, rates[rows])
            rates[rows] = 0
        gram, diagonal = _curvature(G, order.columns, rates)
        smoothing = Smoothing(width, budget, secant_diagonal, evenness)
        diagonal += kink_diagonal
        model = Model(tangent, gradient, diagonal, mean_rate, False, smoothing, rows, held, rest)
        return model, Grams(gram, kink_gram, secant_gram, sums, self._sums(secants, order))

    def _violated(self, x: Vector, a: Vector, query: Query) -> Violated | None:
        nearest = self._f.inside(a)
        if nearest is a or np.array_equal(nearest, a):
            return None
        G, amounts = self._G._native, np.abs(a - nearest)
        norms = np.sqrt(_core.squared(G, np.ones(x.size), False))
        scales = np.maximum(np.sqrt(_core.squared(G, x * x, False)), np.abs(nearest))
        distances = np.divide(amounts, norms, out=np.full(a.size, np.inf), where=norms > 0)
        # A copy of a row that the client holds is as near to its bound as that row will come.
        settled = 2 * distances[query.held].max(initial=0)
        rows = np.flatnonzero((amounts > _ROW_ROUNDING * scales) & (distances > settled))
        if not rows.size:
            return None
        rows = rows[np.argsort(-distances[rows], kind="stable")[: query.most]]
        lower, upper = self._f.bounds()
        return Violated(rows, self._G._stored[rows], lower[rows], upper[rows], distances[rows])
