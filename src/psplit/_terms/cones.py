"""Cones of vectors."""

from __future__ import annotations

from numpy.typing import ArrayLike

from psplit._inputs import arrays
from psplit._inputs.each import is_vector, kept, width
from psplit._terms.pieces import Role
from psplit._terms.term import Term


class _Cones(Term):
    _per_coordinate = ()
    _unit = 3  # the length is a multiple of this

    def _check_size(self, n: int, what: str) -> None:
        super()._check_size(n, what)
        if n % self._unit:
            raise ValueError(f"{what} is {n}, but {self._name} needs a multiple of {self._unit}")

    def _dual_size(self, n: int) -> int:
        self._check_size(n, "the length of the argument")
        return n


class SecondOrderCone(_Cones):
    """The constraint `norm(v[1:]) <= v[0]`.

    Args:
        count: the number of cones, which hold equal parts of `v`, one after another.
    """

    def __init__(self, count: int = 1) -> None:
        super().__init__()
        self._unit = self._arguments["count"] = arrays.count(
            count, "SecondOrderCone: count", least=1
        )
        self._define(Role.SET, "cone", self._unit)


class ExponentialCone(_Cones):
    """The constraint `y exp(x / y) <= z` with `y >= 0`, on each triple `(x, y, z)` of `v`."""

    def __init__(self) -> None:
        super().__init__()
        self._define(Role.SET, "exponential_cone")


class PowerCone(_Cones):
    """The constraint `x^alpha y^(1 - alpha) >= |z|` with `x, y >= 0`, on each triple of `v`.

    Args:
        alpha: strictly between 0 and 1: one number, or one for each cone.
    """

    def __init__(self, alpha: ArrayLike) -> None:
        super().__init__()
        shares = self._checked(alpha, "PowerCone: alpha")
        self._arguments["alpha"] = kept(alpha, shares)
        self._refuse(
            (shares <= 0) | (shares >= 1), "PowerCone: alpha must be strictly between 0 and 1"
        )
        if is_vector(self.alpha):
            self._fix_size(3 * width(shares), "alpha")
        self._define(Role.SET, "power_cone", shares)
