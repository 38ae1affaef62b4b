"""Hunt for false statuses and false bounds, in these families of problems.

random: small ones from the whole catalogue, held to Clarabel's answer.
rewritten: the same, each with a change that keeps its meaning.
planted: built backwards from their optimality conditions, in any units and conditioning.
raw: regressions on raw columns, held to the same fit on tidy ones.
tall: piecewise linear losses on ties, dummies and rare classes, held to HiGHS.
slacks: flat models with slacks, epigraphs and repeats for presolve to find, held to Clarabel.
sharded: fits of every kind, and some of those above, with their rows cut into Dask's chunks.
stacks: 40 small QPs for each seed, many of them degenerate or with no solution.
accounts: 6 portfolios for each seed, with lots, limits and impact, in any units.
cvxpy: models over all of CVXPY's atoms, and again after their parameters have moved.
cones: the same models, as CVXPY's cone programs for `solver="PSPLIT"`.

python -m tests.hunt [FAMILY ...] [--count 1000] [--first 0] [--processes 1]
                     [--max-condition 1e4] [--time-limit 10]

A seed alone rebuilds a problem. The exit status is 1 if anything was false or raised.
"""

from __future__ import annotations

import argparse
import collections
import concurrent.futures
import dataclasses
import functools
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import threadpoolctl

from tests import (
    dcp_grading,
    dcp_models,
    grading,
    planted,
    random_accounts,
    random_problems,
    random_stacks,
    raw_regressions,
    rewritings,
    sharded_fits,
    slack_models,
    tall_data,
)

FAMILIES = (
    "random",
    "rewritten",
    "planted",
    "raw",
    "tall",
    "slacks",
    "sharded",
    "stacks",
    "accounts",
    "cvxpy",
    "cones",
)
_KNOWN = {
    "planted": planted.Planted,
    "raw": raw_regressions.RawRegression,
    "tall": tall_data.TallFit,
    "slacks": slack_models.SlackModel,
    "sharded": sharded_fits.ShardedFit,
}
_STACKED = {"stacks": random_stacks.RandomStack, "accounts": random_accounts.RandomAccounts}
_CUT_SHORT = 4  # one seed in this many is also solved with few iterations, for its bound
_BANDS = (1e2, 1e4, 1e6, math.inf)  # the greatest condition number in each


@dataclasses.dataclass(frozen=True)
class Trial:
    family: str
    seed: int
    truth: str
    condition: float
    grade: str
    tight: bool  # whether the lower bound ended within 1e-4 of the optimum
    seconds: float  # of the solve
    description: str

    @property
    def verdict(self) -> str:
        return self.grade.partition(":")[0]


def _case_of(family: str, seed: int) -> tuple[Any, grading.Truth, Callable[..., str]]:
    if family == "random":
        case = random_problems.Case(random_problems.Recipe.draw(seed))
        answer = case.clarabel()
        return case, case.truth(answer), functools.partial(case.grade, answer=answer)
    if family == "rewritten":
        own = rewritings.Rewritten(seed)
        return own, own.case.truth(own.answer), own.grade
    known = _KNOWN[family](seed)
    return known, known.truth, known.grade


def trial(family: str, seed: int, time_limit: float | None = None) -> Trial:
    """Grade the one problem of this seed."""
    case, truth, grade_of = _case_of(family, seed)
    condition = getattr(case.recipe, "condition", 1.0)
    outcome = functools.partial(Trial, family, seed, truth.status, condition)
    solve, start = functools.partial(case.solve, threads=1), time.perf_counter()
    try:
        result = solve(time_limit=time_limit)
        seconds = time.perf_counter() - start
        early = None if seed % _CUT_SHORT else solve(time_limit=time_limit, max_iter=grading.EARLY)
    except Exception as error:  # every problem here is valid, so this too is a finding
        return outcome(f"raised: {error!r}", False, 0.0, str(case.recipe))
    grade = grade_of(result)
    # An objective within 1e-4 leaves x, and so the duals, free by the root of that.
    lenient = {"duals": False} if family == "random" else {}
    if early is not None and (early_grade := grade_of(early, **lenient)).startswith("false"):
        grade = (
            grade if grade.startswith("false") else f"{early_grade}, at max_iter={grading.EARLY}"
        )
    tight = grading.bound_is_tight(truth, result)
    return outcome(grade, tight, seconds, f"{case.recipe} | {result.message}")


def _stack_trials(family: str, seed: int, time_limit: float | None) -> Iterator[Trial]:
    stack = _STACKED[family](seed)
    try:
        results = stack.solve(threads=1, time_limit=time_limit)
    except Exception as error:
        yield Trial(family, seed, "unknown", 1, f"raised: {error!r}", False, 0, stack.recipe)
        return
    for k, (member, result) in enumerate(zip(stack.members, results, strict=True)):
        grade = f"raised: {result.error!r}" if result.error else member.grade(result)
        tight, text = grading.bound_is_tight(member.truth, result), f"{stack.recipe}, member {k}"
        text += "" if grade == "solved" else f" | {result.message}"
        yield Trial(family, seed, member.truth.status, 1, grade, tight, result.time, text)


