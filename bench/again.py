"""Solving again after a small change, beside a cold solve, on the problems of the field."""

from __future__ import annotations

import functools
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np

import psplit as ps
from bench.field import FIRST, MORE
from bench.timing import Table, show, timed
from bench.workloads import Array

_CHANGE = 1e-3  # of each entry
_TARGETS = {  # how to make a term again with another target or slope
    ps.SquaredError: ("b", lambda term, b: ps.SquaredError(b, term.weight)),
    ps.AbsoluteError: ("b", lambda term, b: ps.AbsoluteError(b, term.weight)),
    ps.Huber: ("b", lambda term, b: ps.Huber(b, term.delta, term.weight)),
    ps.Quantile: ("b", lambda term, b: ps.Quantile(b, term.tau, term.weight)),
    ps.Poisson: ("y", lambda term, y: ps.Poisson(y, term.weight, term.link)),
    ps.Linear: ("c", lambda _, c: ps.Linear(c)),
    ps.Quadratic: ("q", lambda term, q: ps.Quadratic(term.P, q)),
    ps.Shifted: ("offset", lambda term, offset: ps.Shifted(term.term, offset)),
}


def _opened(term: Any) -> tuple[Array, Callable[[Any], Any]] | None:
    """Return the target of a term, and the term as a function of it."""
    name, make = _TARGETS.get(type(term), ("", None))
    if make and isinstance(target := getattr(term, name), np.ndarray):
        return target, functools.partial(make, term)
    if not (hasattr(term, "G") or hasattr(term, "factor")) or not (found := _opened(term.term)):
        return None
    return found[
        0
    ], lambda own: found[1](own) @ term.G if hasattr(term, "G") else term.factor * found[1](own)


def as_function(problem: Any) -> tuple[Callable[[Any], Any], Callable[[Array], Array], int]:
    """Return the problem as a function of its first target, that as one of noise, and its length.

    One with no target gets a linear term, which moves the duals of its first term by as little.
    """
    terms = list(ps.Problem([problem]))
    if opened := [(k, found) for k, term in enumerate(terms) if (found := _opened(term))]:
        (k, (target, make)), constant = opened[0], getattr(problem, "constant", 0)
        return (
            lambda own: ps.Problem([*terms[:k], make(own), *terms[k + 1 :]], constant),
            lambda noise: target * (1 + _CHANGE * noise),
            target.size,
        )
    y, term, maps = ps.solve(problem).duals[0], terms[0], list[Any]()
    while hasattr(term, "term"):
        maps, term = [term.G, *maps] if hasattr(term, "G") else maps, term.term

    def slope(noise: Array) -> Array:
        return functools.reduce(lambda own, G: G.rmatvec(own), maps, _CHANGE * y * noise)

    return lambda c: problem + ps.Linear(c), slope, y.size


def again(names: Any = (), rounds: int = 5) -> None:
    table, ratios = Table(("problem", "again", "cold", "ratio")), []
    for name in names or FIRST:
        rng = np.random.default_rng(0)
        function, value_of, size = as_function((FIRST | MORE)[name](rng, False).problem())
        model, times = ps.Parametric(function), []
        model.solve(value_of(rng.standard_normal(size)))
        for _ in range(rounds):
            value = value_of(rng.standard_normal(size))
            warm, result = timed(functools.partial(model.solve, value, time_limit=20))
            cold, known = timed(lambda: ps.solve(function(value), time_limit=20))  # noqa: B023
            if not (result.success and abs(result.objective / known.objective - 1) < 2e-4):
                raise RuntimeError(f"{name}: the answers differ")
            times.append((warm, cold))
        warm, cold = np.median(times, axis=0)
        ratios.append(cold / warm)
        table.row(name, show(warm), show(cold), f"{cold / warm:.1f}")
    table.row("geometric mean", "", "", f"{statistics.geometric_mean(ratios):.1f}")
