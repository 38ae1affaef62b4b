"""What the result of a solve on a cluster says, beside its numbers."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from psplit._cluster.shards import Shards
from psplit._inputs.arrays import Vector
from psplit._planning.captions import Caption, Price, prices_of
from psplit._solving.messages import Evidence
from psplit._solving.status import Status

_STEPS = {  # by the first trait that a term has
    "constraint": "the violated rows of",
    "quadratic": "the Gram matrix of",
    "smooth": "forward steps on",
}


def describe(shards: Shards) -> str:
    """Return the blocks in words, and once there has been any, the traffic."""
    carrier, lines = shards.carrier, []
    places, count = carrier.places, len(carrier.places)
    for k, group in itertools.groupby(shards.numbers, lambda i: places[i].term):
        first, *others = group
        steps = "steps on"
        if survey := shards.surveys.get(first):
            steps = next((_STEPS[own] for own in _STEPS if survey.traits[own]), "backward steps on")
        blocks = f"blocks {first} to {others[-1]}, a shard each" if others else f"block {first}"
        lines.append(f"{blocks}: {steps} {places[first].name} (term {k})")
    lines.append(f"block {count}: a solve in the client, with all other terms")
    if carrier.calls:
        passes = f"{carrier.calls / count:.1f} passes in {carrier.rounds} rounds"
        lines.append(f"traffic: {passes}, {carrier.bytes} bytes")
    return "\n".join(lines)


@dataclasses.dataclass
class Details:
    """What a result reads on request. None of it refers to the cluster."""

    blocks: tuple[str, int]
    why: str
    found: Evidence
    y: list[Any]
    x: Vector
    rows: Vector
    ran: list[tuple[str, int]]
    captions: dict[int, Caption]

    def layout(self) -> tuple[str, int]:
        return self.blocks

    def reason(self, status: Status) -> str:
        return self.why

    def evidence(self) -> Evidence:
        return self.found

    def duals(self) -> list[Vector]:
        return self.y

    def prices(self) -> dict[str, Price]:
        return prices_of(self.captions, self.y)

    def state(self) -> tuple[Vector, list[Vector], list[Vector], Vector, float]:
        return self.x, [], [], np.zeros(0), math.nan

    def history(self) -> Vector:
        return self.rows

    def methods(self) -> tuple[list[tuple[str, int]], list[str]]:
        return self.ran, []