def _model_trials(family: str, seed: int, time_limit: float | None) -> Iterator[Trial]:
    try:
        problem = dcp_models.model(seed)
    except Exception:  # CVXPY cannot state it
        return
    for turn in range(1 + bool(problem.parameters())):
        grade, tight, seconds, text = "unknown", False, 0.0, f"solve {turn}"
        try:
            if turn:
                dcp_models.move_parameters(problem, seed)
            known = dcp_grading.reference(problem)
        except Exception:  # nor evaluate it
            known = dcp_grading.Reference("unknown")
        if known.status != "unknown":
            try:
                grade = dcp_grading.grade(
                    problem, known, family == "cones", threads=1, time_limit=time_limit
                )
            except Exception as error:
                grade = f"raised: {error!r}"
            if result := getattr(problem.solver_stats, "extra_stats", None):
                seconds, tight = result.time, "duality gap" in result.message
                text += f" | {result.message}" if grade.startswith("false") else ""
        status = "unknown" if grade == "unknown" else known.status
        yield Trial(family, seed, status, 1, grade, tight, seconds, text)


def trials(family: str, seed: int, time_limit: float | None = None) -> list[Trial]:
    """Grade all the problems of this seed."""
    several = dict.fromkeys(_STACKED, _stack_trials) | dict.fromkeys(
        ("cvxpy", "cones"), _model_trials
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if family in several:
            return list(several[family](family, seed, time_limit))
        return [trial(family, seed, time_limit)]


def seeds(family: str, first: int, count: int, max_condition: float = math.inf) -> list[int]:
    """Return the first `count` seeds from `first` whose condition number is within the cap."""

    def is_within(seed: int) -> bool:
        if family not in ("planted", "raw") or max_condition == math.inf:
            return True
        if family == "planted":
            return bool(planted.Recipe.draw(seed).condition <= max_condition)
        return bool(raw_regressions.condition(raw_regressions.design(seed)[1]) <= max_condition)

    # A cap that hardly any problem meets must not hunt for ever.
    return list(itertools.islice(filter(is_within, range(first, first + 100 * count)), count))


def _groups(trials: list[Trial]) -> Iterator[tuple[str, list[Trial]]]:
    yield trials[0].family, trials
    optimal = [t for t in trials if t.truth == "optimal"]
    if trials[0].family not in ("planted", "raw"):
        yield "  optimal", optimal
    else:
        for low, high in itertools.pairwise((0, *_BANDS)):
            name = f"to {high:.0e}" if high < math.inf else f"over {low:.0e}"
            yield f"  condition {name}", [t for t in optimal if low < t.condition <= high]
    for truth in ("infeasible", "unbounded", "unknown"):
        yield f"  {truth}", [t for t in trials if t.truth == truth]


def summary(families: Iterable[list[Trial]]) -> str:
    verdicts = ("solved", "unsolved", "false", "raised")
    heads = ("count", *verdicts, "bound", "seconds")
    lines = [f"{'':24}{''.join(f'{head:>9}' for head in heads)}  unsolved, by status"]
    for name, group in (pair for trials in families if trials for pair in _groups(trials)):
        if not group:
            continue
        counts = collections.Counter(t.verdict for t in group)
        statuses = collections.Counter(t.grade.split()[1] for t in group if t.verdict == "unsolved")
        optimal = sum(t.truth == "optimal" for t in group)
        tight = f"{sum(t.tight for t in group) / optimal:.0%}" if optimal else ""
        cells = (len(group), *map(counts.__getitem__, verdicts), tight)
        lines.append(
            f"{name:24}{''.join(f'{cell:>9}' for cell in cells)}"
            f"{sum(t.seconds for t in group):9.1f}  "
            + ", ".join(f"{status} {count}" for status, count in statuses.most_common())
        )
    lines.append("bound: the share of the optimal problems whose lower bound ends within 1e-4")
    return "\n".join(line.rstrip() for line in lines)


def _run(family: str, arguments: argparse.Namespace) -> Iterator[Trial]:
    chosen = seeds(family, arguments.first, arguments.count, arguments.max_condition)
    run = functools.partial(trials, family, time_limit=arguments.time_limit)
    if arguments.processes == 1:
        with threadpoolctl.threadpool_limits(1):
            yield from itertools.chain.from_iterable(map(run, chosen))
        return
    with concurrent.futures.ProcessPoolExecutor(
        arguments.processes, initializer=_use_one_thread
    ) as pool:
        yield from itertools.chain.from_iterable(pool.map(run, chosen, chunksize=10))


def _use_one_thread() -> None:
    threadpoolctl.threadpool_limits(1)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("families", nargs="*", help=f"of {', '.join(FAMILIES)}; by default all")
    parser.add_argument("--count", type=int, default=1000, help="seeds in each family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    parser.add_argument(
        "--max-condition", type=float, default=math.inf, help="skip the seeds above this"
    )
    parser.add_argument("--time-limit", type=float, default=10.0, help="seconds for each solve")
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(FAMILIES):
        parser.error(f"no such family: {', '.join(sorted(unknown))}")
    found: dict[str, list[Trial]] = {family: [] for family in arguments.families or FAMILIES}
    for family, own in found.items():
        for one in _run(family, arguments):
            own.append(one)
            if one.verdict not in ("solved", "unknown"):
                print(f"{family} {one.seed} | {one.grade} | {one.description}", flush=True)
    print(summary(found.values()))
    verdicts = {one.verdict for trials in found.values() for one in trials}
    raise SystemExit(bool(verdicts & {"false", "raised"}))


if __name__ == "__main__":
    main()
