"""What each part of "auto" contributes, and what a change of units does to it."""

from __future__ import annotations

import warnings

import psplit as ps
from bench import mixed, scaled, workloads
from bench.timing import Table, median_time, show
from psplit._options import PARTS


def _workloads() -> dict[str, scaled.Build]:
    mean, C, points = workloads.frontier(5)
    point = workloads.Portfolio(C, mean, points[1000, 0])
    return {
        "portfolio": scaled.portfolio(workloads.large_portfolio(1.5)),
        "breast cancer": scaled.sparse_group(workloads.SparseGroup.breast_cancer(0.05)),
        "total variation": scaled.denoising(workloads.Denoising.camera().b),
        "fused lasso": scaled.fused_lasso(*workloads.fused_lasso_data()),
        "hinge": scaled.hinge(*workloads.hinge_data()),
        "frontier 5": scaled.portfolio(point),
        "with sectors": scaled.portfolio(point, workloads.sectors(mean.size)),
    }


def units() -> None:
    changes = [(what, size) for what in ("objective", "variable", "row") for size in (1e-6, 1e6)]
    table = Table(
        (
            "iterations",
            "plain",
            *(f"{what} x {size:.0e}" for what, size in changes),
            "change in objective",
        )
    )
    for name, build in _workloads().items():
        plain, results = (
            ps.solve(build()),
            [ps.solve(build(**{what: size})) for what, size in changes],
        )
        errors = [
            abs(result.objective / (size if what == "objective" else 1) / plain.objective - 1)
            for result, (what, size) in zip(results, changes, strict=True)
        ]
        table.row(name, *(result.iterations for result in (plain, *results)), f"{max(errors):.0e}")


def parts() -> None:
    warnings.simplefilter("ignore", ps.ConvergenceWarning)
    table = Table(("time without", "(all on)", *PARTS))
    problems = {name: [build()] for name, build in _workloads().items()}
    problems["100 mixed problems"] = [mixed.generate(seed).problem() for seed in range(100)]
    for name, group in problems.items():

        def cost(off: tuple[str, ...], group: list[ps.Problem] = group) -> tuple[float, int]:
            statuses: list[bool] = []

            def run() -> None:
                statuses[:] = [ps.solve(p, disable=off, time_limit=20).success for p in group]

            return median_time(run, budget=0.5), statuses.count(False)

        base, *others = [cost(off) for off in [(), *((part,) for part in PARTS)]]
        cells = [
            f"{t / base[0]:.1f} x" + f" ({missed} unsolved)" * bool(missed) for t, missed in others
        ]
        table.row(name, show(base[0]), *cells)
