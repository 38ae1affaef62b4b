"""The mathematical checks that any operator must pass."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from psplit._inputs import arrays
from psplit._inputs.arrays import Vector
from psplit._terms.pieces import Role
from psplit._terms.term import Term

Findings = Iterator[tuple[str, Any]]  # what was checked, and whether it held


def _norm(v: Vector) -> float:
    return float(np.linalg.norm(v))


def _check_prox(term: Term, s: Vector, t: Vector, rho: float, valued: bool, tol: float) -> Findings:
    x, z = term.prox(s, rho), term.prox(t, rho)
    size = _norm(s) + _norm(t) + _norm(x)
    yield "prox is finite", math.isfinite(size + _norm(z))
    if not math.isfinite(size + _norm(z)):
        return
    yield "prox is repeatable", _norm(term.prox(s, rho) - x) <= tol * size
    yield "prox is firmly nonexpansive", (x - z) @ (x - z - (s - t)) <= tol * size * _norm(s - t)
    # (x, y) is on the graph whatever the step, so another step must find the same x.
    y = (s - x) / rho
    yield (
        "prox agrees with itself across steps",
        _norm(term.prox(x + rho / 3 * y, rho / 3) - x) <= tol * size,
    )
    if valued:
        here, there = term(x), term(z)
        slack = tol * (abs(here) + abs(there) + (_norm(y) + tol * size / rho) * size)
        yield "prox lands where value is finite", math.isfinite(here + there)
        if math.isfinite(here + there):
            yield "prox gives a subgradient of value", there >= here + y @ (z - x) - slack


def _check_gradient(term: Term, s: Vector, t: Vector, valued: bool, tol: float) -> Findings:
    g, h = term.grad(s), term.grad(t)
    size = _norm(g) + _norm(h)
    yield "grad is finite", math.isfinite(size)
    yield "grad is monotone", (g - h) @ (s - t) >= -tol * size * _norm(s - t)
    bound = term._arguments.get("lipschitz")
    if bound is not None:
        yield "grad is within lipschitz", _norm(g - h) <= bound * _norm(s - t) + tol * size
    if term._arguments.get("cocoercive"):
        yield "the operator is cocoercive", (g - h) @ (s - t) >= 1e-6 * _norm(g - h) * _norm(s - t)
    if valued:
        way = (t - s) * (1e-6 * _norm(s) / _norm(t - s))
        ahead, behind = term(s + way), term(s - way)
        slack = 1e-4 * size * _norm(way) + 1e-13 * abs(ahead)
        yield (
            "grad matches finite differences of value",
            abs((ahead - behind) / 2 - g @ way) <= slack,
        )


def check_operator(
    term: Term,
    n: int | None = None,
    *,
    scale: float = 1.0,
    trials: int = 20,
    tol: float = 1e-7,
    seed: int = 0,
) -> list[str]:
    """Test a term at random points, and return the names of the checks that it passed.

    Args:
        term: usually a `Prox`, `Smooth`, `Monotone` or registered term.
        n: the length of the points; by default the term's own, or else 8.
        scale: the typical size of their entries.
        trials: how many pairs of points to try.
        tol: the relative error allowed; raise it for a prox that is itself iterative.
        seed: of the points.

    Raises:
        ValueError: naming each check that failed.
    """
    if not isinstance(term, Term):
        raise TypeError(f"check_operator: term must be a single term, not {type(term).__name__}")
    length = arrays.count(
        (term._size or max(term._least_size, 8)) if n is None else n, "n", least=1
    )
    term._check_size(length, "n")
    scale, tol = arrays.positive(scale, "scale"), arrays.positive(tol, "tol")
    pieces = term._expand(length, False)
    valued = all(piece.op.has_value() for piece in pieces)
    has_prox = all(piece.op.has_prox() for piece in pieces)
    smooth = all(piece.role & Role.FORWARD for piece in pieces)
    rng = np.random.default_rng(seed)
    held: dict[str, bool] = {}
    for _ in range(arrays.count(trials, "trials", least=1)):
        s, step = scale * 10 ** rng.uniform(-1, 0.5) * rng.standard_normal((2, length))
        t, rho = s + 10 ** rng.uniform(-1, 0) * step, 10 ** rng.uniform(-1, 1)
        findings = list(_check_prox(term, s, t, rho, valued, tol)) if has_prox else []
        findings += _check_gradient(term, s, t, valued, tol) if smooth else ()
        if has_prox and smooth and ("prox is finite", True) in findings:
            x = term.prox(s, rho)
            findings.append(
                (
                    "prox and grad agree",
                    _norm(x + rho * term.grad(x) - s) <= 1e3 * tol * (_norm(s) + _norm(x)),
                )
            )
        for name, ok in findings:
            held[name] = held.get(name, True) and bool(ok)
    if failed := [name for name, ok in held.items() if not ok]:
        raise ValueError(f"{term._name} fails these checks: {'; '.join(failed)}")
    return list(held)
