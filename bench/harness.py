"""The rules of every race.

Each entrant runs in a process of its own, up to three times, and its least time counts. Its answer
is right if that is within 1e-4 of the optimum and within 1e-5 of feasible, as computed from the
answer alone. Where no optimum is known, the best feasible answer of anyone stands in. The ratio is
the time of the fastest right peer over psplit's.
"""

from __future__ import annotations

import contextlib
import dataclasses
import io
import math
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import psplit as ps

ERROR, VIOLATION = 1e-4, 1e-5
_FEASIBLE = 1e-6  # the violation of an answer that may stand in for the optimum
_REPEATS, _REPEAT_SECONDS = 3, 3.0
# A peer is cut off at this many times the fastest right one, and these seconds for a cold start.
_HOPELESS, _COLD_START = 1.5, 0.3

Run = Callable[[], Any]  # returns an answer, or None if it claims none


class Staged(NamedTuple):
    """A run whose preparation, such as writing a CVXPY model, is not timed."""

    prepare: Callable[[], Any]
    run: Callable[[Any], Any]


Entrants = dict[str, Run | Staged]


@dataclasses.dataclass
class Case:
    ours: Run | Staged
    objective: Callable[[Any], Any]  # of an answer: a number, or one for each of many problems
    peers: Entrants
    violation: Callable[[Any], float] = lambda _: 0.0
    variants: Entrants = dataclasses.field(default_factory=dict)  # other ways to run psplit
    credits: dict[str, float] = dataclasses.field(default_factory=dict)  # factors on peers' times
    family: str = ""
    optimum: Any = None  # infinite if the problem is infeasible
    least_size: float = 0.0  # of the objective, beside which an error is measured
    seconds: float = 30.0  # the most that anyone gets
    # What must stay open during the race. With any, nobody gets a process or a limit.
    resources: contextlib.ExitStack | None = None


Build = Callable[[np.random.Generator, bool], Case]  # the flag asks for a size fit for a test


def at_each(name: str, run: Callable[[Any], Any], *settings: Any) -> Entrants:
    """Enter a peer once for each setting."""
    return {name.format(own): lambda own=own: run(own) for own in settings}


def solution(problem: Any) -> Any:
    """Return psplit's answer at its default options."""
    result = ps.solve(problem)
    return result.x if result.success else None


class Entry(NamedTuple):
    seconds: float
    value: Any = math.nan
    violation: float = math.inf


@dataclasses.dataclass
class Standing:
    case: Case
    entries: dict[str, Entry] = dataclasses.field(default_factory=dict)

    def error(self, name: str) -> float:
        best, value = self.case.optimum, self.entries[name].value
        if best is None:
            sound = [own.value for own in self.entries.values() if own.violation <= _FEASIBLE]
            best = np.fmin.reduce(sound) if sound else value
        if np.all(best == math.inf):  # a point that is feasible enough also refutes that
            return 0.0
        sizes = np.maximum(np.abs(best), self.case.least_size)
        return float(np.max(np.abs(value - best) / sizes))

    def mark(self, name: str) -> str:
        if np.isnan(self.entries[name].value).all():
            return "unsolved"
        is_right = self.error(name) <= ERROR and self.entries[name].violation <= VIOLATION
        return "right" if is_right else "WRONG"

    def fastest(self) -> tuple[float, str]:
        """If no peer is right, the limit stands in for its time."""
        right = [
            (own.seconds * self.case.credits.get(name, 1), name)
            for name, own in self.entries.items()
            if name in self.case.peers and self.mark(name) == "right"
        ]
        return min(right, default=(self.case.seconds, "none is right"))

    def ratio(self, name: str = "psplit") -> float:
        """One that is unsolved or wrong counts as if it had taken the limit."""
        spent = self.entries[name].seconds if self.mark(name) == "right" else self.case.seconds
        return self.fastest()[0] / spent

    def is_timed(self) -> bool:
        """Infeasible problems stay out of the means, and so do those with no right peer."""
        return not np.all(self.case.optimum == math.inf) and self.fastest()[1] in self.case.peers


def _attempts(case: Case, entrant: Run | Staged, worth: float) -> Iterator[Entry | None]:
    """Yield None as each run starts, and then its entry. One over `worth` is not repeated."""
    prepare, run = entrant if isinstance(entrant, Staged) else (tuple, lambda _: entrant())
    spent = 0.0
    for _ in range(_REPEATS):
        given = prepare()
        yield None
        began = time.perf_counter()
        answer = run(given)
        spent += (seconds := time.perf_counter() - began)
        if answer is None:
            yield Entry(seconds)
            return
        yield Entry(seconds, case.objective(answer), max(case.violation(answer), 0))
        if spent > _REPEAT_SECONDS or seconds > worth:
            return


def _apart(attempts: Iterator[Entry | None], limit: float) -> Iterator[Entry]:
    def child() -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            for message in attempts:
                sender.send(message)

    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    sender.close()
    try:
        while receiver.recv() is None and receiver.poll(limit + _COLD_START):
            yield receiver.recv()
    except EOFError:  # it has finished, or has raised
        return
    finally:
        process.kill()
        process.join()


def race(case: Case) -> Standing:
    standing = Standing(case)
    with (
        case.resources or contextlib.nullcontext(),
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
    ):
        warnings.simplefilter("ignore")
        for name, entrant in ({"psplit": case.ours} | case.variants | case.peers).items():
            limit = case.seconds
            if name in case.peers:
                to_beat = standing.fastest()[0] / case.credits.get(name, 1)
                limit = min(limit, _HOPELESS * to_beat + _COLD_START)
            attempts = _attempts(case, entrant, limit)
            entries = filter(None, attempts) if case.resources else _apart(attempts, limit)
            standing.entries[name] = min(entries, key=lambda own: own.seconds, default=Entry(limit))
    return standing
