"""The paper's own form of a problem: explicit blocks, with every parameter in the user's hands."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from psplit import _core
from psplit._inputs import arrays
from psplit._inputs.each import aligned
from psplit._inputs.labels import Labels, index_of, leading
from psplit._maps.linear_map import as_map, compose, native_of
from psplit._storage import Stored
from psplit._terms.pieces import Piece, Role
from psplit._terms.problem import Problem
from psplit._terms.term import Term

_GROWTH = 1.1


@dataclasses.dataclass(frozen=True, eq=False)
class Block(Stored):
    """One operator `A + B` behind a linear map `G`. Any of the three may be absent.

    Args:
        prox: the term that takes backward steps, or a sum whose joint prox psplit knows.
        smooth: the term, or sum of terms, that takes forward steps.
        G: the linear map.
        alpha: the averaging weight, in (0, 1]. By default 0.1 with a smooth part, else 1.
        rho: the step, or with backtracking the first trial step. By default 1, except that a
            block with no smooth part follows the backtracked step.
        backtrack: whether to search for the step. By default, if there is a smooth part.
        growth: each first trial is the last step times this, or times the bound of Algorithm 2
            if that is less. With 1, steps never grow.
    """

    prox: Term | Problem | None = None
    smooth: Term | Problem | None = None
    G: Any = None
    alpha: float | None = None
    rho: float | None = None
    backtrack: bool | None = None
    growth: float = _GROWTH

    def __post_init__(self) -> None:
        for name in ("prox", "smooth"):
            if not isinstance(part := getattr(self, name), Term | Problem | None):
                raise TypeError(f"Block: {name} must be a term, not {type(part).__name__}")
        checked = vars(self)
        checked["growth"] = arrays.number(self.growth, "Block: growth", least=1)
        if self.G is not None:
            checked["G"] = as_map(self.G, "Block: G")
        for name in ("alpha", "rho"):
            if checked[name] is not None:
                checked[name] = arrays.positive(checked[name], f"Block: {name}")
        if self.alpha is not None and self.alpha > 1:
            raise ValueError(f"Block: alpha must be in (0, 1], not {self.alpha:g}")
        smooth = self.smooth is not None
        backtrack = smooth if self.backtrack is None else self.backtrack
        checked["backtrack"] = arrays.flag(backtrack, "Block: backtrack")
        if smooth and not self.backtrack and self.rho is None:
            raise ValueError("Block: rho is needed for a fixed step on a smooth part")


def _terms(part: Term | Problem | None) -> tuple[Term, ...]:
    return () if part is None else part.terms if isinstance(part, Problem) else (part,)


def _labels_inside(block: Block) -> Labels:
    terms = (*_terms(block.prox), *_terms(block.smooth))
    return leading([*(term._labels for term in terms), index_of(block.G)])


def aligned_blocks(blocks: Sequence[Block]) -> Sequence[Block]:
    """Put all that has labels in the order of the first that does."""
    insides = [_labels_inside(block) for block in blocks]
    wanted = leading(
        inside if b.G is None else index_of(b.G, 1)
        for b, inside in zip(blocks, insides, strict=True)
    )
    moved = []
    for k, (block, inside) in enumerate(zip(blocks, insides, strict=True)):
        what, inside = f"block {k}", wanted if block.G is None else inside
        changes = {"G": aligned(aligned(block.G, inside, f"{what}: G", 0), wanted, f"{what}: G", 1)}
        for name in ("prox", "smooth"):
            if (part := getattr(block, name)) is not None:
                changes[name] = part._aligned_to(inside, f"{what}: {name}")
        same = all(part is getattr(block, name) for name, part in changes.items())
        moved.append(block if same else dataclasses.replace(block, **changes))
    return moved


def as_sum(blocks: Sequence[Block]) -> Problem:
    """Return the same problem as a sum: for each block its prox terms, then its smooth ones."""
    return Problem(
        part if block.G is None else part @ block.G
        for block in blocks
        for part in (block.prox, block.smooth)
        if part is not None
    )


class _BlockSpec(NamedTuple):
    """One block, as `csrc/problem/problem.hpp` reads it. Pieces are named by their index."""

    prox: _core.Recipe = _core.Recipe()
    smooth: tuple[int, ...] = ()
    carrier: int = -1  # the piece whose map is the block's G
    map: _core.Map | None = None
    inner: tuple[_core.Map | None, ...] = ()
    alpha: float | None = None
    rho: float | None = None
    growth: float = _GROWTH
    backtrack: bool = True


def _prox_recipe(own: list[Piece], first: int, size: int, what: str, direct: bool) -> _core.Recipe:
    if not all(piece.op.has_prox() for piece in own):
        raise ValueError(f"{what}: prox has a term with no prox; pass that term as smooth")
    recipe = _core.joint_prox(own, first, size)
    if recipe is None or (not direct and len(own) > 1 and any(piece.map for piece in own)):
        raise ValueError(f"{what}: the terms of prox have no joint prox; give each its own block")
    return recipe


def lay_out_blocks(
    blocks: Sequence[Block], n: int, method: str
) -> tuple[_core.Layout, list[tuple[Piece, ...]]]:
    """Return the blocks as given, and the pieces of each term of `as_sum(blocks)`."""
    specs: list[_BlockSpec] = []
    expansions: list[tuple[Piece, ...]] = []
    count = 0
    for index, block in enumerate(blocks):
        what, G = f"block {index}", block.G
        if G is not None and G.shape[1] != n:
            raise ValueError(f"{what}: G has {G.shape[1]} columns, but the variable has length {n}")
        size = n if G is None else G.shape[0]
        own = [
            [t._expand(size, False) if size else () for t in _terms(p)]
            for p in (block.prox, block.smooth)
        ]
        backward, forward = ([piece for pieces in part for piece in pieces] for part in own)
        if not all(piece.role & Role.FORWARD for piece in forward):
            raise ValueError(f"{what}: smooth has a term with no gradient; pass that term as prox")
        if (
            forward
            and block.alpha == 1
            and method == "ps1f"
            and not all(p.op.is_linear() for p in forward)
        ):
            raise ValueError(f"{what}: alpha must be below 1 when there is a smooth part")
        carried = len(backward) == 1 and backward[0].map is not None
        if carried and forward:
            raise ValueError(
                f"{what}: prox acts through a linear map, so it needs a block of its own"
            )
        specs.append(
            _BlockSpec(
                prox=_prox_recipe(backward, count, size, what, G is None),
                smooth=tuple(range(count + len(backward), count + len(backward) + len(forward))),
                carrier=count if carried else -1,
                map=native_of(G),
                inner=tuple(native_of(piece.map) for piece in forward) if G else (),
                alpha=block.alpha,
                rho=block.rho,
                growth=block.growth,
                backtrack=bool(block.backtrack),
            )
        )
        count += len(backward) + len(forward)
        expansions += [
            tuple(p._replace(map=compose(p.map, G)) for p in ps) for part in own for ps in part
        ]
    if specs[-1].map or specs[-1].carrier >= 0:
        specs.append(_BlockSpec())
    return _core.Layout(specs), expansions
