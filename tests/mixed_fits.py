"""Seeded mixed problems, each with a CVXPY twin: the defaults held to Clarabel's answers."""

from __future__ import annotations

import dataclasses
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

import psplit as ps
from bench.workloads import differences

LOSSES = ("squared", "logistic", "huber", "hinge", "quadratic")
EXTRAS = (
    "l1",
    "groups",
    "overlap",
    "fused",
    "image",
    "trend",
    "box",
    "simplex",
    "halfspace",
    "hyperplane",
    "rows",
)


@dataclasses.dataclass
class Twin:
    """One problem twice over. Each constraint is a CVXPY one, with the size of what it compares."""

    name: str
    x: cp.Variable
    terms: list[ps.Term] = dataclasses.field(default_factory=list)
    objective: Any = 0
    constraints: list[Any] = dataclasses.field(default_factory=list)

    def add(self, term: ps.Term, twin: Any) -> None:
        self.terms.append(term)
        if isinstance(twin, list):
            self.constraints += twin
        else:
            self.objective = self.objective + twin

    def problem(self) -> ps.Problem:
        return ps.Problem(self.terms)

    def clarabel(self) -> tuple[str, float]:
        """Return CVXPY's status and value, at a tolerance well inside the one under test."""
        model = cp.Problem(cp.Minimize(self.objective), self.constraints)
        for tol in (1e-10, 1e-8):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    model.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            except cp.SolverError:
                continue
            if model.status in ("optimal", "infeasible", "unbounded"):
                return model.status, model.value
        return "unknown", np.nan

    def measure(self, x: Any) -> tuple[float, float]:
        """Return the objective and the worst relative violation at x, as CVXPY evaluates them."""
        self.x.value = x
        worst = 0.0
        for constraint in self.constraints:
            sides = max(np.abs(side.value).max(initial=0) for side in constraint.args)
            worst = max(
                worst,
                np.max(constraint.violation(), initial=0)
                / max(sides, 1e-2 * np.abs(x).max(), 1e-300),
            )
        return float(cp.Minimize(self.objective).value), worst

    def grade(self, result: ps.Result) -> str:
        """Return "solved", "unsolved" or "false"; "unknown" if Clarabel has no answer."""
        status, optimum = self.clarabel()
        if status == "unknown":
            return "unknown"
        if result.status in ("infeasible", "unbounded"):
            return "solved" if result.status == status else "false"
        if not result.success:
            return "unsolved"
        value, violation = self.measure(result.x)
        # Clarabel's own absolute tolerance is the floor under an optimum of zero.
        close = status == "optimal" and abs(value - optimum) <= 1e-4 * abs(optimum) + 1e-7
        return "solved" if close and violation <= 1e-5 else "false"


def _design(rng: np.random.Generator, m: int, n: int) -> Any:
    correlation = rng.choice([0, 0.5, 0.95])
    A = rng.standard_normal((m, n))
    for j in range(1, n):
        A[:, j] = correlation * A[:, j - 1] + np.sqrt(1 - correlation**2) * A[:, j]
    return A * 10 ** (rng.choice([0, 1, 2]) * rng.uniform(-1, 1, n))


def _add_loss(twin: Twin, kind: str, A: Any, signal: Any, rng: np.random.Generator) -> float:
    """Add the loss, and return the size of its slope at zero, which sets the penalties."""
    v, clean = A @ twin.x, A @ signal
    b = clean + 0.3 * clean.std() * rng.standard_normal(len(A))
    y = np.where(b > np.median(b), 1.0, -1.0)
    stored = scipy.sparse.csr_array(A) if rng.random() < 0.2 else A
    if kind == "squared":
        twin.add(ps.SquaredError(b) @ stored, cp.sum_squares(v - b) / 2)
    elif kind == "quadratic":
        twin.add(ps.Quadratic(A.T @ A, -A.T @ b), cp.sum_squares(v) / 2 - b @ v)
    elif kind == "huber":
        delta = 0.3 * b.std()
        twin.add(ps.Huber(b, delta) @ stored, cp.sum(cp.huber(v - b, delta)) / 2)
        b = np.clip(b, -delta, delta)
    elif kind == "logistic":
        twin.add(ps.Logistic(y) @ stored, cp.sum(cp.logistic(-cp.multiply(y, v))))
    else:
        twin.add(ps.Hinge(y) @ stored, cp.sum(cp.pos(1 - cp.multiply(y, v))))
    return float(np.median(np.abs(A.T @ (y if kind in ("logistic", "hinge") else b))))


