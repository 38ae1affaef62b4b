"""All the shards, as the client sees them: each method here is one pass over the data."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from psplit._cluster.carrier import Carrier
from psplit._cluster.local import LocalProblem
from psplit._cluster.metric import Metric
from psplit._cluster.shard import Call, Model, Origin, Search, Shard, Survey, Tangent, Violated
from psplit._inputs.arrays import IndexArray, Vector
from psplit._terms.term import Term

MOST_COLUMNS = 1024  # of a Gram matrix
# The client takes this many rows near kinks for each column, but no more than this share of all.
_KINKS_PER_COLUMN, _MOST_KINKS = 20, 0.1
# A column whose few rows happen to be flat still gets this share of the usual curvature.
_LEAST_CURVATURE = 0.05
_UNSEEN_CURVATURE = 1e-10  # of the others', for a column that no loss has
_SPREAD_EVENLY = 0.05  # of the metric, so that no shard's share is zero


def _first_check(shard: Shard, *arguments: Any) -> tuple[Survey, Any]:
    return shard.survey(), shard.check(*arguments)


def _total(tangents: list[Tangent], n: int) -> Tangent:
    return Tangent(
        math.fsum(own.level for own in tangents),
        sum((own.slope for own in tangents), np.zeros(n)),
        math.hypot(*(own.size for own in tangents)),
    )


@dataclasses.dataclass
class Checked:
    """The losses near x, added up from the shards' models."""

    x: Vector
    cold: bool
    values: Vector  # of each shard
    models: dict[int, Model]  # without their Gram matrices
    columns: IndexArray
    grams: Vector  # of the rows that the client does not hold, of those that it does, and secant
    least: Vector  # curvature of each column

    @functools.cached_property
    def curvature(self) -> Metric:
        return Metric(self.columns, self.grams[0], np.zeros(self.x.size))

    def _diagonals(self, caution: float) -> Vector:
        return np.array(
            [
                own.curvature.diagonal
                + (0 if own.secant is None else caution * own.secant.diagonal)
                for own in self.models.values()
            ]
        )

    def metric(self, caution: float) -> Metric | None:
        """Return the curvature with this much of the secants', or None if the losses have none."""
        if not self.models or not (self.least > 0).all():
            return None
        gram = self.grams[0] + self.grams[1] + caution * self.grams[2]
        return Metric(self.columns, gram, self._diagonals(caution).sum(axis=0)).definite(self.least)

    @functools.cached_property
    def tangent(self) -> Tangent:
        return _total([model.tangent for model in self.models.values()], self.x.size)

    @functools.cached_property
    def rest(self) -> Tangent:
        return _total([model.rest for model in self.models.values()], self.x.size)

    @property
    def kinks(self) -> list[Term]:
        return [model.kinks.term for model in self.models.values() if model.kinks]

    def budgets(self, total: float, heights: Vector) -> Vector:
        """Share a budget for smoothing among the losses, half by their rows and half by value."""
        is_loss = np.isin(np.arange(heights.size), list(self.models))
        parts = [own * is_loss for own in (heights, np.abs(np.nan_to_num(self.values, posinf=0)))]
        return total * np.mean([own / (own.sum() or 1) for own in parts], axis=0)

    def shares(self, caution: float) -> Vector:
        """Return each loss's share of the metric, in each column."""
        diagonals = self._diagonals(caution)
        total, columns = diagonals.sum(axis=0), self.columns
        shares = np.divide(diagonals, total, out=np.zeros_like(diagonals), where=total > 0)
        if columns.size:
            shares[:, columns] = shares[:, columns].mean(axis=1, keepdims=True)
        shares += _SPREAD_EVENLY / len(shares)
        normalised: Vector = shares / shares.sum(axis=0)
        return normalised

    def origin(self, i: int, move: Vector, factor: float) -> Origin | None:
        if (model := self.models.get(i)) is None:
            return None
        kinks = np.zeros(0, np.int64) if model.kinks is None else model.kinks.rows
        return Origin(self.x, self.cold, model.smoothing, kinks, move, factor)


