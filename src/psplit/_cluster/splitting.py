"""Iterations of projective splitting in one metric. The steps and the projection are in C++."""

from __future__ import annotations

import math

import numpy as np

from psplit import _core
from psplit._cluster.carrier import Call
from psplit._cluster.checked import Checked
from psplit._cluster.local import LocalProblem
from psplit._cluster.shard import LEAST_EVENNESS, Shard
from psplit._cluster.shards import Shards
from psplit._cluster.watch import EndedError, Watch
from psplit._inputs.arrays import Vector
from psplit._options import Options
from psplit._solving.result import Result
from psplit._solving.status import Status

_LONGEST_DELAY = 8  # in iterations, after which the projection waits for a shard
_BACKWARD_ERROR = 0.03  # of the target, for the shards' own solves together


class Splitting:
    """Its blocks are the losses' shards. The core sees x as `R x`, where `R'R` is the metric."""

    _method: _core.Sharded

    def __init__(
        self,
        shards: Shards,
        local: LocalProblem,
        checked: Checked,
        caution: float,
        options: Options,
    ) -> None:
        self._shards, self._local, self._checked, self._options = shards, local, checked, options
        metric = checked.metric(caution)
        assert metric is not None
        self._metric, self._shares = metric, checked.shares(caution)
        self._numbers = list(checked.models)  # of each block's shard
        self._blocks = {i: k for k, i in enumerate(self._numbers)}
        self._forward = self._take_forward_steps()
        if not all(self._forward):  # a local solve takes one share for all columns
            self._shares[:] = self._shares.mean(axis=1, keepdims=True)
        self._shared = None if all(self._forward) else shards.carrier.share(metric)
        self._asked: dict[int, int] = {}  # the iteration at which each busy shard was
        self._retries: dict[int, Vector] = {}
        self._iterations = self._answers = 0

    def _take_forward_steps(self) -> list[bool]:
        """A smooth loss that curves at hardly any row, as Huber's may, is as good as kinked."""
        terms = [self._shards.carrier.places[i].term for i in self._numbers]
        heights = self._shards.heights[self._numbers]
        smoothings = (model.smoothing for model in self._checked.models.values())
        curved = heights * [own.evenness if own else 1.0 for own in smoothings]
        is_even = np.bincount(terms, curved) >= LEAST_EVENNESS * np.bincount(terms, heights)
        return [bool(is_even[term]) for term in terms]

    def start(self, x: Vector, target: float) -> None:
        """Start from the duals that the shards' models expect at x."""
        metric, models = self._metric, self._checked.models.values()
        seen, z = metric.root(self._checked.x), metric.root(x)
        y = metric.inverse_root(np.array([own.gradient for own in models]), True)
        w = metric.inverse_root(np.array([own.tangent.slope for own in models]), True)
        shards = [*zip(self._forward, self._shares, y, w + self._shares * (z - seen), strict=True)]
        # Two forward steps begin at z, and so could not step back from an overflow there.
        first = seen if self._options.method == "ps2f" else z
        self._method = _core.Sharded(self._options.native(1), seen, first, shards)
        self._x, self._points = x, [x] * len(shards)  # from which the local solves start
        self._error = _BACKWARD_ERROR * target / len(shards)

    def passes(self) -> float:
        return self._answers / len(self._numbers)

    def steps(self) -> Vector:
        steps = np.full(self._shards.heights.size + 1, math.nan)
        steps[[*self._numbers, -1]] = self._method.steps()
        return steps

    def iterate(self, watch: Watch) -> tuple[Result, float]:
        """Return the last block's solve, and an estimate of the error at its point."""
        while not self._round(watch):
            pass
        metric, x = self._metric, self._x
        slope = metric.root(metric.root(x) - self._method.aim_last(), True)
        self._local.refuse(last := self._local.minimise(metric.quadratic(x, slope), x, again=True))
        primal, dual, error = self._method.project(metric.root(last.x))
        self._x, watch.residuals = last.x, (primal, dual)
        self._iterations += 1
        return last, error

    def _round(self, watch: Watch) -> bool:
        """Return whether any shard has a new point: every trial may have failed."""
        method, metric, carrier = self._method, self._metric, self._shards.carrier
        requests = self._retries | {k: method.begin(k) for k in method.select()}
        carrier.send({self._numbers[k]: self._call(k, at) for k, at in requests.items()})
        watch.forward_evals += sum(self._forward[k] for k in requests)
        self._asked |= {self._numbers[k]: self._iterations for k in requests}
        self._retries, before = {}, self._answers
        late = [i for i, when in self._asked.items() if when + _LONGEST_DELAY <= self._iterations]
        for i, answer in carrier.receive(late):
            k = self._blocks[i]
            del self._asked[i]
            self._answers += 1
            if not self._forward[k]:
                self._points[k] = answer
            seen = metric.inverse_root(answer, True) if self._forward[k] else metric.root(answer)
            try:
                request = method.resume(k, seen)
            except FloatingPointError as error:
                place = carrier.places[i]
                reason = str(error).replace("{}", f"{place.name} (term {place.term})")
                raise EndedError(Status.numerical_error, reason) from None
            if request is not None:
                self._retries[k] = request
        return self._answers - before > len(self._retries)

    def _call(self, k: int, request: Vector) -> Call:
        metric, share, start = self._metric, self._shares[k], self._points[k]
        if self._forward[k]:
            return Call(Shard.gradient, (metric.inverse_root(request),))
        slope = metric.root(share * (metric.root(start) - request), True)
        return Call(
            Shard.prox, (share[0], start, slope, self._error, self._local.limits()), self._shared
        )
