"""The timing rules, and the table that every benchmark prints."""

from __future__ import annotations

import dataclasses
import itertools
import statistics
import time
from collections.abc import Callable, Iterable
from typing import Any

Run = Callable[[], Any]


def timed(run: Run) -> tuple[float, Any]:
    start = time.perf_counter()
    answer = run()
    return time.perf_counter() - start, answer


def median_time(run: Run, right: Callable[[Any], bool] | None = None, budget: float = 3.0) -> float:
    """Return the median of 3 to 25 runs, or of one that takes over 20 s. A wrong answer raises."""
    time.sleep(0.2)  # the idle threads of whatever ran last stop spinning
    first, answer = timed(run)
    if right and not right(answer):
        raise RuntimeError("an answer missed the accuracy")
    del answer
    more = 0 if first > 20 else min(24, max(2, int(budget / first)))
    return statistics.median([first, *(timed(run)[0] for _ in range(more))])


def in_turns(*runs: Run, rounds: int = 15) -> list[float]:
    """Return the median time of each run, taking turns so that a busy machine slows all alike."""
    times = [[timed(run)[0] for run in runs] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def loosest(run: Callable[[float], Any], right: Callable[[Any], bool]) -> Run | None:
    """Return the run at the loosest power of ten that meets the accuracy, if one does."""
    for tol in (10.0**-k for k in range(2, 11)):
        if right(run(tol)):
            return lambda: run(tol)
    return None


def first_right(points: Iterable[Any], right: Callable[[Any], bool], most: int) -> int | None:
    """Return how many iterations it takes to meet the accuracy."""
    return next((k for k, x in enumerate(itertools.islice(points, most), 1) if right(x)), None)


def show(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


@dataclasses.dataclass
class Table:
    """Prints Markdown, a row at a time."""

    columns: tuple[str, ...] = ("workload", "psplit", "peer", "peer's time", "ratio")

    def __post_init__(self) -> None:
        print()
        self.row(*self.columns)
        self.row(*["---"] * len(self.columns))

    def row(self, *cells: Any) -> None:
        print("|", " | ".join(map(str, cells)), "|", flush=True)

    def versus(self, name: str, ours: float, peer: str, theirs: float | None) -> None:
        result = ("not reached", "") if theirs is None else (show(theirs), f"{theirs / ours:.1f}")
        self.row(name, show(ours), peer, *result)