class Shards:
    def __init__(self, carrier: Carrier, local: LocalProblem, n: int) -> None:
        self.carrier, self._local, self._n = carrier, local, n
        self.numbers = range(len(carrier.places))
        self.heights = np.array([place.count for place in carrier.places], float)
        self.rows = float(self.heights.sum())
        self.surveys: dict[int, Survey] = {}
        self._smoothing = dict.fromkeys(self.numbers, 0.0)  # of the last check, to search from

    def all_are(self, *traits: str) -> bool:
        return all(any(own.traits[trait] for trait in traits) for own in self.surveys.values())

    def is_confined(self) -> bool:
        """Return whether a loss has a domain, at the edge of which it may be infinite."""
        return any(
            own.traits["confined"] > own.traits["constraint"] for own in self.surveys.values()
        )

    def total(self, name: str) -> Any:
        return sum(getattr(own, name) for own in self.surveys.values())

    def _most_rows(self) -> int:
        """Of violated rows in one pass. It doubles, in case very many bind."""
        return 2 * min(self._n, MOST_COLUMNS) + self._local.rows_held

    def _worst(self, found: dict[int, Violated]) -> dict[int, Violated]:
        distances = np.concatenate([own.distances for own in found.values()])
        owners = np.repeat(list(found), [own.rows.size for own in found.values()])
        counts = np.bincount(owners[np.argsort(-distances, kind="stable")[: self._most_rows()]])
        return {
            int(i): Violated(*(part[: counts[i]] for part in found[i]))
            for i in np.flatnonzero(counts)
        }

    def _pass(self, calls: dict[int, Call], take: Any) -> Vector:
        """Return each shard's value. The client holds the most violated rows from then on."""
        values, found = np.zeros(len(self.numbers)), {}
        for i, answer in self.carrier.ask(calls):
            if i not in self.surveys:
                self.surveys[i], answer = answer
            values[i], violated, other = answer
            if violated is not None:
                found = self._worst(found | {i: violated})
            take(i, other)
        self._local.hold(found)
        return values

    def check(
        self, x: Vector, cold: bool, columns: IndexArray, smoothing: float | Vector, effort: int = 1
    ) -> Checked:
        """Model the losses at x. Smoothing may cost a share of their value, or an amount each."""
        places, queries = self.carrier.places, self._local.queries(self._most_rows())
        kinks_per_row = effort * min(_KINKS_PER_COLUMN * self._n / self.rows, _MOST_KINKS)
        grams, models = np.zeros((3, columns.size, columns.size)), {}

        def call(i: int) -> Call:
            cost = (smoothing, 0.0) if isinstance(smoothing, float) else (0.0, smoothing[i])
            search = Search(*cost, self._smoothing[i], math.ceil(kinks_per_row * places[i].count))
            function: Any = Shard.check if self.surveys else _first_check
            return Call(function, (x, queries[i], cold, columns, search))

        def take(i: int, model: Model | None) -> None:
            if model is not None:
                curvature, secant, none = model.curvature, model.secant, np.zeros((0, 0))
                grams[0] += curvature.gram
                if kinks := model.kinks:
                    grams[1] += kinks.curvature.gram
                    curvature = curvature._replace(
                        diagonal=curvature.diagonal + kinks.curvature.diagonal
                    )
                    model = model._replace(kinks=kinks._replace(curvature=None))
                grams[2] += 0 if secant is None else secant.gram
                self._smoothing[i] = model.smoothing
                models[i] = model._replace(
                    curvature=curvature._replace(gram=none),
                    secant=secant and secant._replace(gram=none),
                )

        values = self._pass({i: call(i) for i in self.numbers}, take)
        models = dict(sorted(models.items()))
        usual = np.zeros(self._n)
        for i, model in models.items():
            own = model.mean_rate * self.surveys[i].squares
            usual += (
                _LEAST_CURVATURE * own
                if model.secant is None
                else _UNSEEN_CURVATURE * model.secant.diagonal
            )
        least = np.where(usual > 0, usual, _UNSEEN_CURVATURE * usual.mean())
        return Checked(x, cold, values, models, columns, grams, least)

    def verify(
        self, x: Vector, checked: Checked, move: Vector, factor: float
    ) -> tuple[Vector, Tangent | None]:
        """Return the values at x, and the tangent of the moved duals unless one has left its domain."""
        queries, tangents = self._local.queries(self._most_rows()), {}  # type: ignore[var-annotated]
        calls = {
            i: Call(Shard.verify, (x, queries[i], checked.origin(i, move, factor)))
            for i in self.numbers
        }
        values = self._pass(calls, tangents.__setitem__)
        own = [tangents[i] for i in checked.models]
        return values, None if None in own else _total(own, self._n)

    def objective(self, x: Vector) -> float:
        """Steps that are under way go on meanwhile."""
        calls = [self.carrier.lazily(i, Call(Shard.value, (x,))) for i in self.numbers]
        return math.fsum(self.carrier.compute(calls)) + self._local.objective(x)
