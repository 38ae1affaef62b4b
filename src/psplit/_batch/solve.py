"""Solving many problems: batches, paths and streams."""

from __future__ import annotations

import collections
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any

import numpy as np

from psplit._batch.assembly import Assembly
from psplit._batch.executors import (
    CHUNKS_PER_WORKER,
    check_executor,
    run_chunks,
    run_on_executor,
    workers_of,
)
from psplit._batch.jobs import Job, Planned, Report, Slots, plan_each, run_here, run_in_turn
from psplit._batch.result import BatchResult, Tally
from psplit._batch.stack import Stack, is_stack
from psplit._batch.starts import check_count, is_one_vector
from psplit._batch.table import Table
from psplit._cluster.solve import has_tall_terms
from psplit._inputs import arrays
from psplit._options import Options, read_options, takes_options
from psplit._planning.plan import Solvable
from psplit._solving.result import Result
from psplit._terms.problem import Problem
from psplit._terms.term import Term

_KEYWORDS = ("executor", "progress", "x0", "warm_start")

# A stream is read this many problems at a time, or fewer once they hold about this many numbers.
_CHUNK, _CHUNK_ENTRIES = 256, 3e7


def _iterate(problems: Any) -> Iterator[Solvable]:
    if isinstance(problems, Problem | Term) or not isinstance(problems, Iterable):
        hint = "for a stack, use solve_batch" if is_stack(problems) else "for just one, use solve"
        raise TypeError(f"problems must be an iterable, not {type(problems).__name__}: {hint}")
    return iter(problems)


def _one_each(value: Any, what: str, count: int) -> list[Any]:
    if hasattr(value, "iterrows"):  # each row keeps the labels of the columns
        value = [row for _, row in value.iterrows()]
    each = list(np.asarray(value) if hasattr(value, "__array__") else value)
    check_count(len(each), what, count)
    return each


def _length(problems: Any) -> int | None:
    return len(problems) if isinstance(problems, Sized) else None


@contextlib.contextmanager
def _bar(progress: bool, total: int | None) -> Iterator[Report]:
    if not arrays.flag(progress, "progress"):
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit="problem") as bar:
        yield lambda finished: bar.update(finished - bar.n)


@contextlib.contextmanager
def _keeping(count: int) -> Iterator[Slots]:
    """Yield slots for results, which any exception then carries."""
    slots: Slots = [None] * count
    try:
        yield slots
    except BaseException as error:
        vars(error)["results"] = slots
        raise


def _collect(
    jobs: Iterable[Job],
    count: int | None,
    options: Options,
    progress: bool,
    executor: Any = None,
    path: bool = False,
) -> BatchResult:
    with _bar(progress, count) as report, _keeping(count or 0) as slots:
        jobs = iter(jobs)
        first = list(itertools.islice(jobs, 1))
        jobs = itertools.chain(first, jobs)
        if executor is None and first and has_tall_terms(first[0][1], options):
            run_in_turn(jobs, options, slots, report, path)
        elif executor is None:
            run_here(plan_each(jobs, options), options, slots, report, path)
        else:
            jobs = list(jobs)
            collections.deque(plan_each(jobs, options), 0)  # bad input is reported from here
            run_on_executor(executor, jobs, options, slots, report)
        if report:
            report(len(slots))
    return _tallied(BatchResult(filter(None, slots)), options)


def _tallied(results: BatchResult, options: Options) -> BatchResult:
    tally = Tally(options)
    tally.add(results)
    tally.report(stacklevel=4)
    return results


def _solve_in_chunks(
    stack: Stack,
    options: Options,
    report: Report,
    executor: Any,
    path: bool,
    keep: Callable[[Table], None],
) -> None:
    edges = stack.edges(1 if executor is None else CHUNKS_PER_WORKER * workers_of(executor))
    chunks = [stack.part(first, end) for first, end in itertools.pairwise(edges)]
    assembly = Assembly(stack.count, stack.empty_table(options), bool(stack.arrays_elsewhere()))
    try:
        if executor is None:
            for chunk in chunks:
                shifted = report and functools.partial(_report_after, report, chunk.first)
                chunk.solve(options, shifted, path, functools.partial(assembly.add, chunk.first))
            return
        done = 0
        for k, table in run_chunks(executor, chunks, options):
            assembly.add(edges[k], table)
            if report:
                report(done := done + len(table))
    finally:
        keep(assembly.close())


