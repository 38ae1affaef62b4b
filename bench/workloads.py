"""The benchmark problems, as plain arrays, with accuracy measures that do not use psplit."""

from __future__ import annotations

import csv
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse

import psplit as ps

Array = Any


class MissingDataError(FileNotFoundError):
    """A public data set is not on this machine."""


def data_path(name: str) -> Path:
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    path = Path(os.environ.get("PSPLIT_DATA", default)) / name
    if not path.exists():
        raise MissingDataError(f"{name} was not found: set PSPLIT_DATA to the folder that holds it")
    return path


@dataclasses.dataclass
class Portfolio:
    """min x'Qx on the simplex, with m'x >= r (Section 6.1 of the paper)."""

    Q: Array
    m: Array
    r: float
    optimum: float = np.nan

    @classmethod
    def random(cls, d: int, delta_r: float = 0.5, seed: int = 0) -> Portfolio:
        rng = np.random.default_rng(seed)
        Q0 = rng.standard_normal((d, d))
        Q = Q0 @ Q0.T
        Q /= d
        m = rng.uniform(0, 100, d)
        return cls(Q, m, delta_r * m.mean())

    def at(self, delta_r: float) -> Portfolio:
        return Portfolio(self.Q, self.m, delta_r * self.m.mean())

    def problem(self) -> ps.Problem:
        return 2 * ps.Quadratic(self.Q) + ps.Simplex() + ps.Halfspace(-self.m, -self.r)

    def blocks(self, growth: float = 1.0) -> list[ps.Block]:
        """Return the paper's set-up, whose gamma was tuned for x'Qx / 2."""
        return [
            ps.Block(prox=ps.Simplex(), smooth=ps.Quadratic(self.Q), growth=growth),
            ps.Block(prox=ps.Halfspace(-self.m, -self.r)),
        ]

    def certify(self, guess: Array) -> Portfolio:
        """Find the optimum from the KKT system, correcting the support of `guess` until it fits."""
        held, binding = guess > 0, self.m @ guess < self.r * (1 + 1e-7)
        for _ in range(50):
            rows = np.array([np.ones_like(self.m), self.m])[: 1 + binding]
            factor = scipy.linalg.cho_factor(self.Q[np.ix_(held, held)], overwrite_a=True)
            basis = scipy.linalg.cho_solve(factor, rows[:, held].T)
            multipliers = np.linalg.solve(rows[:, held] @ basis, [1, self.r][: 1 + binding])
            x = np.zeros_like(guess)
            x[held] = basis @ multipliers
            slack = self.Q @ x - multipliers @ rows
            wrong = np.where(held, x < 0, slack < -1e-10 * np.abs(multipliers[0]))
            flip = multipliers[-1] < 0 if binding else self.m @ x < self.r
            if not wrong.any() and not flip:
                return dataclasses.replace(self, optimum=x @ self.Q @ x)
            held, binding = held ^ wrong, binding ^ flip
        raise RuntimeError("the active set did not settle")

    def least_with_sectors(self, sectors: Array, cap: float) -> float:
        """Return Clarabel's optimum with a cap on each sector: infinite if there is none."""
        import cvxpy as cp

        x, unit = cp.Variable(self.m.size), self.Q.diagonal().mean() / 10
        limits = [
            x >= 0,
            cp.sum(x) == 1,
            self.m / abs(self.r) @ x >= np.sign(self.r),
            sectors @ x <= cap,
        ]
        risk = cp.quad_form(x, cp.psd_wrap(self.Q / unit))
        return float(unit * cp.Problem(cp.Minimize(risk), limits).solve(cp.CLARABEL))

    def error(self, x: Array) -> Array:
        """Return the paper's c(x), for one point or for each row."""
        excess = ((x @ self.Q) * x).sum(axis=-1) / self.optimum - 1
        faults = [excess, self.r - x @ self.m, abs(x.sum(axis=-1) - 1), -x.min(axis=-1)]
        return np.maximum(faults, 0).sum(axis=0)