def _add_extra(twin: Twin, kind: str, lam: float, inside: Any, rng: np.random.Generator) -> None:
    """Add a penalty, or a constraint that the point `inside` meets."""
    x, n = twin.x, inside.size
    if kind == "l1":
        w = lam * (rng.uniform(0, 2, n) if rng.random() < 0.5 else 1)
        twin.add(ps.L1(w), cp.sum(cp.multiply(w, cp.abs(x))))
    elif kind in ("groups", "overlap"):
        groups = [
            list(range(j, min(n, j + (7 if kind == "overlap" else 5)))) for j in range(0, n, 5)
        ]
        twin.add(ps.GroupL2(groups, lam), lam * sum(cp.norm(x[g]) for g in groups))
    elif kind in ("fused", "trend"):
        D = differences(n) if kind == "fused" else differences(n - 1) @ differences(n)
        twin.add(ps.L1(lam) @ D, lam * cp.norm1(D @ x))
    elif kind == "image":
        padded = [scipy.sparse.vstack([differences(k), np.zeros((1, k))]) for k in (4, n // 4)]
        down = scipy.sparse.kron(padded[0], scipy.sparse.eye(n // 4)) @ x
        right = scipy.sparse.kron(scipy.sparse.eye(4), padded[1]) @ x
        twin.add(
            ps.TotalVariation((4, n // 4), lam),
            lam * cp.sum(cp.norm(cp.vstack([down, right]), axis=0)),
        )
    elif kind == "box":
        lower, upper = rng.choice([0, -0.5]), inside.max() * rng.uniform(1, 3)
        twin.add(ps.Box(lower, upper), [x >= lower, x <= upper])
    elif kind == "simplex":
        twin.add(ps.Simplex(inside.sum()), [x >= 0, cp.sum(x) == inside.sum()])
    elif kind == "halfspace":
        a = rng.standard_normal(n) + rng.choice([0, 3])
        twin.add(ps.Halfspace(a, a @ inside), [a @ x <= a @ inside])
    elif kind == "hyperplane":
        a = rng.standard_normal(n)
        twin.add(ps.Hyperplane(a, a @ inside), [a @ x == a @ inside])
    else:
        rows = rng.integers(3, n // 2)
        C = rng.standard_normal((rows, n)) * 10 ** rng.uniform(-2, 2, (rows, 1))
        room = np.abs(C @ inside) * rng.uniform(0, 1, rows) * (rng.random(rows) < 0.8)
        lower, upper = C @ inside - room, C @ inside + room
        twin.add(ps.Box(lower, upper) @ C, [C @ x >= lower, C @ x <= upper])


def generate(seed: int, sizes: tuple[int, ...] = (12, 40, 120, 300)) -> Twin:
    """Return a loss with two or three penalties or constraints, wide or tall."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice(sizes))
    m = int(n * rng.choice([0.4, 1, 3]))
    loss = LOSSES[seed % len(LOSSES)]
    extras = rng.choice(EXTRAS, rng.integers(2, 4), replace=False)
    if (
        loss != "squared"
        and m <= n
        and not {"l1", "groups", "overlap", "box", "simplex"} & set(extras)
    ):
        extras[0] = "l1"  # so that the least value is attained
    twin = Twin(f"{loss} {m}x{n} + {' + '.join(extras)}", cp.Variable(n))
    A = _design(rng, m, n)
    signal = rng.standard_normal(n) * (np.arange(n) % 5 == 0) / np.sqrt((A**2).mean(axis=0))
    lam = _add_loss(twin, loss, A, signal, rng) * 10 ** rng.uniform(-2.5, 0)
    inside = rng.uniform(0, 0.5, n)
    for kind in extras:
        _add_extra(twin, kind, lam, inside, rng)
    return twin