def solve_stack(
    problem: Any,
    options: Options,
    progress: bool,
    executor: Any,
    x0: Any,
    warm_start: Any,
    path: bool = False,
) -> BatchResult:
    check_executor(executor)
    stack = Stack.read(problem, x0, warm_start)
    if executor is None and has_tall_terms(problem, options):
        jobs = ((k, stack.member(k), stack.starts.point(k), None) for k in range(stack.count))
        results = _collect(jobs, stack.count, options, progress, path=path)
        return BatchResult(results, stack.labels, stack.variables)
    tables: list[Table] = []
    with _bar(progress, stack.count) as report:
        try:
            if executor is None and not stack.arrays_elsewhere():
                stack.solve(options, report, path, tables.append)
            else:
                _solve_in_chunks(stack, options, report, executor, path, tables.append)
        except BaseException as error:
            vars(error)["results"] = tables[0] if tables else [None] * stack.count
            raise
        if report:
            report(stack.count)
    tables[0].captions = stack.captions()
    return _tallied(BatchResult(tables[0], stack.labels, stack.variables), options)


@takes_options
def solve_batch(
    problems: Iterable[Solvable] | Solvable,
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
        problems: sums of terms, or lists of blocks; or a stack, which is one that holds an `Each`.
        executor: a Dask `Client` or a `concurrent.futures.Executor` to run on. `threads` then
            applies to each of its tasks.
        progress: show a progress bar.
        x0: one starting point for all, or one (or None) for each problem.
        warm_start: one earlier `Result` for all, or one (or None) for each problem.

    Example:
        >>> import psplit as ps
        >>> problems = [ps.SquaredError([3.0, 1.0]) + ps.L1(weight) for weight in (1, 2)]
        >>> results = ps.solve_batch(problems)
        >>> results.x.tolist(), results.status.tolist()
        ([[2.0, 0.0], [1.0, 0.0]], ['solved', 'solved'])
    """
    chosen = read_options({"threads": threads, **options}, _KEYWORDS)
    if is_stack(problems):
        return solve_stack(problems, chosen, progress, executor, x0, warm_start)
    check_executor(executor)
    own_x0, own_start = not is_one_vector(x0), isinstance(warm_start, Iterable)
    if own_x0 or own_start or progress or executor is not None:
        problems = list(_iterate(problems))
    count = _length(problems)
    points = _one_each(x0, "x0", count or 0) if own_x0 else itertools.repeat(x0)
    earlier = (
        _one_each(warm_start, "warm_start", count or 0)
        if own_start
        else itertools.repeat(warm_start)
    )
    jobs = zip(itertools.count(), _iterate(problems), points, earlier, strict=False)
    return _collect(jobs, count, chosen, progress, executor)


@takes_options
def solve_path(
    problems: Iterable[Solvable] | Solvable,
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
        problems: the problems in order along the path, or a stack.
        progress: show a progress bar.
        x0: the starting point of the path, and of each segment.
        warm_start: an earlier `Result` to start from instead.

    Example:
        >>> import psplit as ps
        >>> path = ps.solve_path(ps.SquaredError([3.0, 1.0]) + ps.L1(ps.Each([4.0, 2.0, 0.5])))
        >>> path.x.round(6).tolist()
        [[0.0, 0.0], [1.0, 0.0], [2.5, 0.5]]
    """
    chosen = read_options({"threads": threads, **options}, _KEYWORDS[1:])
    if is_stack(problems):
        return solve_stack(problems, chosen, progress, None, x0, warm_start, path=True)
    problems = list(_iterate(problems)) if progress else problems
    jobs = ((k, p, x0, None if k else warm_start) for k, p in enumerate(_iterate(problems)))
    return _collect(jobs, _length(problems), chosen, progress, path=True)


def _report_after(report: Callable[[int], None], earlier: int, finished: int) -> None:
    report(earlier + finished)


def _chunks(
    problems: Iterator[Solvable], options: Options, x0: Any, stretch: int
) -> Iterator[tuple[list[Job], list[Planned]]]:
    jobs: list[Job] = []
    plans: list[Planned] = []
    entries, team = 0.0, options.team()
    try:
        for number, problem in enumerate(problems):
            job = number, problem, x0, None
            plans += plan_each([job], options)
            jobs.append(job)
            entries += plans[-1][1].native.cost()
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
        with _bar(progress, _length(iterable)) as report:
            for jobs, plans in chunks:
                shifted = report and functools.partial(_report_after, report, done)
                with _keeping(len(jobs)) as slots:
                    if executor is None:
                        run_here(plans, chosen, slots, shifted)
                    else:
                        run_on_executor(executor, jobs, chosen, slots, shifted)
                results = BatchResult(filter(None, slots))
                tally.add(results)
                done += len(results)
                if report:
                    report(done)
                yield from results
        tally.report(stacklevel=2)

    return stream()
