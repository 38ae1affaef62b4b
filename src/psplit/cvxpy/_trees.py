"""Walks over CVXPY's expression trees."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.utilities.canonical import Canonical

from ._versions import RENAMED_ATOMS


def kind(expression: Any) -> str:
    name = type(expression).__name__.removesuffix("Approx")
    return RENAMED_ATOMS.get(name, name)


def label_of(part: Any) -> str | None:
    """CVXPY has had labels since 1.8."""
    return getattr(part, "label", None) or None


def nodes(roots: Iterable[Any], hidden: bool = True) -> Iterator[Any]:
    """Yield each part once, from left to right: CVXPY's own walks visit a shared one each time.

    The `hidden` parts are those of a perspective's function, and of an atom that is a problem.
    """
    waiting, seen = list(roots)[::-1], set()
    while waiting:
        if id(node := waiting.pop()) in seen:
            continue
        seen.add(id(node))
        yield node
        if isinstance(node, cp.Problem):
            waiting += [node.objective, *node.constraints][::-1]
        elif hidden or type(node).variables is Canonical.variables:
            waiting += node.args[::-1]
            if hidden and kind(node) == "perspective":
                waiting.append(node.f)


def each_variable(roots: Iterable[Any]) -> Iterator[Any]:
    for node in nodes(roots, hidden=False):
        if type(node).variables not in (Canonical.variables, cp.Problem.variables):
            yield from node.variables()


def variables_of(roots: Iterable[Any]) -> list[Any]:
    return list({variable.id: variable for variable in each_variable(roots)}.values())


class Parameters:
    """Those that each part holds. CVXPY's own list leaves out those in a perspective."""

    def __init__(self, parts: Iterable[Any]) -> None:
        listing = (Canonical.parameters, cp.Problem.parameters)
        own = (
            p for part in parts if type(part).parameters not in listing for p in part.parameters()
        )
        self.all = frozenset(own)
        self._known: dict[int, tuple[Any, frozenset[Any]]] = {}  # holds each part, to keep its id

    def of(self, part: Any) -> frozenset[Any]:
        if not self.all:
            return self.all
        if id(part) not in self._known:
            if type(part).parameters is Canonical.parameters:
                inner = [*part.args, part.f] if kind(part) == "perspective" else part.args
                found = frozenset().union(*map(self.of, inner))
            else:
                found = frozenset(part.parameters())
            self._known[id(part)] = part, found
        return self._known[id(part)][1]


def value_of(expression: Any, known: dict[int, Any]) -> Any:
    """Return its value, and remember those of its parts."""
    if id(expression) not in known:
        is_plain = getattr(type(expression), "_value_impl", None) is vars(Atom)["_value_impl"]
        if is_plain and expression.size and not expression.is_constant():
            value = expression.numeric([value_of(arg, known) for arg in expression.args])
        else:
            value = expression.value
        known[id(expression)] = value
    return known[id(expression)]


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
    variables = variables_of([expression])
    # A support function would fail on an argument with no value.
    supports = [vars(node) for node in nodes([expression]) if kind(node) == "SuppFuncAtom"]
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
