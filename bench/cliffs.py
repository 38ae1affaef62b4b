"""The time of a model with one more term, over its time without.

python -m bench.cliffs [--seed N] [BASE ...]

Each term never binds, or is a few rows or one norm. Solves are on one thread, and one that ends
unsolved counts as its time limit.
"""

from __future__ import annotations

import argparse
import statistics
import time
from typing import Any

import numpy as np
from numpy.linalg import norm

import psplit as ps

_LIMIT = 8.0


def wide_lasso(rng: Any) -> Any:
    A = rng.standard_normal((800, 10_000))
    b = A[:, :20] @ rng.standard_normal(20) + 0.1 * rng.standard_normal(800)
    return ps.SquaredError(b) @ A + ps.L1(0.05 * abs(A.T @ b).max())


def tall_logistic(rng: Any) -> Any:
    lag = np.arange(80)
    A = rng.standard_normal((80_000, 80)) @ np.linalg.cholesky(0.95 ** abs(lag - lag[:, None])).T
    labels = np.sign(A @ rng.standard_normal(80) + 2 * rng.standard_normal(len(A)))
    return ps.Logistic(labels) @ A + ps.SquaredError()


def quantile(rng: Any) -> Any:
    A = rng.standard_normal((150_000, 30))
    return ps.Quantile(A @ rng.standard_normal(30) + rng.standard_t(3, len(A)), 0.9) @ A


def portfolio(rng: Any) -> Any:
    F = 0.03 * rng.standard_normal((2500, 20))
    covariance = F @ F.T + np.diag(rng.uniform(0.01, 0.05, 2500))
    return ps.Quadratic(5 * covariance, -0.003 * rng.standard_normal(2500)) + ps.Simplex()


BASES = {base.__name__: base for base in (wide_lasso, tall_logistic, quantile, portfolio)}


def further_terms(rng: Any, base: Any) -> dict[str, Any]:
    """Each is sized by the base's solution, and moves it little."""
    x, size = base.x, abs(base.objective)
    C, held = rng.standard_normal((5, x.size)), x * rng.uniform(0.7, 1.3, x.size)
    return {
        "slack ball": ps.L2Ball(100 * norm(x)),
        "slack rows": ps.Box(upper=C @ x + 10 * norm(x)) @ C,
        "five rows": ps.Box(upper=C @ x - 0.1 * norm(x)) @ C,
        "ball": ps.L2Ball(0.9 * norm(x)),
        "turnover": ps.Shifted(ps.L1Ball(0.5 * abs(x - held).sum()), held),
        "L2": ps.L2(0.05 * size / norm(x)),
        "LInf": ps.LInf(0.05 * size / abs(x).max()),
    }


def _timed(problem: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = ps.solve(problem, threads=1, time_limit=_LIMIT, warn=False)
    return time.perf_counter() - began if result.success else _LIMIT, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bases", nargs="*", metavar="BASE", default=list(BASES))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.bases) - set(BASES):
        parser.error(f"no base is named {min(unknown)}; choose from {', '.join(BASES)}")
    ratios: list[float] = []
    for name in arguments.bases:
        rng = np.random.default_rng(arguments.seed)
        problem = BASES[name](rng)
        seconds, result = min((_timed(problem) for _ in range(3)), key=lambda run: run[0])
        terms = further_terms(rng, result)
        row = {label: _timed(problem + term)[0] / seconds for label, term in terms.items()}
        ratios += row.values()
        cells = ", ".join(f"{label} {ratio:.1f}" for label, ratio in row.items())
        print(f"{name}, {1e3 * seconds:.0f} ms: {cells}", flush=True)
    print(f"geometric mean {statistics.geometric_mean(ratios):.1f}, at worst {max(ratios):.1f}")


if __name__ == "__main__":
    main()