BREAST_CANCER_OPTIMA = {0.05: 9.4708220508, 0.5: 37.3585301867, 0.85: 41.3927681325}


@dataclasses.dataclass
class SparseGroup:
    """Sparse group logistic regression (Section 6.2). Column 0 of A is the intercept."""

    A: Array
    y: Array
    groups: Array
    lam: float
    optimum: float = np.nan

    @classmethod
    def _from_data(cls, X: Array, y: Array, groups: Array, lam: float) -> SparseGroup:
        X = np.asarray(X, dtype=float)
        A = np.column_stack([np.ones(len(X)), X / np.linalg.norm(X, axis=0)])
        labels = np.unique(groups, return_inverse=True)[1]
        return cls(np.ascontiguousarray(A), np.asarray(y, dtype=float), np.append(-1, labels), lam)

    @classmethod
    def breast_cancer(cls, lam: float) -> SparseGroup:
        with np.load(data_path("breast_cancer.npz")) as data:
            model = cls._from_data(data["X"], data["y"], data["groups"], lam)
        return dataclasses.replace(model, optimum=BREAST_CANCER_OPTIMA.get(lam, np.nan))

    @classmethod
    def synthetic(
        cls, lam: float, shape: tuple[int, int] = (127, 19_836), count: int = 325
    ) -> SparseGroup:
        """Generate data whose groups are correlated, and of which a few carry the signal."""
        rng = np.random.default_rng(0)
        groups = rng.integers(count, size=shape[1])
        X = rng.standard_normal(shape) + 0.5 * rng.standard_normal((shape[0], count))[:, groups]
        signal = X @ (rng.standard_normal(shape[1]) * (groups < 4) * (rng.random(shape[1]) < 0.2))
        y = np.where(signal + rng.standard_normal(shape[0]) > np.quantile(signal, 1 / 3), 1, -1)
        return cls._from_data(X, y, groups, lam)

    def terms(self) -> tuple[ps.Term, ps.Term, ps.Term]:
        weight = self.lam * (self.groups >= 0)
        return ps.Logistic(self.y) @ self.A, ps.L1(weight), ps.GroupL2(self.groups, self.lam)

    def problem(self) -> ps.Problem:
        return ps.Problem(self.terms())

    def blocks(self) -> list[ps.Block]:
        loss, l1, groups = self.terms()
        return [ps.Block(prox=l1, smooth=loss), ps.Block(prox=groups)]

    def group_norms(self, x: Array) -> Array:
        return np.sqrt(np.bincount(self.groups[1:], x[1:] ** 2))

    def objective(self, x: Array) -> float:
        loss = np.logaddexp(0, -self.y * (self.A @ x)).sum()
        return float(loss + self.lam * (np.abs(x[1:]).sum() + self.group_norms(x).sum()))

    def error(self, x: Array) -> float:
        return self.objective(x) / self.optimum - 1


def differences(n: int) -> Array:
    return scipy.sparse.csr_array(scipy.sparse.eye(n - 1, n, k=1) - scipy.sparse.eye(n - 1, n))


