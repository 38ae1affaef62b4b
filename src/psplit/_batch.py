"""Solving many problems: batches, paths and streams."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any

import numpy as np

from psplit import _arrays
from psplit._batch_result import BatchResult, Tally
from psplit._executors import check_executor, run_on_executor
from psplit._jobs import Job, Report, Slots, run_here
from psplit._model import Problem, Term
from psplit._options import Options, read_options, takes_options
from psplit._plan import Plan, Solvable
from psplit._result import Result
from psplit._solve import Start

_KEYWORDS = ("executor", "progress", "x0", "warm_start")

# A stream is read this many problems at a time, or fewer once they hold about this many numbers.
_CHUNK, _CHUNK_ENTRIES = 256, 3e7


def _iterate(problems: Any) -> Iterator[Solvable]:
    if isinstance(problems, Problem | Term) or not isinstance(problems, Iterable):
        raise TypeError(
            f"problems must be an iterable, not {type(problems).__name__}: for just one, use solve"
        )
    return iter(problems)


def _one_each(value: Any, what: str, count: int, shared: bool) -> Sequence[Any]:
    if value is None or shared:
        return [value] * count
    each = list(np.asarray(value) if hasattr(value, "__array__") else value)
    if len(each) != count:
        raise ValueError(f"{what} has {len(each)} entries, but there are {count} problems")
    return each


def _is_one_vector(x0: Any) -> bool:
    if isinstance(x0, list | tuple):
        return all(entry is not None and not isinstance(entry, Sized) for entry in x0)
    return np.ndim(x0) < 2


@contextlib.contextmanager
def _bar(progress: bool, total: int | None) -> Iterator[Report]:
    if not _arrays.flag(progress, "progress"):
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit="problem") as bar:
        yield lambda finished: bar.update(finished - bar.n)


def _run(
    jobs: Sequence[Job],
    plans: Sequence[tuple[Plan, Start]],
    options: Options,
    report: Report,
    executor: Any = None,
    path: bool = False,
) -> list[Result]:
    slots: Slots = [None] * len(jobs)
    try:
        if executor is None:
            run_here(jobs, plans, options, slots, report, path)
        else:
            run_on_executor(executor, jobs, options, slots, report)
    except BaseException as error:
        vars(error)["results"] = slots
        raise
    if report:
        report(len(jobs))
    return [result for result in slots if result is not None]


def _collect(jobs: list[Job], options: Options, progress: bool, **how: Any) -> BatchResult:
    try:
        plans = [job.planned(options) for job in jobs]
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["results"] = [None] * len(jobs)
        raise
    with _bar(progress, len(jobs)) as report:
        results = BatchResult(_run(jobs, plans, options, report, **how))
    tally = Tally(options)
    tally.add(results)
    tally.report(stacklevel=3)
    return results


@takes_options
def solve_batch(
    problems: Iterable[Solvable],
    threads: int | None = None,
    executor: Any = None,
    progress: bool = False,
    *,
    x0: Any = None,
    warm_start: Result | Sequence[Result | None] | None = None,
    **options: Any,
) -> BatchResult:
    """Solve independent problems of any shapes, on all cores.

    A problem that fails gets its own status, and the batch warns once. If the batch is cut short,
    by Ctrl-C say, the exception's `results` lists what had finished, with None for the rest.

    Args:
        problems: sums of terms, or lists of blocks.
        executor: a Dask `Client` or a `concurrent.futures.Executor` to run on. `threads` then
            applies to each of its tasks.
        progress: show a progress bar.
        x0: one starting point for all, or one (or None) for each problem.
        warm_start: one earlier `Result` for all, or one (or None) for each problem.
    """
    chosen = read_options({"threads": threads, **options}, _KEYWORDS)
    check_executor(executor)
    listed = list(_iterate(problems))
    points = _one_each(x0, "x0", len(listed), _is_one_vector(x0))
    earlier = _one_each(warm_start, "warm_start", len(listed), not isinstance(warm_start, Iterable))
    jobs = list(map(Job, range(len(listed)), listed, points, earlier))
    return _collect(jobs, chosen, progress, executor=executor)


@takes_options
def solve_path(
    problems: Iterable[Solvable],
    threads: int | None = None,
    progress: bool = False,
    *,
    x0: Any = None,
    warm_start: Result | None = None,
    **options: Any,
) -> BatchResult:
    """Solve neighbouring problems, each warm-started from the one before it.

    A long path is cut into segments, which the threads share. Otherwise as `solve_batch`.

    Args:
        problems: the problems, in order along the path.
        progress: show a progress bar.
        x0: the starting point of the path, and of each segment.
        warm_start: an earlier `Result` to start from instead.
    """
    chosen = read_options({"threads": threads, **options}, _KEYWORDS[1:])
    jobs = [
        Job(k, problem, x0, warm_start if k == 0 else None)
        for k, problem in enumerate(_iterate(problems))
    ]
    return _collect(jobs, chosen, progress, path=True)


def _report_after(report: Callable[[int], None], earlier: int, finished: int) -> None:
    report(earlier + finished)


def _chunks(
    problems: Iterator[Solvable], options: Options, x0: Any, stretch: int
) -> Iterator[tuple[list[Job], list[tuple[Plan, Start]]]]:
    jobs: list[Job] = []
    plans: list[tuple[Plan, Start]] = []
    entries, team = 0.0, options.team()
    try:
        for number, problem in enumerate(problems):
            job = Job(number, problem, x0)
            plans.append(job.planned(options))
            jobs.append(job)
            entries += plans[-1][0].native.cost()
            full = len(jobs) >= stretch * max(_CHUNK, 8 * team)
            if full or (entries > stretch * _CHUNK_ENTRIES and len(jobs) >= team):
                yield jobs, plans
                jobs, plans, entries = [], [], 0.0
    except Exception:
        yield jobs, plans  # a bad problem costs none of those before it
        raise
    yield jobs, plans


@takes_options
def solve_iter(
    iterable: Iterable[Solvable],
    threads: int | None = None,
    executor: Any = None,
    progress: bool = False,
    *,
    x0: Any = None,
    **options: Any,
) -> Iterator[Result]:
    """Yield the results of a stream of problems in order, holding a few hundred at a time.

    It warns once, when the stream ends. After Ctrl-C, the exception's `results` lists the chunk
    that was being solved. Otherwise as `solve_batch`.

    Args:
        iterable: the problems; a generator may be endless.
        executor: a Dask `Client` or a `concurrent.futures.Executor` to run on.
        progress: show a progress bar.
        x0: one starting point for all.
    """
    chosen = read_options({"threads": threads, **options}, _KEYWORDS[:3])
    check_executor(executor)
    chunks = _chunks(_iterate(iterable), chosen, x0, 1 if executor is None else 8)

    def stream() -> Iterator[Result]:
        tally, done = Tally(chosen), 0
        with _bar(progress, len(iterable) if isinstance(iterable, Sized) else None) as report:
            for jobs, plans in chunks:
                shifted = report and functools.partial(_report_after, report, done)
                results = _run(jobs, plans, chosen, shifted, executor)
                tally.add(results)
                done += len(results)
                yield from results
        tally.report(stacklevel=2)

    return stream()
