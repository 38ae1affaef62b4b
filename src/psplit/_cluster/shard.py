"""What a worker does with one shard. It keeps nothing from one call to the next."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from psplit import _core
from psplit._blas import BlasLimit
from psplit._cluster.linearisation import RowFunction
from psplit._cluster.metric import Metric
from psplit._cluster.reading import Place
from psplit._inputs.arrays import IndexArray, Vector
from psplit._maps.borrowing import from_chunk
from psplit._maps.linear_map import Matrix
from psplit._solving.solve import solve
from psplit._terms.quadratic import Linear
from psplit._terms.term import Term

LEAST_EVENNESS = 0.05
_LOOSEST, _TIGHTEST = 1e-5, 1e-10  # tol, for a backward step
_MOST_NAMED = 8  # rows, in an error
# The client's solve is not exact, so the duals must bear a move that is this much longer.
_MARGIN = 1.125
_LEAST_LEVERAGE = 0.3  # of the usual
SUM_ROUNDING = 16 * float(np.finfo(float).eps)  # of the sizes of what a sum is made of
_ROUNDING = 1e-13  # of the largest dual


class Survey(NamedTuple):
    """What a shard tells once."""

    traits: dict[str, bool]
    squares: Vector  # of each column, summed
    at_origin: float
    floor: float
    reach: float  # the largest bound


class Violated(NamedTuple):
    """Rows that a point leaves outside their bounds, the worst first."""

    rows: IndexArray
    matrix: Any
    lower: Vector
    upper: Vector
    distances: Vector


class Query(NamedTuple):
    """Which violated rows are wanted."""

    held: IndexArray  # the client has these, and its own solve judges them
    most: int
    tolerance: float


class Search(NamedTuple):
    """How to smooth a loss."""

    share: float  # of its value, which that may cost beside the budget
    budget: float
    guess: float  # at the width
    kinks: int  # how many rows near them the client takes


class Curvature(NamedTuple):
    gram: Vector  # of the columns that were asked for
    diagonal: Vector


class Kinks(NamedTuple):
    """The few rows near their kinks, which the client takes as they are."""

    rows: IndexArray
    term: Term  # behind their matrix
    curvature: Curvature


class Tangent(NamedTuple):
    """The function `level + slope'(v - x)`, which is nowhere above some rows' loss."""

    level: float
    slope: Vector
    size: float  # the norm of the duals


class Model(NamedTuple):
    """A shard's loss near x. If it has `kinks`, all of its curvature is theirs."""

    tangent: Tangent
    rest: Tangent  # without the kinks
    gradient: Vector  # the slope, unless the loss has a gradient that differs from it
    curvature: Curvature
    secant: Curvature | None  # of a loss that was smoothed
    mean_rate: float
    evenness: float  # its curvature over the greatest that it can have
    smoothing: float
    kinks: Kinks | None


class Origin(NamedTuple):
    """All that it takes to find the duals of a model again, and a move of x from there."""

    x: Vector
    cold: bool
    smoothing: float
    kinks: IndexArray
    move: Vector
    factor: float


