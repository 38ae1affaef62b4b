"""Runs the benchmarks, and prints tables of ratios. A ratio above 1 is a win for psplit."""

from __future__ import annotations

import argparse

from bench import (
    accounts,
    again,
    batches,
    cluster,
    cores,
    defaults,
    derivatives,
    extensions,
    growth,
    method,
    parts,
    paths,
)
from bench.cvxpy_race import cvxpy_models
from bench.field import FIRST, MORE, qps, race
from bench.portfolio_models import portfolio_models
from bench.workloads import MissingDataError


def first_set() -> None:
    race.race_all(FIRST.values())


def second_set() -> None:
    race.race_all(MORE.values())


SUITES = {
    "field": (first_set, second_set, qps.large_qps),
    "layers": (cvxpy_models, portfolio_models),
    "method": (method.published, method.blocks),
    "defaults": (
        defaults.portfolio,
        defaults.breast_cancer,
        defaults.total_variation,
        defaults.lasso_and_hinge,
        defaults.frontiers,
        defaults.maros_meszaros,
        defaults.bandwidth,
    ),
    "auto": (parts.units, parts.parts),
    "batches": (batches.independent, batches.unmixing, batches.shared_matrix),
    "accounts": (accounts.books, accounts.back_test),
    "parametric": (again.again, derivatives.layers, derivatives.backward),
    "cluster": (
        cluster.passes,
        cluster.beside_others,
        cluster.traffic_and_projection,
        cluster.faults,
        cluster.from_disk,
    ),
    "paths": (paths.frontier, paths.group_path),
    "cores": (cores.projections,),
    "extensions": (extensions.cython, extensions.factor_model),
    "growth": (growth.memory, growth.tenfold, growth.stream, growth.many_terms, growth.huge_matrix),
}
CHOICES = SUITES | {bench.__name__: (bench,) for suite in SUITES.values() for bench in suite}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CHOICES)}; by default all")
    names = parser.parse_args().names or list(SUITES)
    for name in set(names) - set(CHOICES):
        parser.error(f"there is no benchmark {name!r}")
    for bench in (bench for name in names for bench in CHOICES[name]):
        try:
            bench()
        except MissingDataError as error:
            print(f"\nSkipped {bench.__name__}: {error}")


if __name__ == "__main__":
    main()
