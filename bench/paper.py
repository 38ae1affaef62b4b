"""Section 6 of the paper, with its six methods and "auto": Tables 2 and 3, and both figures.

python -m bench.paper [--full] [--trials N] [--figures FOLDER]
"""

from __future__ import annotations

import argparse
import dataclasses
import itertools
import time
from pathlib import Path

import numpy as np

import psplit as ps
from bench import paper_figures
from bench.report import Table, show
from bench.workloads import Array, MissingDataError, Portfolio, SparseGroup
from tests import reference

ACCURACY = 1e-5
# The paper's hand-picked values, for each `delta_r` and for each lambda of its two data sets.
DELTAS = (0.5, 0.8, 1.0, 1.5)
BREAST_CANCER, IBD = (0.05, 0.5, 0.85), (0.1, 0.5, 1.0)
GAMMAS = {
    "ps1f": ((0.01, 0.01, 0.5, 5), (0.05, 1e2, 1e2), (0.1, 1, 1)),
    "ps2f": ((0.1, 0.1, 10, 10), (1, 1e2, 1e5), (1, 1, 1)),
    "ada3op": ((None,) * 4, (None,) * 3, (None,) * 3),
    "cp-bt": ((1, 1, 2, 2), (10, 1e3, 1e4), (1e4, 1e3, 1e5)),
    "tseng-pd": ((1, 1, 1, 10), (1e3, 1e5, 1e5), (1e4, 1e6, 1e6)),
    "frb-pd": ((1, 1, 10, 10), (1e3, 1e5, 1e5), (1e4, 1e6, 1e6)),
    "auto": ((None,) * 4, (None,) * 3, (None,) * 3),
}
CHUNK = 50  # points checked at once, so that the checks seldom disturb the caches

Model = Portfolio | SparseGroup


@dataclasses.dataclass
class Trace:
    """One run, by iteration. The times include building the terms, and leave out the checks."""

    times: Array
    errors: Array

    def settled(self) -> tuple[float, float]:
        """Return the time and the iteration from which the error stayed below the accuracy."""
        k = np.flatnonzero(np.append(np.inf, self.errors) >= ACCURACY)[-1]
        return (self.times[k], k + 1) if k < len(self.errors) else (np.nan, np.nan)


def _solve(model: Model, method: str, **options: object) -> ps.Result:
    if method == "auto":
        return ps.solve(model.problem(), **options)
    if isinstance(model, Portfolio):
        options["x0"] = np.full(model.m.size, 1 / model.m.size)
        blocks = model.blocks(growth=2.0 if method == "cp-bt" else 1.0)
    else:
        blocks = model.blocks()
    # The paper watches x_1. Two blocks without maps may swap places, which makes it x_n.
    return ps.solve(blocks[::-1], method=method, tol=0, **options)


