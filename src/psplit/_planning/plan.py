"""From the user's terms to a C++ problem, with the layout cached by the problem's form."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from typing import Any, NamedTuple

from psplit import _core
from psplit._inputs.labels import Labels, leading
from psplit._options import Options
from psplit._planning.blocks import Block, aligned_blocks, as_sum, lay_out_blocks
from psplit._planning.captions import captions_of
from psplit._planning.legend import Form, Legend
from psplit._planning.merging import MANY, merge
from psplit._planning.variable import length_of_variable
from psplit._terms.pieces import Piece, Role
from psplit._terms.problem import Problem
from psplit._terms.term import Term

Solvable = Term | Problem | Sequence[Block] | Sequence[Term]


class Plan(NamedTuple):
    native: _core.Problem
    legend: Legend
    labels: Labels


_forms: dict[tuple[Any, ...], Form] = {}
_MOST_FORMS, _LONGEST_REMEMBERED = 512, 64


def read_problem(problem: Any) -> tuple[Problem | Term, Sequence[Block] | None]:
    if isinstance(problem, Problem | Term):
        return problem, None
    items = [problem] if isinstance(problem, Block) else problem
    if isinstance(items, list | tuple) and items:
        if all(isinstance(item, Block) for item in items):
            items = aligned_blocks(items)
            return as_sum(items), items
        if all(isinstance(item, Term | Problem) for item in items):
            return Problem(items), None
    found = type(problem).__name__
    raise TypeError(
        f"the problem must be a sum of terms or a list of Blocks, and this {found} is neither"
    )


def _merge_terms(terms: Sequence[Term], n: int) -> tuple[list[Piece], Form] | None:
    """Plan with merged terms, if there are any. Their form holds data, so it is not remembered."""
    expansions, merged, merges = merge(terms, n)
    if not merges:
        return None
    flat = [piece for pieces in expansions for piece in pieces] + merged
    return flat, Form(terms, expansions, *_core.lay_out(flat, n, True, True, False), merges)


def _expand_terms(terms: Sequence[Term], n: int, options: Options) -> tuple[list[Piece], Form]:
    auto = options.method == "auto"
    fusing = auto and "fusion" not in options.disable
    if fusing and len(terms) >= MANY and (found := _merge_terms(terms, n)):
        return found
    key: list[Any] = [auto, fusing, options.selects()]
    flat: list[Piece] = []
    expansions = []
    lasting = len(terms) <= _LONGEST_REMEMBERED
    for term in terms:
        expansions.append(pieces := term._expand(n, fusing))
        flat += pieces
        key.append(term._name)
        for _, role, G, _, unfused, _ in pieces:
            key.append(4 * role + 2 * (G is None) + (unfused is None))
            if G is not None and G._picked is not None:
                lasting = False  # whether selections overlap is not in the key
    # A few terms, such as a SeparableSum, can also make many pieces.
    if fusing and len(terms) < MANY <= len(flat) and (found := _merge_terms(terms, n)):
        return found
    form = _forms.get(tuple(key)) if lasting else None
    if form is None:
        form = Form(terms, expansions, *_core.lay_out(flat, n, fusing, auto, options.selects()))
        if lasting:
            if len(_forms) >= _MOST_FORMS:
                _forms.clear()
            _forms[tuple(key)] = form
    return flat, form


class Memory:
    """The last plan, which serves again while the terms that are new keep their form."""

    def __init__(self) -> None:
        self._last: tuple[Any, Sequence[Term], list[Piece], Form] | None = None

    def expand(self, terms: Sequence[Term], n: int, options: Options) -> tuple[list[Piece], Form]:
        key = (
            n,
            len(terms),
            options.method == "auto",
            "fusion" in options.disable,
            options.selects(),
        )
        last, found = self._last, None
        if last and last[0] == key:
            found = self._renewed(terms, *last[1:], n, key[2] and not key[3])
        pieces, form = found or _expand_terms(terms, n, options)
        self._last = key, terms, pieces, form
        return list(pieces), form

    @staticmethod
    def _renewed(
        terms: Sequence[Term],
        before: Sequence[Term],
        pieces: list[Piece],
        form: Form,
        n: int,
        fusing: bool,
    ) -> tuple[list[Piece], Form] | None:
        pieces = list(pieces)
        for k in (k for k, term in enumerate(terms) if term is not before[k]):
            own, first = terms[k]._expand(n, fusing), bisect.bisect_left(form.owners, k)
            old = pieces[first : bisect.bisect_right(form.owners, k)]
            if terms[k]._name != form.names[k] or [*map(_outline, own)] != [*map(_outline, old)]:
                return None
            if any(k in merged.owners for merged in form.merges.values()):
                return None
            pieces[first : first + len(own)] = own
        return pieces, form


def _outline(piece: Piece) -> tuple[Any, ...]:
    """Return all that a layout depends on."""
    picked = None if piece.map is None else piece.map._picked
    return piece.role, piece.map is None, piece.unfused is None, picked is None or picked.tobytes()


def _refuse_two_steps(pieces: Sequence[Piece], form: Form) -> None:
    for _, forward, _ in form.blocks:
        for i in forward:
            if pieces[i].role & Role.TWO_STEPS:
                raise ValueError(
                    f"method='ps1f' needs cocoercive operators, and {form.name([i])} is not "
                    "known to be one: use method='auto' or 'ps2f'"
                )


class Draft(NamedTuple):
    """A plan before it crosses into C++."""

    pieces: list[Piece]
    constant: Any
    verbatim: bool
    legend: Legend
    labels: Labels


def make_plan(
    problem: Solvable,
    options: Options,
    start: int | None = None,
    start_name: str = "x0",
    memory: Memory | None = None,
) -> Plan:
    """Plan a solve. `start` is the length of the starting point, if there is one."""
    total, blocks = read_problem(problem)
    total._refuse_stack()
    pieces, constant, verbatim, legend, labels = make_draft(
        total, blocks, options, start, start_name, memory
    )
    return Plan(
        _core.Problem(legend.n, pieces, legend.form.layout, constant, verbatim), legend, labels
    )


def make_draft(
    total: Problem | Term,
    blocks: Sequence[Block] | None,
    options: Options,
    start: int | None,
    start_name: str = "x0",
    memory: Memory | None = None,
) -> Draft:
    terms: Sequence[Term]
    terms, constant = total._flatten() if isinstance(total, Problem) else ((total,), 0.0)
    labels = None
    for term in terms:
        if term._labels is not None:
            labels = leading(term._labels for term in terms)
            terms = Problem(terms)._aligned_to(labels).terms
            break
    n = length_of_variable(terms, start, start_name)
    verbatim = blocks is not None and options.method != "auto"
    if blocks is not None and verbatim:
        layout, expansions = lay_out_blocks(blocks, n, options.method)
        pieces, form = [p for own in expansions for p in own], Form(terms, expansions, layout)
    else:
        pieces, form = (memory.expand if memory else _expand_terms)(terms, n, options)
    for i in form.unfused:
        if unfused := pieces[i].unfused:
            pieces[i] = unfused()
    if options.method == "ps1f":
        _refuse_two_steps(pieces, form)
    sizes, conversions = tuple([t._dual_size(n) for t in terms]), tuple([p.to_dual for p in pieces])
    legend, captions = form.last_legend, captions_of(terms, labels)
    if legend is None or legend[1:] != (n, sizes, conversions, captions):
        legend = Legend(form, n, sizes, conversions, captions)
        form.last_legend = None if form.merges or any(conversions) or captions else legend
    return Draft(pieces, constant, verbatim, legend, labels)
