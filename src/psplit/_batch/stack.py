"""A problem that holds an `Each`: cutting it into chunks, and solving one in one call into C++."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from psplit import _core
from psplit._batch.jobs import Planned, Report, Slots, run_here
from psplit._batch.starts import Starts, read_starts
from psplit._batch.table import CODE, COLUMNS, IRREGULAR, NOTE, Table
from psplit._blas import BlasLimit
from psplit._inputs.arrays import Vector
from psplit._inputs.each import Each, MayVary, varying_in
from psplit._inputs.labels import Labels, index_of, is_default, leading
from psplit._maps.linear_map import Matrix, forget_shared
from psplit._options import Options
from psplit._planning.blocks import Block
from psplit._planning.captions import Caption, captions_of
from psplit._planning.plan import Draft, make_draft, read_problem
from psplit._planning.variable import length_of_variable
from psplit._solving.observer import observer
from psplit._solving.result import Result, State, error_of
from psplit._solving.start import prepare
from psplit._solving.status import STATUSES, Status
from psplit._terms.problem import Problem, Summand

_CHUNK_ENTRIES = 1 << 22  # of the data and answers of a chunk that has to be loaded or sent
_INFEASIBLE = STATUSES.index(Status.infeasible) + 1  # as a code


def is_stack(problem: Any) -> bool:
    """Return whether this is one problem that holds an `Each`, and not a list of problems."""
    if isinstance(problem, Summand):
        return problem._varies
    blocks = [problem] if isinstance(problem, Block) else problem
    is_listed = isinstance(blocks, list | tuple) and all(isinstance(b, Block) for b in blocks)
    return is_listed and any(varying_in(blocks))


def _rebuilt(value: Any, replace: Callable[[Each], Any], made: list[Any]) -> Any:
    """Return `value` with each `Each` replaced. `made` gets the terms and maps that are new."""
    if isinstance(value, Each):
        return replace(value)
    if type(value) is Matrix and value._varies:  # its term names it in errors
        return replace(value._stored)
    if isinstance(value, Block) or (isinstance(value, MayVary) and value._varies):
        made.append(value._restore(_rebuilt(value._data(), replace, made)))
        return made[-1]
    if isinstance(value, dict):
        return {key: _rebuilt(item, replace, made) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_rebuilt(item, replace, made) for item in value)
    return value


def _member(problem: Any, k: int, rows_of: Callable[[Each], Any]) -> Any:
    """Return problem k of a stack. A vector keeps its labels, so that an error can name them."""

    def value(each: Each) -> Any:
        if hasattr(own := rows_of(each)[k], "dask"):
            return own
        is_labelled = np.ndim(own) == 1 and index_of(each) is not None
        return (
            sys.modules["pandas"].Series(np.asarray(own), index_of(each))
            if is_labelled
            else np.asarray(own)
        )

    return _rebuilt(problem, value, [])


def _as_sum(problem: Any) -> Problem:
    return Problem([read_problem(problem)[0]])


def _eaches(problem: Any) -> list[tuple[str, Each]]:
    total = _as_sum(problem)
    named: list[tuple[str, Any]] = [
        (f"{name} (term {k})", each)
        for k, term in enumerate(total)
        for name, each in varying_in(term)
    ]
    return named + [("the constant", total.constant)] * isinstance(total.constant, Each)


def _blank_rows(count: int, widths: list[int]) -> list[Vector]:
    """Return an array of each width, from one block: NumPy gives a large one huge pages."""
    blocks = np.split(np.empty(count * sum(widths)), count * np.cumsum(widths, dtype=int))
    return [block.reshape(count, width) for block, width in zip(blocks, widths, strict=False)]


def _failure(error: Exception, table: Table) -> Result:
    nothing, status = np.zeros(0), Status.numerical_error
    numbers = dict.fromkeys(("primal_residual", "dual_residual"), math.inf)
    return Result._restore(
        {
            **numbers,
            "x": np.full(table.x.shape[1], np.nan),
            "objective": None,
            "status": status,
            "iterations": 0,
            "forward_evals": 0,
            "time": 0.0,
            "error": error,
            "history": None,
            "duals": [np.full(rows.shape[1], np.nan) for rows in table.duals],
            "plan": "iterations: none",
            "state": State(nothing, [], [], nothing, None),
        }
    )


@dataclasses.dataclass
class Stack:
    """The problems from number `first` on."""

    problem: Any
    count: int
    n: int
    starts: Starts
    first: int = 0
    labels: Labels = None
    variables: Labels = None

    @classmethod
    def read(cls, problem: Any, x0: Any, warm_start: Any) -> Stack:
        (leader, first), *rest = named = _eaches(problem)
        for name, each in rest:
            if len(each) != len(first):
                raise ValueError(f"{name} has {len(each)} problems, but {leader} has {len(first)}")
        labels = leading(each._index for _, each in named)
        matched = {id(each): each._matching(labels, name) for name, each in named}
        if any(matched[id(each)] is not each for _, each in named):
            problem = _rebuilt(problem, lambda each: each._matching(labels, "an Each"), [])
        terms = _as_sum(problem).terms
        variables = leading(term._labels for term in terms)
        starts = read_starts(x0, warm_start, len(first), labels, variables)
        size = starts.x.shape[1] if len(starts.x) else None
        n = length_of_variable(terms, size, "x0" if warm_start is None else "warm_start")
        labels = None if is_default(labels) else labels
        return cls(problem, len(first), n, starts, 0, labels, variables)

    def problems(self) -> list[Any]:
        return [self.problem]

    def captions(self) -> dict[int, Caption]:
        total = _as_sum(self.problem)
        is_named = any(term.name is not None for term in total)
        return captions_of(total._aligned().terms, self.variables) if is_named else {}

    def arrays_elsewhere(self) -> list[Any]:
        return list(
            {id(each.array): each.array for _, each in _eaches(self.problem) if each._lazy}.values()
        )

    def member(self, k: int) -> Any:
        return _member(self.problem, k, operator.attrgetter("array"))

    def part(self, first: int, end: int) -> Stack:
        def cut(each: Each) -> Each:
            return each._holding(each.array[first:end])

        problem = _rebuilt(self.problem, functools.cache(cut), [])
        return Stack(problem, end - first, self.n, self.starts.part(first, end), self.first + first)

    def edges(self, fewest: int = 1) -> list[int]:
        """Return where to cut it, so that a chunk fits in memory and a Dask block is read once."""
        entries = sum(math.prod(each.shape[1:]) for _, each in _eaches(self.problem))
        size = max(
            1, min(_CHUNK_ENTRIES // (entries + self.n + len(COLUMNS)), -(-self.count // fewest))
        )
        blocks = (a.chunks[0] for a in self.arrays_elsewhere() if hasattr(a, "dask"))
        edges = [0]
        for edge in itertools.accumulate(next(blocks, [size] * (self.count // size))):
            edges += [edge] * (edge - edges[-1] >= size)
        return edges + [self.count] * (edges[-1] < self.count)

    def empty_table(self, options: Options, count: int = 0) -> Table:
        terms = _as_sum(self.problem).terms
        duals = [np.empty((count, term._dual_size(self.n))) for term in terms]
        allowed = _core.objective_promise * options.tol, _core.constraint_promise * options.tol
        return Table(
            np.empty((count, self.n)),
            np.zeros((count, len(COLUMNS))),
            duals,
            allowed,
            options.tunings(),
        )

    def solve(
        self,
        options: Options,
        report: Report = None,
        path: bool = False,
        keep: Callable[[Table], None] | None = None,
    ) -> Table:
        """Load the stack and solve it. `keep` gets the table, even if this then raises."""
        table, made = self.empty_table(options, self.count), []  # type: ignore[var-annotated]
        load, complete = functools.cache(Each._load), False
        try:
            with np.errstate(all="ignore"):
                total, blocks = read_problem(_rebuilt(self.problem, load, made))
                # The paper's own form keeps maps in its layout, which the problems would share.
                alone = blocks is not None and options.method != "auto"
                draft = (
                    None if alone or not self.count else make_draft(total, blocks, options, self.n)
                )
            for rows in (rows for part in made for rows in getattr(part, "_irregular", ())):
                table.numbers[rows, CODE] = IRREGULAR
            if draft is None:
                table.numbers[:, CODE] = IRREGULAR
            else:
                complete = self._solve_together(draft, table, options, report, path) == self.count
            if not complete:
                self._solve_apart(load, table, options)
        finally:
            forget_shared()
            for _, each in _eaches(self.problem):
                each._release()
            if keep:
                keep(table)
        if not complete:
            table.blank_unwritten()
        return table

    def _solve_together(
        self, draft: Draft, table: Table, options: Options, report: Report, path: bool
    ) -> int:
        """Return how many problems were regular."""
        pieces, constant, verbatim, legend, _ = draft
        form, count = legend.form, self.count
        native = _core.Stack(count, self.n, pieces, form.layout, np.ravel(constant), verbatim)
        duals = _blank_rows(count, [self.n if p.map is None else p.map.shape[0] for p in pieces])

        def observe(k: int) -> Any:
            return observer(functools.partial(native.objective, k), options, self.first + k)

        sheets: list[Any] = []
        settings, watch = options.native(options.team()), observe if options.callback else None
        with BlasLimit():
            try:
                return native.solve(
                    settings,
                    path,
                    self.starts,
                    watch,
                    report,
                    table.x,
                    table.numbers,
                    duals,
                    sheets,
                )
            finally:
                layout = form.describe(), len(form.blocks)
                table.notes = [(*layout, None, [], "")]
                table.duals = legend.duals_of_each(duals, count)
                for table.records, notes, failures, short_cut in sheets:
                    table.notes = [(*layout, short_cut, ["polish"], "")]
                    table.notes += [
                        (*layout, ran, used, legend.explain(reason, culprits))
                        for ran, used, reason, culprits in notes
                    ]
                    for k in np.flatnonzero(table.numbers[:, CODE] == _INFEASIBLE).tolist():
                        ran, used, *why = notes[int(table.numbers[k, NOTE]) - 1]
                        table.numbers[k, NOTE] = len(table.notes)
                        reason = legend.blame(
                            why[0], why[1], *([y[k] for y in own] for own in (duals, table.duals))
                        )
                        table.notes.append((*layout, ran, used, reason))
                    table.errors = {k: error for k, own in failures if (error := error_of(own))}
                table.by_piece = form.owners, duals

    def _solve_apart(self, load: Callable[[Each], Any], table: Table, options: Options) -> None:
        """Build and solve each irregular problem by itself, as in a list."""
        numbers: list[int] = []

        def plan() -> Iterator[Planned]:
            for k in irregular.tolist():
                try:
                    problem = _member(self.problem, k, load)
                    x0 = self.starts.point(k)
                    planned = prepare(
                        problem, options, np.zeros(self.n) if x0 is None else x0, None
                    )
                except (TypeError, ValueError) as error:
                    table.enter(k, _failure(error.with_traceback(None), table))
                else:
                    numbers.append(k)
                    yield self.first + k, *planned

        irregular = np.flatnonzero(table.numbers[:, CODE] == IRREGULAR)
        slots: Slots = []
        try:
            if irregular.size:
                run_here(plan(), options, slots)
        finally:
            for k, result in zip(numbers, slots, strict=False):
                if result is not None:
                    table.enter(k, result)
