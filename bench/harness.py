"""The rules of every race.

Each entrant runs in a process of its own, up to three times, and its least time counts. Its answer
is right if that is within 1e-4 of the optimum and within 1e-5 of feasible, as computed from the
answer alone. Where no optimum is known, the best feasible answer of anyone stands in. The ratio is
the time of the fastest right peer over psplit's.
"""

from __future__ import annotations

import contextlib
import dataclasses
import gc
import importlib
import io
import math
import multiprocessing
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import psplit as ps

ERROR, VIOLATION = 1e-4, 1e-5
_FEASIBLE = 1e-6  # the violation of an answer that may stand in for the optimum
_REPEATS, _REPEAT_SECONDS = 3, 1.5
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
    modules: tuple[str, ...] = ()  # which a peer imports as it runs, and should not pay for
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


def _enter(case: Case, entrant: Run | Staged, worth: float, tick: Callable[[], None]) -> Entry:
    """`tick` is called before and after each run. One over `worth` is not repeated.

    The first run may load libraries, so it does not count against the time for repeats.
    """
    prepare, run = entrant if isinstance(entrant, Staged) else (tuple, lambda _: entrant())
    times: list[float] = []
    while len(times) < _REPEATS and sum(times[1:]) < _REPEAT_SECONDS:
        given, answer = prepare(), None
        gc.collect()
        tick()
        began = time.perf_counter()
        answer = run(given)
        times.append(time.perf_counter() - began)
        tick()
        if answer is None:
            return Entry(times[-1])
        if min(times) >= worth:
            break
    # Grading comes last, as it leaves NumPy's threads spinning.
    return Entry(min(times), case.objective(answer), max(case.violation(answer), 0))


def _apart(case: Case, entrant: Run | Staged, limit: float) -> Entry:
    def child() -> None:
        gc.freeze()  # or a collection would copy all the parent's pages
        with contextlib.redirect_stdout(io.StringIO()):
            sender.send(_enter(case, entrant, limit, lambda: sender.send(None)))

    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    sender.close()
    try:
        patience = limit + _COLD_START
        while (entry := receiver.recv()) is None and receiver.poll(patience):
            receiver.recv()
            patience += case.seconds
        return entry or Entry(limit)
    except EOFError:  # it has raised
        return Entry(limit)
    finally:
        process.kill()
        process.join()


def race(case: Case) -> Standing:
    standing = Standing(case)
    for name in case.modules:
        importlib.import_module(name)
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
            standing.entries[name] = (
                _enter(case, entrant, limit, lambda: None)
                if case.resources
                else _apart(case, entrant, limit)
            )
    return standing