def trace(model: Model, method: str, gamma: float | None, most: int, goal: float) -> Trace:
    """Run until the error has been below the goal for the last quarter of the iterations."""
    time.sleep(0.2)  # NumPy's idle threads stop spinning
    times, errors, points, start = [], [], [], time.perf_counter()
    setup = 0.0

    def check() -> None:
        stacked = isinstance(model, Portfolio)
        errors.extend(model.error(np.array(points)) if stacked else map(model.error, points))
        points.clear()

    def watch(info: ps.Info) -> bool:
        nonlocal setup
        setup = setup or time.perf_counter() - start - info.time
        times.append(setup + info.time)
        points.append(info.x)
        if len(points) < CHUNK:
            return False
        check()
        return method != "auto" and max(errors[-len(errors) // 4 :]) < goal

    _solve(model, method, gamma=gamma, max_iter=most, callback=watch)
    if points:
        check()
    return Trace(np.array(times), np.array(errors))


def portfolio_table(d: int, trials: int) -> None:
    found = np.zeros((len(GAMMAS), len(DELTAS), trials, 2))
    for seed in range(trials):
        drawn = Portfolio.random(d, seed=seed)
        for j, delta_r in enumerate(DELTAS):
            model = drawn.at(delta_r)
            model = model.certify(ps.solve(model.problem()).x)
            for i, (method, (gammas, _, _)) in enumerate(GAMMAS.items()):
                found[i, j, seed] = trace(model, method, gammas[j], 4000, ACCURACY).settled()
    print(f"\nTable 2: time (iterations) at d = {d:,}, the mean of {trials}")
    table = Table("method", *(f"`delta_r` = {delta_r}" for delta_r in DELTAS))
    for method, row in zip(GAMMAS, found.mean(axis=2), strict=True):
        table.row(f"`{method}`", *itertools.starmap(_cell, row))


def _cell(seconds: float, iterations: float) -> str:
    return "not reached" if np.isnan(seconds) else f"{show(seconds)} ({iterations:,.0f})"


def _with_optimum(model: SparseGroup) -> SparseGroup:
    """Find the optimum in NumPy, by accelerated proximal gradient steps with restarts."""
    gradient = reference.logistic_gradient(model.A, model.y)
    soft = reference.soft_threshold(model.lam * (model.groups >= 0))
    group = reference.group_threshold(model.groups, model.lam)
    step = 4 / np.linalg.eigvalsh(model.A @ model.A.T)[-1]
    x = ahead = np.zeros(model.groups.size)
    k = 0
    while True:
        last, x = x, group(soft(ahead - step * gradient(ahead), step), step)
        if np.linalg.norm(x - ahead) <= 1e-9 * np.linalg.norm(x):
            return dataclasses.replace(model, optimum=model.objective(x))
        k = 0 if (ahead - x) @ (x - last) > 0 else k + 1
        ahead = x + k / (k + 3) * (x - last)


def logistic_tables(shape: tuple[int, int], most: int) -> dict[str, dict[str, Trace]]:
    cases = {}
    try:
        for j, lam in enumerate(BREAST_CANCER):
            cases[f"breast cancer, {lam}"] = SparseGroup.breast_cancer(lam), 1, j
    except MissingDataError as error:
        print(f"\nSkipped the breast cancer data: {error}")
    for j, lam in enumerate(IBD):
        cases[f"stand-in, {lam}"] = _with_optimum(SparseGroup.synthetic(lam, shape)), 2, j
    traces = {
        name: {m: trace(model, m, gammas[data][j], most, 1e-8) for m, gammas in GAMMAS.items()}
        for name, (model, data, j) in cases.items()
    }

    print("\nTable 3")
    table = Table("data, lambda", "nonzeros", "groups", "training error")
    for name, (model, _, _) in cases.items():
        x = ps.solve(model.problem(), tol=1e-8).x
        wrong = np.mean(model.y * (model.A @ x) <= 0)
        table.row(name, *map(np.count_nonzero, (x, model.group_norms(x))), f"{wrong:.1%}")

    print(f"\nTime (iterations) to a relative error of {ACCURACY}, within {most:,} iterations")
    table = Table("method", *cases)
    for method in GAMMAS:
        table.row(f"`{method}`", *(_cell(*runs[method].settled()) for runs in traces.values()))
    return traces


def step_sizes(d: int, shape: tuple[int, int]) -> dict[str, dict[str, Array]]:
    cases = {
        "portfolio, delta_r = 0.5": (Portfolio.random(d), 0, 0, 100),
        "stand-in, lambda = 1": (SparseGroup.synthetic(1.0, shape), 2, 2, 500),
    }
    steps: dict[str, dict[str, Array]] = {name: {} for name in cases}
    table = Table("median step", "`ps1f`", "`ps2f`")
    for name, (model, data, j, most) in cases.items():
        for method in ("ps1f", "ps2f"):
            options = {"gamma": GAMMAS[method][data][j], "max_iter": most, "history": True}
            steps[name][method] = _solve(model, method, **options).history.rho[:, -1]
        table.row(name, *(f"{np.median(rho):.3g}" for rho in steps[name].values()))
    return steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's sizes, not a tenth")
    parser.add_argument("--trials", type=int, help="of each portfolio: 1, or 10 with --full")
    parser.add_argument("--figures", type=Path, default=Path("build/figures"))
    arguments = parser.parse_args()
    d, features, most, trials = (
        (10_000, 19_836, 4000, 10) if arguments.full else (1000, 1984, 1000, 1)
    )
    arguments.figures.mkdir(parents=True, exist_ok=True)
    traces = logistic_tables((127, features), most)
    paper_figures.errors(traces, arguments.figures / "errors.png")
    paper_figures.steps(step_sizes(d, (127, features)), arguments.figures / "steps.png")
    print(f"\nThe figures are in {arguments.figures}")
    portfolio_table(d, arguments.trials or trials)


if __name__ == "__main__":
    main()
