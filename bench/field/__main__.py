"""Races psplit against specialists. A ratio above 1 is a win for psplit."""

from __future__ import annotations

import argparse

from bench.field import FIRST, MORE
from bench.field.race import race_all


def main() -> None:
    cases = FIRST | MORE
    parser = argparse.ArgumentParser(prog="python -m bench.field", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(cases)}")
    parser.add_argument("--more", action="store_true", help="with no names, race the second set")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="list every run after the table")
    chosen = parser.parse_args()
    for name in set(chosen.names) - set(cases):
        parser.error(f"there is no case {name!r}")
    names = chosen.names or (MORE if chosen.more else FIRST)
    race_all([cases[name] for name in names], chosen.seed, chosen.verbose)


if __name__ == "__main__":
    main()
