"""Finding the terms whose rows can stay where they are, and cutting them into shards."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from psplit._inputs.deferred import by_rows, from_chunk
from psplit._maps.linear_map import DaskRows, LinearMap
from psplit._planning.legend import MOST_NAMED, listed_rows
from psplit._terms.term import Composed, Scaled, Term

# With fewer rows for each column, a shard's Gram matrix would be a large share of its data. So
# chunks are joined up to that height, or to this many entries.
_ROWS_PER_COLUMN, _MOST_JOINED = 32, 1 << 20


class _Hole(NamedTuple):
    """Stands for an argument that has an entry for each row."""

    place: int


class Template(NamedTuple):
    """A term without its rows' data, which is small enough to travel with every call."""

    kind: type[Term]
    arguments: dict[str, Any]

    def filled(self, vectors: Sequence[Any]) -> Term:
        def value(given: Any) -> Any:
            if isinstance(given, Template):
                return given.filled(vectors)
            return vectors[given.place] if isinstance(given, _Hole) else given

        return self.kind(**{name: value(given) for name, given in self.arguments.items()})


def _template(term: Term, rows: int, vectors: list[tuple[str, Any]]) -> Template:
    """Move the arguments with an entry for each row to `vectors`, with their names."""
    arguments = dict(term._arguments)
    for name, given in arguments.items():
        if isinstance(given, Term):
            arguments[name] = _template(given, rows, vectors)
        elif np.shape(given)[:1] == (rows,):
            arguments[name] = _Hole(len(vectors))
            vectors.append((name, given))
    return Template(type(term), arguments)


class Place(NamedTuple):
    """Which rows of which term a shard is."""

    term: int
    name: str
    first: int
    height: int
    template: Template
    arguments: tuple[str, ...]  # the names of its vectors

    def term_of(self, vectors: Sequence[Any]) -> Term:
        try:
            return self.template.filled(vectors)
        except ValueError as error:
            for name, vector in zip(self.arguments, vectors, strict=True):
                self.refuse(np.isnan(vector), f"{name} must be finite, but holds NaN")
            last = self.first + self.height - 1
            raise ValueError(f"{error} (term {self.term}, rows {self.first} to {last})") from None

    def refuse(self, faults: Any, message: str) -> None:
        """Raise an error that names the rows with a fault, if there are any."""
        rows = self.first + np.flatnonzero(faults)
        if rows.size:
            named = listed_rows(rows[:MOST_NAMED], rows.size)
            raise ValueError(f"{self.name} (term {self.term}): {message} in {named}") from None


def _product(inner: Any, chunk: Any) -> Any:
    return from_chunk(chunk) @ inner


def _as_matrix(G: LinearMap) -> Any:
    if G._picked is None:
        return G.toarray()
    count = G.shape[0]
    return scipy.sparse.csr_array((np.ones(count), G._picked, np.arange(count + 1)), G.shape)


def stacked(matrices: Sequence[Any]) -> Any:
    matrices = [from_chunk(matrix) for matrix in matrices]
    is_sparse = any(map(scipy.sparse.issparse, matrices))
    return scipy.sparse.vstack(matrices, "csr") if is_sparse else np.vstack(matrices)


def _grouped(heights: Sequence[int], columns: int) -> list[list[int]]:
    """Return the chunks of each shard: one, unless it is short. Empty ones are left out."""
    least, height = min(_ROWS_PER_COLUMN * columns, _MOST_JOINED / columns), math.inf
    groups: list[list[int]] = []
    for k in np.flatnonzero(heights).tolist():
        if height >= least:
            groups.append([])
            height = 0
        groups[-1].append(k)
        height += heights[k]
    return groups


class TallTerm(NamedTuple):
    """`term @ matrix`, where the term is separable and the matrix a Dask array cut by rows."""

    term: Term
    matrix: Any
    number: int = 0  # in the problem, as is its name
    name: str = ""

    def shards(self) -> Iterator[tuple[Place, Any, list[Any]]]:
        """Yield each shard's place, and its chunk of the matrix and of each vector."""
        import dask

        chunks, given = self.matrix.to_delayed().ravel(), self.matrix.chunks[0]
        groups = _grouped(given, self.matrix.shape[1])
        heights = tuple(sum(given[k] for k in group) for group in groups)
        edges = list(itertools.accumulate(heights, initial=0))
        joined = dask.delayed(stacked, pure=True)
        matrices = [
            joined([chunks[k] for k in own]) if own[1:] else chunks[own[0]] for own in groups
        ]
        vectors: list[tuple[str, Any]] = []
        template = _template(self.term, edges[-1], vectors)
        columns = [
            own.rechunk((heights,)).to_delayed()
            if hasattr(own, "dask")
            else [own[first:end] for first, end in itertools.pairwise(edges)]
            for _, own in vectors
        ]
        names = tuple(name for name, _ in vectors)
        for first, height, matrix, *parts in zip(edges, heights, matrices, *columns, strict=False):
            yield Place(self.number, self.name, first, height, template, names), matrix, parts


def is_tall(term: Term) -> bool:
    """Return whether it is a separable term behind a Dask array, perhaps scaled or mapped again."""
    while isinstance(term, Scaled | Composed):
        if isinstance(term, Composed) and isinstance(term.G, DaskRows):
            return bool(term.term._separable)
        term = term.term
    return False


def as_tall(term: Term) -> TallTerm:
    if isinstance(term, Composed) and isinstance(term.G, DaskRows):
        return TallTerm(term.term, by_rows(term.G.array))
    tall = as_tall(term.term)
    if isinstance(term, Scaled):
        return TallTerm(Scaled(term.factor, tall.term), tall.matrix)
    product = functools.partial(_product, _as_matrix(term.G))
    chunks = (tall.matrix.chunks[0], (term.G.shape[1],))
    return TallTerm(
        tall.term, tall.matrix.map_blocks(product, chunks=chunks, meta=np.zeros((0, 0)))
    )