def fused_lasso_data(m: int = 200, n: int = 1000, seed: int = 0) -> tuple[Array, Array, Array]:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    signal = np.repeat(rng.standard_normal(20) * (rng.random(20) < 0.3), n // 20)
    return A, A @ signal + rng.standard_normal(m), differences(n)


def hinge_data(m: int = 500, n: int = 100, seed: Any = 0) -> tuple[Array, Array]:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((m, n))
    signal = rng.standard_normal(n) * (rng.random(n) < 0.1)
    return X, np.sign(X @ signal + rng.standard_normal(m))


def frontier(number: int) -> tuple[Array, Array, Array]:
    """Return an OR-Library set: means, covariance, and published (return, variance) pairs."""
    words = np.array(data_path(f"orlib/port{number}.txt").read_text().split(), dtype=float)
    n = int(words[0])
    mean, deviation = words[1 : 1 + 2 * n].reshape(n, 2).T
    i, j, value = words[1 + 2 * n :].reshape(-1, 3).T
    correlation = np.zeros((n, n))
    i, j = i.astype(int) - 1, j.astype(int) - 1
    correlation[i, j] = correlation[j, i] = value
    points = np.loadtxt(data_path(f"orlib/portef{number}.txt"))
    return mean.copy(), correlation * np.outer(deviation, deviation), points


def sectors(n: int, count: int = 6) -> Array:
    """Return the rows that add up each of `count` interleaved sectors."""
    return (np.arange(n) % count == np.arange(count)[:, None]).astype(float)


@dataclasses.dataclass
class QP:
    """min x'Px / 2 + q'x + r, with lower <= A x <= upper."""

    name: str
    P: Array
    q: Array
    r: float
    A: Array
    lower: Array
    upper: Array
    optimum: float

    def problem(self) -> ps.Problem:
        return ps.Quadratic(self.P, self.q) + ps.Box(self.lower, self.upper) @ self.A

    def objective(self, x: Array) -> float:
        return x @ (self.P @ x) / 2 + self.q @ x + self.r

    def violation(self, x: Array) -> float:
        Ax = self.A @ x
        return np.maximum(self.lower - Ax, Ax - self.upper).max(initial=0) / max(
            1, np.abs(Ax).max()
        )

    @property
    def least_size(self) -> float:
        """Of the objective. No solver is told the constant, which may cancel the rest."""
        return max(1, abs(self.r) / 100)

    def is_right(self, x: Array) -> bool:
        error = abs(self.objective(x) - self.optimum) / max(abs(self.optimum), self.least_size)
        return bool(error <= 1e-4 and self.violation(x) <= 1e-5)


def _read_qp(path: Path, optimum: float = np.nan) -> QP:
    data = scipy.io.loadmat(path)
    q, r, lower, upper = (data[key].astype(float).ravel() for key in "qrlu")
    lower[lower <= -1e19], upper[upper >= 1e19] = -np.inf, np.inf
    P, A = (scipy.sparse.csc_matrix(data[key], dtype=float) for key in "PA")
    return QP(path.stem, P, q, r[0], A, lower, upper, optimum)


def maros_meszaros() -> Iterator[QP]:
    with data_path("maros_meszaros/optima.csv").open() as file:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(file)}
    for name, optimum in optima.items():
        yield _read_qp(data_path(f"maros_meszaros/{name}.mat"), optimum)


def large_qp(name: str) -> QP:
    """Return one of the Maros-Meszaros problems of over 1,000 variables, without its optimum."""
    return _read_qp(data_path(f"large_qps/{name}.mat"))


def prices(name: str) -> Any:
    import pandas as pd

    return pd.read_csv(data_path(f"{name}.csv.gz"), index_col=0).ffill()


def independent_batch(
    count: int = 2000, n: int = 100, seed: Any = 0
) -> Iterator[tuple[Array, Array]]:
    """Yield (P, q) of problems with 0 <= x <= 0.1 and sum x = 1."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        F = rng.standard_normal((n, 5))
        yield F @ F.T / 5 + np.diag(rng.uniform(0.1, 1, n)), -0.1 * rng.standard_normal(n)


def daily_returns(rng: np.random.Generator, days: int, assets: int) -> Any:
    """Return a DataFrame of heavy-tailed returns with five common factors."""
    import pandas as pd

    common = rng.standard_t(4, (days, 5)) @ rng.uniform(0, 0.006, (5, assets))
    values = rng.normal(4e-4, 3e-4, assets) + common + 0.01 * rng.standard_t(4, (days, assets))
    index = pd.bdate_range("2020-01-01", periods=days, tz="UTC")
    return pd.DataFrame(values, index).add_prefix("s")
