"""What travels between the client and a shard. Only the last pass carries a number for each row."""

from __future__ import annotations

from typing import Any, NamedTuple

from psplit._inputs.arrays import IndexArray, Vector
from psplit._terms.term import Term


class Survey(NamedTuple):
    """What a shard tells once."""

    traits: dict[str, bool]
    squares: Vector  # of each column, summed
    at_origin: float
    floor: float
    reach: float  # the largest bound
    sample: Term | None  # some rows, weighted to stand for all


class Query(NamedTuple):
    """Which violated rows are wanted."""

    held: IndexArray  # the client has these, and its own solve judges them
    most: int


class Violated(NamedTuple):
    """Rows that a point leaves outside their bounds, the worst first."""

    rows: IndexArray
    matrix: Any
    lower: Vector
    upper: Vector
    distances: Vector


class Order(NamedTuple):
    """How to model a loss."""

    cold: bool
    columns: IndexArray  # of the Gram matrices
    stride: int  # a smooth loss may take its curvature from one row in so many
    budget: float  # what smoothing may cost the bound
    share: float  # the same as a share of the loss, if there is no budget
    width: float  # of the windows last time
    kinks: int  # how many rows near them the client takes


class Tangent(NamedTuple):
    """The function `level + slope'(v - x)`, which is nowhere above some rows' loss."""

    level: float
    slope: Vector
    size: float  # the norm of the duals


class Smoothing(NamedTuple):
    """Of a loss with kinks, or jumps in its curvature."""

    width: float
    budget: float
    secants: Vector  # the diagonal of their Gram matrix
    evenness: float  # the curvature over the greatest that the loss can have


class Model(NamedTuple):
    """A shard's loss near x."""

    tangent: Tangent
    gradient: Vector  # the slope, unless the loss has a gradient that differs from it
    diagonal: Vector  # of the curvature
    mean_rate: float
    is_sampled: bool
    smoothing: Smoothing | None
    # The rows nearest to their kinks, as a term that the client takes whole; and all the others.
    kinks: IndexArray
    held: Term | None
    rest: Tangent


class Grams(NamedTuple):
    """These are added up as they arrive. A number stands for a matrix of zeros."""

    rest: Vector | float
    kinks: Vector | float = 0.0
    secants: Vector | float = 0.0
    # With too many columns for those: their sums, weighted by the rates and by the secants.
    sums: Vector | float = 0.0
    secant_sums: Vector | float = 0.0


class Move(NamedTuple):
    """All that it takes to find the duals of a model again, and to move them by a step of x."""

    x: Vector
    cold: bool
    width: float
    kinks: IndexArray
    step: Vector
    factor: float  # of the duals that result
