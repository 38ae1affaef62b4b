"""Planning many problems, and solving them in one call into C++."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from psplit import _core
from psplit._blas import BlasLimit
from psplit._maps.linear_map import forget_shared
from psplit._options import Options
from psplit._planning.legend import Legend
from psplit._planning.plan import Plan, Solvable
from psplit._solving.observer import Info, observer
from psplit._solving.result import Result
from psplit._solving.solve import solve_anywhere
from psplit._solving.start import Start, prepare

Slots = list[Result | None]  # in input order; None until finished
Report = Callable[[int], None] | None  # is told how many have finished


# One problem of a batch as the user gave it: its index, itself, x0 and warm_start.
Job = tuple[int, Solvable, Any, Any]
Planned = tuple[int, Plan, Start]


def _blamed(number: int, error: Exception) -> Exception:
    return (TypeError if isinstance(error, TypeError) else ValueError)(f"problem {number}: {error}")


def plan_each(jobs: Iterable[Job], options: Options) -> Iterator[Planned]:
    for number, problem, x0, warm_start in jobs:
        try:
            plan, start = prepare(problem, options, x0, warm_start)
        except (TypeError, ValueError) as error:
            raise _blamed(number, error) from error
        yield number, plan, start


def run_here(
    planned: Iterable[Planned],
    options: Options,
    slots: Slots,
    report: Report = None,
    path: bool = False,
) -> None:
    """Solve on this process's threads, which start while `planned` is still being read.

    Fills `slots`, even if it then raises.
    """
    settings, tunings = options.native(options.team()), options.tunings()
    legends: list[Legend] = []
    outcomes: list[_core.Outcome | None] = []

    def supply() -> Iterator[tuple[_core.Problem, Start, Any]]:
        for number, plan, start in planned:
            legends.append(plan.legend)
            yield (
                plan.native,
                start,
                observer(plan.native.objective, options, number) if options.callback else None,
            )

    try:
        with BlasLimit():
            _core.solve_many(supply(), settings, path, report, outcomes)
    finally:
        forget_shared()
        slots[: len(outcomes)] = [
            None if outcome is None else Result._from_outcome(outcome, legend, tunings)
            for outcome, legend in zip(outcomes, legends, strict=False)
        ]


def _call_numbered(callback: Callable[[Info], Any], number: int, info: Info) -> Any:
    return callback(dataclasses.replace(info, index=number))


def run_in_turn(
    jobs: Iterable[Job], options: Options, slots: Slots, report: Report, path: bool
) -> None:
    """Solve one at a time, for problems that each take the whole of a cluster."""
    result, callback = None, options.callback
    for k, (number, problem, x0, warm_start) in enumerate(jobs):
        if path and result is not None:
            x0, warm_start = None, result
        numbered = callback and functools.partial(_call_numbered, callback, number)
        own = dataclasses.replace(options, verbose=False, callback=numbered)
        try:
            result = solve_anywhere(problem, own, x0, warm_start)
        except (TypeError, ValueError) as error:
            raise _blamed(number, error) from error
        slots[k : k + 1] = [result]
        if report:
            report(k + 1)


class JobChunk(NamedTuple):
    """Some jobs, as one task of an executor."""

    jobs: Sequence[Job]

    def problems(self) -> list[Solvable]:
        return [problem for _, problem, *_ in self.jobs]

    def solve(self, options: Options, report: Report = None) -> Slots:
        slots: Slots = [None] * len(self.jobs)
        run_here(plan_each(self.jobs, options), options, slots, report)
        return slots
