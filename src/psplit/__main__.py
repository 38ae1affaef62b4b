"""`python -m psplit`: solves one generated problem of each of the paper's two kinds."""

from __future__ import annotations

import time

import numpy as np

import psplit as ps
from psplit import _core


def _timed(title: str, problem: ps.Problem) -> ps.Result:
    start = time.perf_counter()
    result = ps.solve(problem)
    elapsed = time.perf_counter() - start
    print(
        f"\n{title}\n  {result.message}, {1e3 * elapsed:.1f} ms; objective {result.objective:.6g}"
    )
    return result


def _portfolio(rng: np.random.Generator, assets: int = 2000) -> bool:
    Q0 = rng.standard_normal((assets, assets))
    Q, m = Q0 @ Q0.T / assets, rng.uniform(0, 100, assets)
    target = 1.5 * m.mean()
    problem = 2 * ps.Quadratic(Q) + ps.Simplex() + ps.Halfspace(-m, -target)
    result = _timed(f"Least-variance portfolio of {assets} assets", problem)
    x = result.x
    print(
        f"  {np.count_nonzero(x)} held, sum {x.sum():.6f}, return {m @ x:.4f} (target {target:.4f})"
    )
    return result.success


def _sparse_group(rng: np.random.Generator, samples: int = 200, features: int = 5000) -> bool:
    A, groups = rng.standard_normal((samples, features)), np.arange(features) // 10
    y = np.sign(A @ np.isin(groups, (3, 141, 259)) + rng.standard_normal(samples))
    problem = ps.Logistic(y) @ A + ps.L1(3.0) + ps.GroupL2(groups, 35.0)
    result = _timed(f"Sparse group logistic regression, {samples} x {features}", problem)
    chosen = np.unique(groups[result.x != 0]).tolist()
    print(
        f"  {np.count_nonzero(result.x)} nonzeros in groups {chosen} (the signal is in 3, 141, 259)"
    )
    return result.success


def _main() -> int:
    print(
        f"psplit {ps.__version__}, {_core.isa} kernels, {'with' if _core.openmp else 'no'} OpenMP"
    )
    rng = np.random.default_rng(0)
    return 0 if all([_portfolio(rng), _sparse_group(rng)]) else 1


if __name__ == "__main__":
    raise SystemExit(_main())
