"""The rules of the race.

An answer is right if it is within 1e-4 of the best feasible answer of anyone, and within 1e-5 of
feasible. The ratio is the time of the fastest peer that is right over psplit's, or 0 if psplit is
unsolved or wrong.
"""

from __future__ import annotations

import dataclasses
import io
import multiprocessing
import statistics
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

import psplit as ps
from bench.field.case import Build, Case
from bench.timing import Run, Table, show, timed
from bench.workloads import Array, MissingDataError

ERROR, VIOLATION = 1e-4, 1e-5
FEASIBLE = 1e-6  # the violation of an answer that may set the best objective
SECONDS, PEER_SECONDS = 30, 90
_REPEATS, _PEER_REPEAT_SECONDS, _OUR_REPEAT_SECONDS = 3, 3, 1


@dataclasses.dataclass(frozen=True)
class Entry:
    seconds: float
    error: float
    violation: float

    @property
    def right(self) -> bool:
        return abs(self.error) <= ERROR and self.violation <= VIOLATION

    def __str__(self) -> str:
        return f"{show(self.seconds)} (error {self.error:.0e}, violation {self.violation:.0e})"


@dataclasses.dataclass(frozen=True)
class Standing:
    result: ps.Result
    ours: Entry
    peers: dict[str, Entry]

    @property
    def fastest(self) -> tuple[float, str]:
        right = [(entry.seconds, name) for name, entry in self.peers.items() if entry.right]
        return min(right, default=(PEER_SECONDS, "none is right"))

    @property
    def ratio(self) -> float:
        return self.fastest[0] / self.ours.seconds if self.result.success and self.ours.right else 0

    @property
    def ratio_at_most(self) -> float:
        """An unsolved problem counts as if it were solved at the time limit."""
        return self.ratio or self.fastest[0] / max(self.ours.seconds, SECONDS)

    @property
    def status(self) -> str:
        false = self.result.success and not self.ours.right
        return f"{self.result.status}{' FALSE' * false} in {self.result.iterations}"


def apart(run: Run, limit: float) -> tuple[float, Any] | None:
    """Return the time and answer of a run in a child, or None if that fails or takes too long."""

    def child() -> None:
        sys.stdout = io.StringIO()
        first, answer = timed(run)
        times = [first]
        while len(times) < _REPEATS and sum(times) < _PEER_REPEAT_SECONDS:
            times.append(timed(run)[0])
        sender.send((statistics.median_low(times), answer))

    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def here(run: Run) -> tuple[float, Any]:
    """Return the time and answer of a run that keeps its own time limit."""
    runs = [timed(run)]
    if runs[0][0] < _OUR_REPEAT_SECONDS:
        runs += [timed(run) for _ in range(_REPEATS - 1)]
    return sorted(runs, key=lambda pair: pair[0])[len(runs) // 2]


def grade(case: Case, runs: dict[str, tuple[float, Array]]) -> dict[str, Entry]:
    values = {who: case.objective(x) for who, (_, x) in runs.items()}
    violations = {who: max(case.violation(x), 0) for who, (_, x) in runs.items()}
    sound = [f for who, f in values.items() if violations[who] <= FEASIBLE and np.isfinite(f)]
    best = min(sound, default=values["psplit"])
    return {
        who: Entry(seconds, (values[who] - best) / abs(best), violations[who])
        for who, (seconds, _) in runs.items()
    }


def race(case: Case) -> Standing:
    runs = {name: run for name, peer in case.peers.items() if (run := apart(peer, PEER_SECONDS))}
    seconds, result = here(lambda: ps.solve(case.problem(), time_limit=SECONDS))
    entries = grade(case, runs | {"psplit": (seconds, result.x)})
    return Standing(result, entries.pop("psplit"), entries)


def race_all(builds: Iterable[Build], seed: int = 0, verbose: bool = False) -> None:
    table = Table(("problem", "psplit", "status", "error", "peer", "peer's time", "ratio"))
    standings, notes = [], []
    for build in builds:
        try:
            case = build(np.random.default_rng(seed), False)
        except MissingDataError as error:
            notes.append(f"Skipped {build.__name__}: {error}")
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            standings.append(one := race(case))
        seconds, peer = one.fastest
        ours = show(one.ours.seconds), one.status, f"{one.ours.error:.0e}"
        table.row(build.__name__, *ours, peer, show(seconds), f"{one.ratio:.2f}")
        if verbose:
            entries = {"psplit": one.ours} | one.peers
            notes += [f"- {build.__name__}, {who}: {entry}" for who, entry in entries.items()]
    if standings:
        ahead = sum(one.ratio >= 1 for one in standings)
        failed = sum(one.ratio == 0 for one in standings)
        mean = statistics.geometric_mean(one.ratio_at_most for one in standings)
        print(
            f"\n{ahead} of {len(standings)} ahead, {failed} unsolved or wrong, "
            f"geometric mean {mean:.2f}"
        )
    if notes:
        print("", *notes, sep="\n")