class Shard:
    def __init__(self, place: Place, matrix: Any, *vectors: Any) -> None:
        self._place, self._vectors = place, vectors
        self._G = Matrix(from_chunk(matrix), f"{place.name}: G", checked=True)
        try:
            self._term = place.template.filled(vectors)
        except ValueError as error:
            for name, vector in zip(place.arguments, vectors, strict=True):
                self._refuse(np.isnan(vector), f"{name} must be finite, but holds NaN")
            last = place.first + place.count - 1
            raise ValueError(f"{error} (term {place.term}, rows {place.first} to {last})") from None
        self._f = self._function(self._term, place.count)

    @staticmethod
    def _function(term: Term, count: int) -> RowFunction:
        """A term that is scaled by zero has no piece."""
        return RowFunction((term._expand(count, False) or Linear(0.0)._pieces)[0], count)

    def _refuse(self, faults: Any, message: str) -> None:
        rows = self._place.first + np.flatnonzero(faults)
        if rows.size:
            shown = ", ".join(map(str, rows[:_MOST_NAMED]))
            more = f" and {rows.size - _MOST_NAMED} more" * (rows.size > _MOST_NAMED)
            raise ValueError(
                f"{self._place.name} (term {self._place.term}): {message} "
                f"in row{'s' * (rows.size > 1)} {shown}{more}"
            ) from None

    def _image(self, x: Vector) -> Vector:
        return self._G._native.apply(x, 1) if x.any() else np.zeros(self._place.count)

    def _adjoint(self, y: Vector) -> Vector:
        return self._G._native.adjoint(y, 1)

    def _leverage(self) -> Vector:
        """By the columns' sizes alone, which shows the rows of rare columns."""
        squares = _core.squared(self._G._native, np.ones(self._place.count), True)
        rows = _core.squared(self._G._native, 1 / np.where(squares > 0, squares, np.inf), False)
        return np.sqrt(np.maximum(rows / (rows.mean() or 1), _LEAST_LEVERAGE**2))

    def survey(self) -> Survey:
        count, f = self._place.count, self._f
        squares = _core.squared(self._G._native, np.ones(count), True)
        if not np.isfinite(squares).all():
            sizes = abs(self._G._stored) @ np.full(squares.size, 1 / squares.size)
            self._refuse(~np.isfinite(sizes), "G must be finite, but holds NaN or an infinity")
            self._refuse(sizes == sizes.max(), "the squares of G overflow")
        bounds = np.abs(f.bounds() if f.traits["confined"] else 0.0)
        reach = float(np.max(bounds, where=np.isfinite(bounds), initial=0))
        return Survey(f.traits, squares, f.value(np.zeros(count)), f.floor(), reach)

    def value(self, x: Vector) -> float:
        return self._f.value(self._image(x))

    def gradient(self, x: Vector) -> Vector:
        return self._adjoint(self._f.gradient(self._image(x)))

    def prox(
        self, metric: Metric, share: Vector, start: Vector, slope: Vector, error: float, limits: Any
    ) -> Vector:
        """Minimise, to within `error`, the loss and a quadratic that has this share of the metric,
        and `slope` at `start`."""
        problem = self._term @ self._G + metric.shared(share).quadratic(start, slope)
        value, tol = self.value(start), _LOOSEST
        if math.isfinite(value):
            # The constant gives the objective a known size, whatever cancels in it.
            size = max(abs(value), error / (_core.objective_promise * tol))
            problem += size - value
            tol = max(error / (_core.objective_promise * size), _TIGHTEST) if size else tol
        return solve(problem, x0=start, tol=tol, threads=1, warn=False, **limits).x

    def check(
        self,
        x: Vector,
        query: Query,
        cold: bool,
        columns: IndexArray,
        search: Search,
    ) -> tuple[float, Violated | None, Model | None]:
        a = self._image(x)
        is_loss = not self._f.traits["constraint"]
        model = self._model(a, cold, columns, search) if is_loss else None
        return self._f.value(a), self._violated(x, a, query), model

    def verify(
        self, x: Vector, query: Query, origin: Origin | None
    ) -> tuple[float, Violated | None, Tangent | None]:
        """The tangent is that of the moved duals, at the origin's x, if they prove anything."""
        a, tangent = self._image(x), None
        if origin is not None:
            before, y, change = self._moved(origin)
            farther = origin.factor * (y + _MARGIN * change)
            outside = np.abs(self._f.nearest_dual(farther) - farther).max()
            if outside <= _ROUNDING * np.abs(farther).max():
                y = self._f.nearest_dual(origin.factor * (y + change))
                tangent = self._tangent(y, before, origin.kinks)
        return self._f.value(a), self._violated(x, a, query), tangent

    def duals(
        self, x: Vector, source: Origin | float | None, rows: IndexArray, added: Vector
    ) -> tuple[float, Vector]:
        """Return the value at x, and the duals, of which the client has `added` some at `rows`.

        They are those of a proof, or all one number, or else the loss's own at x.
        """
        a, f = self._image(x), self._f
        if isinstance(source, float):
            y = np.full(a.size, source)
        elif source is None or (f.traits["smooth"] and not source.kinks.size):
            y = f.near(a, False, self._leverage).subgradient()
        else:
            _, y, change = self._moved(source)
            y = f.nearest_dual(source.factor * (y + change))
            y[source.kinks] = 0
        np.add.at(y, rows, added)
        return f.value(a), y

    def _moved(self, origin: Origin) -> tuple[Vector, Vector, Vector]:
        a = self._image(origin.x)
        y, rates, _ = self._f.near(a, origin.cold, self._leverage).linearised(origin.smoothing)
        rates[origin.kinks] = 0
        return a, y, rates * self._image(origin.move)

    def _tangent(self, y: Vector, a: Vector, without: IndexArray | None = None) -> Tangent:
        f, inside = self._f, self._f.nearest_dual(y)
        if without is not None and without.size:
            others = np.ones(y.size, bool)
            others[without] = False
            y, a, inside = y * others, a[others], inside[others]
            vectors = [vector[others] for vector in self._vectors]
            f = self._function(self._place.template.filled(vectors), a.size) if a.size else f
        size = math.sqrt(y @ y)
        level = f.minorant(inside, a) - SUM_ROUNDING * size * math.sqrt(a @ a) if a.size else 0.0
        return Tangent(level, self._adjoint(y), size)

    def _model(self, a: Vector, cold: bool, columns: IndexArray, search: Search) -> Model:
        f, near, quota = self._f, self._f.near(a, cold, self._leverage), search.kinks
        y, rates, smoothing = near.linearised(near.width(search.share, search.budget, search.guess))
        tangent = self._tangent(y, a)
        needs_gradient = f.traits["smooth"] and (smoothing or not near.is_centred)
        gradient = self._adjoint(f.gradient(a)) if needs_gradient else tangent.slope
        mean_rate, rest, kinks, secant, evenness = rates.mean(), tangent, None, None, 1.0
        if smoothing:
            secants, evenness = near.secants(smoothing), near.evenness()
            secant = _curvature(self._G, columns, secants)
        if smoothing and (evenness < LEAST_EVENNESS if f.traits["smooth"] else not f.has_slopes):
            rows = np.argsort(-(secants + rates) * near.leverage() ** 2, kind="stable")[:quota]
            term = self._place.template.filled([vector[rows] for vector in self._vectors])
            G = Matrix(self._G._stored[rows], checked=True)
            kinks = Kinks(rows, term @ G, _curvature(G, columns, rates[rows]))
            rest, rates[rows] = self._tangent(y, a, rows), 0
        curvature = _curvature(self._G, columns, rates)
        return Model(
            tangent, rest, gradient, curvature, secant, mean_rate, evenness, smoothing, kinks
        )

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
        rows = np.flatnonzero((amounts > query.tolerance * scales) & (distances > settled))
        if not rows.size:
            return None
        rows = rows[np.argsort(-distances[rows], kind="stable")[: query.most]]
        lower, upper = self._f.bounds()
        return Violated(rows, self._G._stored[rows], lower[rows], upper[rows], distances[rows])


def _curvature(G: Matrix, columns: IndexArray, rates: Vector) -> Curvature:
    if columns.size == G.shape[1]:
        gram = _core.gram(G._native, rates)
        return Curvature(gram, gram.diagonal().copy())
    diagonal = _core.squared(G._native, rates, True)
    if not columns.size:
        return Curvature(np.zeros((0, 0)), diagonal)
    return Curvature(
        _core.gram(Matrix(G._stored[:, columns], checked=True)._native, rates), diagonal
    )


class Call(NamedTuple):
    """A function of a shard. Dask gives it the shard's chunks, after what all shards share."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    shared: Any = None


class Task:
    """Dask looks for its own objects inside tuples and functions' arguments, but not in here."""

    def __init__(self, place: Place, call: Call) -> None:
        self._place, self._call = place, call[:2]

    def __call__(self, shared: Any, *chunks: Any) -> Any:
        function, arguments = self._call
        leading = () if shared is None else (shared,)
        with BlasLimit(), np.errstate(all="ignore"):
            return function(Shard(self._place, *chunks), *leading, *arguments)
