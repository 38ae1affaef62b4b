"""All the shards, as the client sees them: its passes over the data."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from psplit._cluster.carrier import Call, Carrier
from psplit._cluster.checked import Checked, total_of
from psplit._cluster.local import LocalProblem
from psplit._cluster.messages import Grams, Model, Order, Survey, Tangent, Violated
from psplit._cluster.shard import Shard
from psplit._inputs.arrays import IndexArray, Vector

MOST_COLUMNS = 1024  # of a Gram matrix
# The client takes this many rows near kinks for each column, but no more than this share of all.
_KINKS_PER_COLUMN, _MOST_KINKS = 20, 0.1
STARTING_ROWS, _SHORTEST_STRIDE = 100, 40  # for each column, in the sample for a cold start
_SAMPLED_PER_COLUMN, _LONGEST_STRIDE = 2000, 17  # of the rows that give a rough Gram matrix
# What smoothing may cost, as a share of the losses, at a cold start and at a warm one.
_COLD_SMOOTHING, _WARM_SMOOTHING = 0.2, 3e-5


def _first_check(shard: Shard, stride: int, x: Vector, *arguments: Any) -> tuple[Survey, Any]:
    return shard.survey(0 if x.any() else stride), shard.check(x, *arguments)


class Shards:
    def __init__(self, carrier: Carrier, local: LocalProblem, n: int) -> None:
        self.carrier, self._local, self._n = carrier, local, n
        self.numbers = range(len(carrier.places))
        self.heights = np.array([place.height for place in carrier.places], float)
        self.surveys: dict[int, Survey] = {}

    def all_are(self, *traits: str) -> bool:
        """Return whether every shard has one of these."""
        return all(any(own.traits[trait] for trait in traits) for own in self.surveys.values())

    def any_is(self, trait: str) -> bool:
        return any(own.traits[trait] for own in self.surveys.values())

    def total(self, field: str) -> Any:
        return sum(getattr(self.surveys[i], field) for i in self.numbers)

    def first_check(self, start: Vector) -> Checked:
        """A start that is worse than none may be where a loss is flat, or overflows."""
        columns = np.arange(self._n if self._n <= MOST_COLUMNS else 0)
        if start.any():
            order = self._order(False, columns, False, 1)._replace(share=_WARM_SMOOTHING)
            checked = self._check(start, [order] * len(self.numbers))
            if checked.values.sum() <= self.total("at_origin"):
                return checked
        order = self._order(True, columns, True, 1)._replace(share=_COLD_SMOOTHING)
        return self._check(np.zeros(self._n), [order] * len(self.numbers))

    def check(self, x: Vector, before: Checked, budget: float, rough: bool, effort: int) -> Checked:
        """Model the losses at x. Smoothing may cost the budget, and `effort` multiplies the rows
        near kinks that the client takes."""
        order, budgets = (
            self._order(False, self._columns(x), rough, effort),
            before.budgets(budget, self.heights),
        )
        return self._check(
            x, [order._replace(budget=budgets[i], width=before.width(i)) for i in self.numbers]
        )

    def verify(
        self, x: Vector, checked: Checked, step: Vector, factor: float
    ) -> tuple[Vector, Tangent | None]:
        """Return the values at x, and the tangent of the moved duals if all are in their domain."""
        queries = self._local.queries(self._most_rows())
        tangents: dict[int, Any] = {}
        calls = [
            Call(Shard.verify, (x, queries[i], checked.move(i, step, factor))) for i in self.numbers
        ]
        values = self._pass(calls, tangents.__setitem__)
        own = [tangents[i] for i in checked.models]
        return values, None if None in own else total_of(own, self._n)

    @functools.cached_property
    def nothing(self) -> float:
        """The size beside which an optimum of zero is measured. Few solves need its pass."""
        return float(np.sum(self.carrier.aside(Call(Shard.nothing, ()))))

    def objective(self, x: Vector) -> float:
        """Steps that are under way go on meanwhile."""
        values = self.carrier.aside(Call(Shard.value, (x,)))
        return float(np.sum(values)) + self._local.objective(x)

    def _stride(self) -> int:
        """Return that of the sample from which a cold solve starts, or zero for none."""
        stride = int(self.heights.sum() / (STARTING_ROWS * self._n))
        return stride if stride >= _SHORTEST_STRIDE and self._n <= MOST_COLUMNS else 0

    def _columns(self, x: Vector) -> IndexArray:
        """With too many for a Gram matrix, take those that do most to the rows."""
        if x.size <= MOST_COLUMNS:
            return np.arange(x.size)
        effects = x * x * self.total("squares")
        return np.sort(np.argsort(-effects)[: min(MOST_COLUMNS, np.count_nonzero(effects))])

    def _order(self, cold: bool, columns: IndexArray, rough: bool, effort: int) -> Order:
        """Its count of kinks is for all the shards."""
        rows = float(self.heights.sum())
        # An odd stride is less likely to follow a period in the rows.
        stride = min(int(rows / (_SAMPLED_PER_COLUMN * self._n)) | 1, _LONGEST_STRIDE)
        kinks = effort * min(_KINKS_PER_COLUMN * self._n, math.ceil(_MOST_KINKS * rows))
        return Order(cold, columns, stride if rough else 1, 0.0, 0.0, 0.0, kinks)

    def _check(self, x: Vector, orders: list[Order]) -> Checked:
        queries, columns = self._local.queries(self._most_rows()), orders[0].columns
        grams = Grams(*np.zeros((3, columns.size, columns.size)), *np.zeros((2, self._n + 1)))
        models: dict[int, Model] = {}

        def take(i: int, answer: tuple[Model, Grams] | None) -> None:
            if answer is not None:
                models[i] = answer[0]
                for total, own in zip(grams, answer[1], strict=True):
                    total += own

        function, first = (Shard.check, ()) if self.surveys else (_first_check, (self._stride(),))
        quotas = np.ceil(orders[0].kinks * self.heights / self.heights.sum()).astype(int)
        calls = [
            Call(function, (*first, x, queries[i], orders[i]._replace(kinks=quotas[i])))
            for i in self.numbers
        ]
        values = self._pass(calls, take)
        squares = [self.surveys[i].squares for i in self.numbers]
        return Checked(
            x, orders[0].cold, columns, values, dict(sorted(models.items())), grams, squares
        )

    def _pass(self, calls: list[Call], take: Callable[[int, Any], None]) -> Vector:
        """Return each shard's value. The client holds the most violated rows from then on."""
        values = np.zeros(len(calls))
        found: dict[int, Violated] = {}
        for i, answer in self.carrier.ask(calls):
            if i not in self.surveys:
                self.surveys[i], answer = answer
            values[i], violated, other = answer
            if violated is not None:
                found = self._worst(found | {i: violated})
            take(i, other)
        self._local.hold(found)
        return values

    def _most_rows(self) -> int:
        """Of violated rows in one pass. It doubles, in case very many bind."""
        return 2 * min(self._n, MOST_COLUMNS) + self._local.rows_held

    def _worst(self, found: dict[int, Violated]) -> dict[int, Violated]:
        distances = np.concatenate([own.distances for own in found.values()])
        owners = np.repeat(list(found), [own.rows.size for own in found.values()])
        counts = np.bincount(owners[np.argsort(-distances, kind="stable")[: self._most_rows()]])
        return {
            i: Violated._make(part[: counts[i]] for part in found[i])
            for i in np.flatnonzero(counts).tolist()
        }
