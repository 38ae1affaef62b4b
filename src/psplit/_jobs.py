"""Planning many problems, and solving them in one call into C++."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from psplit import _core, _watch
from psplit._maps import forget_shared
from psplit._options import Options
from psplit._plan import Plan, Solvable
from psplit._result import Result
from psplit._solve import Start, prepare
from psplit._threads import BlasLimit

Slots = list[Result | None]  # in input order; None until finished
Report = Callable[[int], None] | None  # is told how many have finished


class Job(NamedTuple):
    """One problem of a batch, as the user gave it."""

    number: int
    problem: Solvable
    x0: Any = None
    warm_start: Any = None

    def planned(self, options: Options) -> tuple[Plan, Start]:
        try:
            return prepare(self.problem, options, self.x0, self.warm_start)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"problem {self.number}: {error}") from error


def run_here(
    jobs: Sequence[Job],
    plans: Sequence[tuple[Plan, Start]],
    options: Options,
    slots: Slots,
    report: Report = None,
    path: bool = False,
) -> None:
    """Solve planned jobs on this process's threads. Fills `slots`, even if it then raises."""
    watched = zip(jobs, plans, strict=True) if options.callback else ()
    observers = [_watch.observer(plan, options, job.number) for job, (plan, _) in watched]
    forget_shared()
    outcomes: list[_core.Outcome | None] = []
    try:
        with BlasLimit(1):
            _core.solve_many(
                tuple([plan.native for plan, _ in plans]),
                options.native(options.team()),
                [start for _, start in plans],
                observers,
                path,
                report,
                outcomes,
            )
    finally:
        slots[: len(outcomes)] = [
            None if outcome is None else Result._from_outcome(outcome, plan.legend)
            for outcome, (plan, _) in zip(outcomes, plans, strict=False)
        ]
