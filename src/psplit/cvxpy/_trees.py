"""Walks over CVXPY's expression trees."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np


def kind(expression: Any) -> str:
    return type(expression).__name__.removesuffix("Approx")


def nodes(root: Any) -> Iterator[Any]:
    """Yield each part of a problem or an expression once, with those that are not arguments."""
    waiting, seen = [root], {id(root)}
    while waiting:
        yield (node := waiting.pop())
        parts = [node.objective, *node.constraints] if isinstance(node, cp.Problem) else node.args
        for part in [*parts, node.f] if kind(node) == "perspective" else parts:
            if id(part) not in seen:
                seen.add(id(part))
                waiting.append(part)


def parameters_of(root: Any) -> list[Any]:
    """Return them all: CVXPY's own list leaves out those in a perspective."""
    return [node for node in nodes(root) if isinstance(node, cp.Parameter)]


def shaped_as(atom: Any, stand_in: Any) -> Any:
    """CVXPY drops the `keepdims` of some atoms when it copies or reduces them."""
    if stand_in.shape == atom.shape or stand_in.size != atom.size:
        return stand_in
    return cp.reshape(stand_in, atom.shape, order="F")


def without_parameters(expression: Any) -> Any:
    """Return it with their present values as constants."""
    if not expression.parameters():
        return expression
    if not isinstance(expression, cp.Parameter):
        return shaped_as(expression, expression.copy([*map(without_parameters, expression.args)]))
    if expression.value is None:
        raise cp.error.ParameterError("a Parameter has no value: set it before solving")
    return cp.Constant(expression.value)


@contextlib.contextmanager
def valued(expression: Any, fill: float | None) -> Iterator[None]:
    """Give its variables this value, or none, for a while."""
    variables = expression.variables()
    # A support function would fail on an argument with no value.
    supports = [vars(node) for node in nodes(expression) if kind(node) == "SuppFuncAtom"]
    for own in supports if fill is None else ():
        own["_value_impl"] = lambda: None
    before = [(vars(variable), variable.shape, vars(variable)["_value"]) for variable in variables]
    for own, shape, _ in before:
        own["_value"] = None if fill is None else np.full(shape, fill)
    try:
        yield
    finally:
        for own, _, value in before:
            own["_value"] = value
        for own in supports:
            own.pop("_value_impl", None)
