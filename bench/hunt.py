"""Random problems from the whole catalogue, with every status held to Clarabel's.

python -m bench.hunt [--count 5000] [--first 0]
"""

from __future__ import annotations

import argparse
import collections
import concurrent.futures

from tests.random_problems import Case, Recipe


def trial(seed: int) -> tuple[str, str, str]:
    """Return Clarabel's status, the grade, and a line that describes the problem."""
    case = Case(Recipe.draw(seed))
    answer, result = case.clarabel(), case.solve(threads=1)
    return answer[0], case.grade(result, answer), f"{case.recipe}: {result.message}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    with concurrent.futures.ProcessPoolExecutor() as pool:
        for status, grade, line in pool.map(trial, seeds, chunksize=20):
            counts[status][grade.partition(":")[0]] += 1
            if grade not in ("solved", "unknown"):
                print(f"{grade} | {line}", flush=True)
    for status, grades in counts.items():
        print(f"Clarabel says {status}: {dict(grades)}")


if __name__ == "__main__":
    main()
