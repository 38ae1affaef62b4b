"""The value of a PyProximal operator, where it has a right one."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from psplit._inputs.arrays import Vector

Value = Callable[[Vector], Any]


def value_of(operator: Any) -> Value | None:
    """Its sets answer True or False, which its combinations would then add and multiply.

    A conjugate and a chain answer with the value of another function, so those have none.
    """
    kind = type(operator).__name__ if type(operator).__module__.startswith("pyproximal") else ""
    owner = getattr(type(operator).__call__, "__qualname__", "")
    if (
        not callable(operator)
        or owner.startswith("ProxOperator.")
        or kind in ("_AdjointOperator", "_ChainOperator")
    ):
        return None
    if kind == "VStack":
        return _stacked_value(operator)
    if kind in _COMBINATIONS:
        inner = value_of(operator.f)
        return inner and (lambda v: _COMBINATIONS[kind](operator, inner, v))
    if kind == "Sum":
        parts = [value_of(part) for part in operator.ops]
        return None if None in parts else lambda v: sum(part(v) for part in parts if part)

    def value(v: Vector) -> Any:
        found = operator(v)
        return (0.0 if found else math.inf) if isinstance(found, bool | np.bool_) else found

    return value


def _orthogonal(op: Any, f: Value, v: Vector) -> Any:
    return f(op.Q.matvec(v) + op.b)


_COMBINATIONS: dict[str, Callable[[Any, Value, Vector], Any]] = {
    "_SumOperator": lambda op, f, v: f(v) + np.dot(op.v, v),
    "_PostcompositionOperator": lambda op, f, v: op.sigma * f(v),
    "_PrecompositionOperator": lambda op, f, v: f(op.a * v + op.b),
    "Orthogonal": _orthogonal,
}


def _stacked_value(operator: Any) -> Value | None:
    parts = [value_of(part) for part in operator.ops]

    def piece(k: int, v: Vector) -> Any:
        if hasattr(operator, "nn"):
            return v[operator.xin[k] : operator.xend[k]]
        return operator.restr[k].matvec(v)

    return (
        None if None in parts else lambda v: sum(f(piece(k, v)) for k, f in enumerate(parts) if f)
    )
