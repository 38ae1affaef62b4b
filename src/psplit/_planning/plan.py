"""Planning: from the user's terms to a C++ problem, and from its duals back to the terms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from psplit import _core
from psplit._inputs.arrays import Vector
from psplit._inputs.labels import order_to_match
from psplit._options import Options
from psplit._planning.blocks import Block, as_sum, lay_out_blocks
from psplit._planning.layout import BlockSpec, lay_out
from psplit._terms.pieces import Piece, Role
from psplit._terms.problem import Problem
from psplit._terms.term import Term

Solvable = Term | Problem | Sequence[Block] | Sequence[Term]


class Form:
    """What problems with the same kinds of term share: the layout, and the words for it."""

    def __init__(
        self,
        terms: Sequence[Term],
        expansions: Sequence[tuple[Piece, ...]],
        blocks: list[BlockSpec],
        unfused: Sequence[int] = (),
    ) -> None:
        self.names = [term._name for term in terms]
        self.owners = [k for k, pieces in enumerate(expansions) for _ in pieces]
        self.layout = _core.Layout(blocks)
        self.unfused = unfused
        self.last_legend: Legend | None = None  # which the next problem can often share
        self.blocks = [(b.prox.members(), b.smooth, b.carrier >= 0 or bool(b.map)) for b in blocks]

    def name(self, pieces: Sequence[int], joiner: str = " and ") -> str:
        owners = sorted({self.owners[i] for i in pieces})
        names = [f"{self.names[k]} (term {k})" for k in owners[:8]]
        return joiner.join(names + [f"{len(owners) - 8} more"] * (len(owners) > 8))

    def describe(self) -> str:
        lines = []
        for index, (backward, forward, mapped) in enumerate(self.blocks):
            steps = [f"forward step on {self.name(forward, ' + ')}"] if forward else []
            if backward:
                steps.append(
                    f"{'fused ' * (len(backward) > 1)}prox of {self.name(backward, ' + ')}"
                )
            lines.append(f"block {index}{', behind a map' * mapped}: {'; '.join(steps) or 'empty'}")
        return "\n".join(lines)


class Legend(NamedTuple):
    """How to read a C++ outcome in the user's terms. It keeps no large matrix alive."""

    form: Form
    n: int
    dual_sizes: tuple[int, ...]
    conversions: tuple[Callable[[Vector], Vector] | None, ...]

    def duals(self, by_piece: list[Vector]) -> list[Vector]:
        duals = [np.zeros(size) for size in self.dual_sizes]
        for owner, convert, y in zip(self.form.owners, self.conversions, by_piece, strict=False):
            duals[owner] += (
                convert(y) if convert and np.isfinite(y).all() else np.nan if convert else y
            )
        return duals


class Plan(NamedTuple):
    native: _core.Problem
    legend: Legend


_forms: dict[tuple[Any, ...], Form] = {}
_MOST_FORMS, _LONGEST_REMEMBERED = 512, 64


def _read(problem: Any) -> tuple[Problem | Term, Sequence[Block] | None]:
    if isinstance(problem, Problem | Term):
        return problem, None
    items = [problem] if isinstance(problem, Block) else problem
    if isinstance(items, list | tuple) and items:
        if all(isinstance(item, Block) for item in items):
            return as_sum(items), items
        if all(isinstance(item, Term | Problem) for item in items):
            return Problem(items), None
    found = type(problem).__name__
    raise TypeError(
        f"the problem must be a sum of terms or a list of Blocks, and this {found} is neither"
    )


def _length(terms: Sequence[Term], start: int | None, start_name: str) -> int:
    """Return the length of the variable, on which every term and the start must agree."""
    n, first, least = start, -1, 0

    def source() -> str:
        return start_name if first < 0 else f"{terms[first]._name} (term {first})"

    for k, term in enumerate(terms):
        size = term._size
        if term._least_size > least:
            least = term._least_size
        if size is None or size == n:
            continue
        if n is not None:
            raise ValueError(
                f"{term._name} (term {k}) needs a variable of length {term._size}, "
                f"but {source()} has length {n}"
            )
        n, first = size, k
    if n and n >= least:
        return n
    if n is None and not least:
        raise ValueError("no term fixes the length of the variable: pass x0")
    if n == 0:
        raise ValueError(f"the variable is empty: {source()} has length 0")
    for k, term in enumerate(terms if n else ()):
        term._check_size(
            n or 0, f"in term {k}, an index is out of range: the length of the variable"
        )
    return least


def _aligned(terms: Sequence[Term]) -> Sequence[Term]:
    """Put terms that carry pandas labels in the order of the first that does."""
    first = next(term._labels for term in terms if term._labels is not None)
    orders = [
        order_to_match(t._labels, first, f"{t._name} (term {k})") for k, t in enumerate(terms)
    ]
    return [
        t if order is None else t._reordered(order) for t, order in zip(terms, orders, strict=True)
    ]


def _expand_terms(terms: Sequence[Term], n: int, options: Options) -> tuple[list[Piece], Form]:
    auto = options.method == "auto"
    fusing = auto and "fusion" not in options.disable
    key: list[Any] = [auto, fusing]
    flat: list[Piece] = []
    expansions = []
    lasting = len(terms) <= _LONGEST_REMEMBERED
    for term in terms:
        expansions.append(pieces := term._expand(n, fusing))
        flat += pieces
        key.append(term._name)
        for _, role, G, _, unfused in pieces:
            key.append(4 * role + 2 * (G is None) + (unfused is None))
            if G is not None and G._picked is not None:
                lasting = False  # whether selections overlap is not in the key
    form = _forms.get(tuple(key)) if lasting else None
    if form is None:
        form = Form(terms, expansions, *lay_out(flat, n, fusing=fusing, by_kind=auto))
        if lasting:
            if len(_forms) >= _MOST_FORMS:
                _forms.clear()
            _forms[tuple(key)] = form
    return flat, form


def _refuse_two_steps(pieces: Sequence[Piece], form: Form) -> None:
    for _, forward, _ in form.blocks:
        for i in forward:
            if pieces[i].role & Role.TWO_STEPS:
                raise ValueError(
                    f"method='ps1f' needs cocoercive operators, and {form.name([i])} is not "
                    "known to be one: use method='auto' or 'ps2f'"
                )


def make_plan(
    problem: Solvable, options: Options, start: int | None = None, start_name: str = "x0"
) -> Plan:
    """Plan a solve. `start` is the length of the starting point, if there is one."""
    total, blocks = _read(problem)
    terms: Sequence[Term]
    terms, constant = total._flatten() if isinstance(total, Problem) else ((total,), 0.0)
    for term in terms:
        if term._labels is not None:
            terms = _aligned(terms)
            break
    n = _length(terms, start, start_name)
    verbatim = blocks is not None and options.method != "auto"
    if blocks is not None and verbatim:
        specs, expansions = lay_out_blocks(blocks, n, options.method)
        pieces, form = [p for own in expansions for p in own], Form(terms, expansions, specs)
    else:
        pieces, form = _expand_terms(terms, n, options)
    for i in form.unfused:
        if unfused := pieces[i].unfused:
            pieces[i] = unfused()
    if options.method == "ps1f":
        _refuse_two_steps(pieces, form)
    sizes, conversions = tuple([t._dual_size(n) for t in terms]), tuple([p.to_dual for p in pieces])
    legend = form.last_legend
    if legend is None or legend[1:] != (n, sizes, conversions):
        legend = Legend(form, n, sizes, conversions)
        form.last_legend = None if any(conversions) else legend
    return Plan(_core.Problem(n, pieces, form.layout, constant, verbatim), legend)
