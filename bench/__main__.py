"""Races psplit against its peers. A ratio above 1 is a win for psplit."""

from __future__ import annotations

import argparse
import importlib
from pathlib import Path

import numpy as np

from bench import harness, report
from bench.workloads import MissingDataError

RACES = ("field", "outside", "qps", "libraries", "stacks", "cluster")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("races", nargs="*", help=f"any of {', '.join(RACES)}; by default all")
    parser.add_argument("--only", nargs="+", metavar="PROBLEM", help="leave out all others")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="list every entrant")
    parser.add_argument("--charts", type=Path, metavar="FOLDER", help="draw each race there")
    chosen = parser.parse_args()
    for race in set(chosen.races) - set(RACES):
        parser.error(f"there is no race {race!r}")
    for race in chosen.races or RACES:
        print(f"\n## {race}")
        table, standings = report.Table(*report.COLUMNS), []
        for name, build in importlib.import_module(f"bench.{race}").CASES.items():
            if chosen.only and name not in chosen.only:
                continue
            try:
                case = build(np.random.default_rng(chosen.seed), False)
            except MissingDataError as error:
                table.row(f"`{name}`", f"skipped: {error}")
                continue
            standings.append(standing := harness.race(case))
            table.row(f"`{name}`", *report.cells(standing))
            if chosen.verbose:
                print(report.details(standing))
        report.summarise(standings)
        if chosen.charts:
            report.chart(standings, chosen.charts / f"{race}.png")


if __name__ == "__main__":
    main()
