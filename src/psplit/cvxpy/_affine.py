"""Affine functions of the variable, kept as products so that large matrices are not copied."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from psplit import linops

from ._sums import Sized, Sums, Vector, cleaned, sized

_MOST_FILLING = 2  # the entries of a joined dense matrix, over those of its dense parts
_SMALL_PRODUCT = 10**6  # multiply-adds
_LARGE_CORE, _LONG_ROW = 30_000, 6  # entries in all and in a row, from which a matrix is not listed


def is_in_order(columns: Any, n: int) -> bool:
    return bool(columns.size == n and (columns == np.arange(n)).all())


def _has_long_rows(M: Any) -> bool:
    return bool(M.size >= max(_LARGE_CORE, _LONG_ROW * M.shape[0]))


def _selection(S: Sums) -> Any:
    """Return the column of each row, if that is all there is to it."""
    return S.picks[0] if S.picks and (S.picks[1] == 1).all() else None


class Chain(NamedTuple):
    """`left @ core @ right`, where the core is dense, large and sparse, or one of psplit's maps."""

    left: Sums
    core: Any
    right: Sums

    @property
    def is_dense(self) -> bool:
        return isinstance(self.core, np.ndarray)

    @property
    def is_stored(self) -> bool:
        return self.is_dense or scipy.sparse.issparse(self.core)

    def as_factors(self) -> Any:
        """Return it as a map that has the core itself, for presolve to recognise."""
        rows, inner = _selection(self.left), _behind(self.core, self.right)
        is_whole = rows is not None and is_in_order(rows, self.core.shape[0])
        return inner if is_whole else linops.Product(self.left.matrix, inner)

    def multiplied_out(self) -> Any:
        """Return `left @ core`, with no copy if that is the core."""
        rows = _selection(self.left)
        if rows is not None and is_in_order(rows, self.core.shape[0]):
            return self.core
        if not self.is_stored:
            return linops.Product(self.left.matrix, self.core)
        product = self.left.matrix @ self.core
        if self.left.picks:
            return product
        if not self.is_dense:
            return Sums.of(self.core).behind(self.left).matrix
        return cleaned(product, self.left.sizes @ abs(self.core))


def _placed(G: Any, right: Sums) -> Any:
    """Return a sparse matrix times one that has an entry in each row."""
    assert right.picks
    columns, factors = right.picks
    if is_in_order(columns, right.shape[1]) and (factors == 1).all():
        return G
    G = G.tocsr()
    entries = G.data * factors[G.indices], columns[G.indices], G.indptr
    return scipy.sparse.csr_array(entries, (G.shape[0], right.shape[1]))


def _behind(G: Any, right: Sums) -> Any:
    columns, n = _selection(right), right.shape[1]
    if columns is None:
        return linops.Product(G, right.matrix)
    return G if is_in_order(columns, n) else linops.Product(G, linops.Selection(columns, n))


@dataclasses.dataclass(eq=False)
class Affine:
    """`(sparse + the sum of the chains) @ x + offset`, with its entries in C order."""

    level: Sized  # the offset
    sparse: Sums
    chains: tuple[Chain, ...] = ()

    @classmethod
    def constant(cls, value: Vector, n: int) -> Affine:
        return cls(sized(value), Sums.empty(value.size, n))

    @classmethod
    def picking(cls, columns: Any, n: int) -> Affine:
        return cls(np.zeros((2, columns.size)), Sums.picking(columns, n))

    @classmethod
    def joined(cls, parts: Sequence[Affine]) -> Affine:
        """Return them one above another."""
        if len(parts) == 1:
            return parts[0]
        level = np.concatenate([part.level for part in parts], 1)
        chains, first, size = [], 0, level.shape[1]
        for part in parts:
            chains += [c._replace(left=c.left.placed(first, size)) for c in part.chains]
            first += part.size
        return cls(level, Sums.stacked([part.sparse for part in parts]), _merged(chains))

    @classmethod
    def total(cls, parts: Sequence[Affine]) -> Affine:
        if len(parts) == 1:
            return parts[0]
        return cls(
            sum((part.level for part in parts[1:]), parts[0].level),
            Sums.total([part.sparse for part in parts]),
            _merged([chain for part in parts for chain in part.chains]),
        )

    @property
    def size(self) -> int:
        return self.sparse.shape[0]

    @property
    def n(self) -> int:
        return self.sparse.shape[1]

    @functools.cached_property
    def offset(self) -> Vector:
        return cleaned(*self.level)  # type: ignore[no-any-return]

    def __add__(self, other: Affine) -> Affine:
        return Affine.total([self, other])

    def with_level(self, level: Sized) -> Affine:
        moved = Affine(level, self.sparse, self.chains)
        vars(moved)["_linear"] = self._linear  # its map is the same, and is made once
        return moved

    def has_map_of(self, other: Affine) -> bool:
        return self.sparse is other.sparse and self.chains is other.chains

    def listed(self) -> Sums:
        """Return the entries of the linear part, whose chains must be stored."""
        parts = [right.behind(Sums.of(core).behind(left)) for left, core, right in self.chains]
        return Sums.total([self.sparse, *parts])

    def shifted(self, by: Any) -> Affine:
        return self.with_level(self.level + sized(by))

    def scaled(self, factors: Any) -> Affine:
        both = sized(factors)
        chains = tuple(chain._replace(left=chain.left.scaled(both)) for chain in self.chains)
        return Affine(self.level * both, self.sparse.scaled(both), chains)

    def rearranged(self, rows: Any) -> Affine:
        """Return these entries, and zero for a negative row."""
        rows = np.ravel(rows)
        if is_in_order(rows, self.size):
            return self
        level = self.level[:, rows]
        if (absent := rows < 0).any():
            level[:, absent] = 0
            rows = np.where(absent, self.size, rows)
        chains = [chain._replace(left=chain.left.picked(rows)) for chain in self.chains]
        return Affine(level, self.sparse.picked(rows), tuple(c for c in chains if c.left.count))

    def behind(self, M: Any) -> Affine:
        """Return `M @ self`, for a matrix or one of psplit's maps."""
        if scipy.sparse.issparse(M) and not (
            _has_long_rows(M) and self.sparse.one_each and not self.chains
        ):
            M = Sums.of(M)
        if isinstance(M, Sums):
            chains = [chain._replace(left=chain.left.behind(M)) for chain in self.chains]
            kept = tuple(chain for chain in chains if chain.left.count)
            return Affine(M.times(self.level), self.sparse.behind(M), kept)
        level = np.zeros((2, M.shape[0]))
        if self.offset.any():
            level = sized(M @ self.offset)
            level[1] = (
                abs(M) @ self.level[1]
                if isinstance(M, np.ndarray) or scipy.sparse.issparse(M)
                else level[1]
            )
        same = Sums.picking(np.arange(M.shape[0]), M.shape[0])
        chains = [Chain(same, M, self.sparse)] * bool(self.sparse.count)
        chains += [Chain(same, _product(M, chain), chain.right) for chain in self.chains]
        return Affine(level, Sums.empty(M.shape[0], self.n), tuple(chains))

    def combined(self, weights: Vector) -> Sums:
        """Return the gradient of `weights @ self`, as one row."""
        row = Sums(np.zeros(self.size, int), np.arange(self.size), sized(weights), (1, self.size))
        parts = [self.sparse.behind(row)]
        for chain in self.chains:
            inner = chain.left.transposed().times(row.data)
            data = sized(cleaned(*inner) @ chain.core)
            data[1] = inner[1] @ abs(chain.core) if chain.is_stored else data[1]
            width = data.shape[1]
            parts.append(
                chain.right.behind(Sums(np.zeros(width, int), np.arange(width), data, (1, width)))
            )
        return Sums.total(parts)

    def adjoint(self, weights: Vector) -> Vector:
        """Return the gradient of `weights @ self`."""
        return dense_row(self.combined(weights))

    @functools.cached_property
    def _linear(self) -> dict[str, Any]:
        return {}

    def picks(self) -> tuple[Any, Vector] | None:
        """Return the coordinate and the factor of each entry, if it has only one."""
        return None if self.chains else self.sparse.picks

    def factored(self) -> tuple[Vector, Any]:
        """Return d and G, with the linear part `diag(d) G`, and G as plain as can be."""
        if "factored" not in self._linear:
            d, plain = np.ones(self.size), self
            if picks := self.picks():
                d, plain = picks[1], Affine.picking(picks[0], self.n)
            elif self._is_one_chain() and (picks := self.chains[0].left.picks):
                left = Sums.picking(picks[0], self.chains[0].left.shape[1])
                chain = self.chains[0]._replace(left=left)
                d, plain = picks[1], Affine(self.level, self.sparse, (chain,))
            self._linear["factored"] = d, plain.matrix()
        return self._linear["factored"]  # type: ignore[no-any-return]

    def matrix(self) -> Any:
        """Return the linear part as psplit takes it; None for the identity."""
        if "matrix" not in self._linear:
            self._linear["matrix"] = self._with_chains() if self.chains else self._sparse_alone()
        return self._linear["matrix"]

    def _is_one_chain(self) -> bool:
        return len(self.chains) == 1 and not self.sparse.count

    def _sparse_alone(self) -> Any:
        if (columns := _selection(self.sparse)) is None:
            return self.sparse.matrix
        return None if is_in_order(columns, self.n) else linops.Selection(columns, self.n)

    def _with_chains(self) -> Any:
        chain = self.chains[0]
        if self._is_one_chain() and (
            not chain.is_stored or (chain.left.picks and chain.right.picks)
        ):
            G = chain.multiplied_out()
            return (_placed if scipy.sparse.issparse(G) else _behind)(G, chain.right)
        if self._has_slacks():
            return self._added([chain.as_factors()])
        if not all(chain.is_stored for chain in self.chains):
            return self._added([_behind(own.multiplied_out(), own.right) for own in self.chains])
        if not all(chain.is_dense for chain in self.chains):
            return self.listed().matrix
        columns = [np.unique(S.columns) for S in (self.sparse, *(c.right for c in self.chains))]
        touched = np.unique(np.concatenate(columns))
        dense = sum(np.unique(c.left.rows).size * c.core.shape[1] for c in self.chains)
        if self.size * touched.size <= _MOST_FILLING * dense:
            adds = touched.size < sum(map(len, columns))
            return _behind(self._dense_on(touched, adds), Sums.picking(touched, self.n))
        if self._is_one_chain() and chain.left.picks:
            return _behind(chain.multiplied_out(), chain.right)
        return self.listed().matrix

    def _has_slacks(self) -> bool:
        """Whether it is one large matrix, and about a variable more for each row."""
        left, core, right = self.chains[0]
        return bool(
            len(self.chains) == 1
            and self.chains[0].is_stored
            and _has_long_rows(core)
            and left.picks
            and _selection(right) is not None
            and self.sparse.count
            <= _LONG_ROW * self.size
            <= 2 * _LONG_ROW * np.count_nonzero(np.bincount(self.sparse.columns))
        )

    def _added(self, maps: list[Any]) -> Any:
        maps += [self.sparse.matrix] * bool(self.sparse.count)
        copies = linops.Selection(np.tile(np.arange(self.n), len(maps)), self.n)
        return linops.Product(linops.HStack(maps), copies)

    def _dense_on(self, columns: Any, adds: bool) -> Vector:
        """`adds` says whether two parts meet in a column."""
        total: Vector = self.sparse.matrix[:, columns].toarray()
        for chain in self.chains:
            part, own = chain.multiplied_out(), _selection(chain.right)
            places = None if own is None else np.searchsorted(columns, own)
            if places is not None and (np.diff(places) == 1).all():
                total[:, places[0] : places[-1] + 1] += part
            else:
                total += part @ chain.right.matrix[:, columns]
                adds = True
        if not adds:
            return total
        sizes = self.sparse.sizes[:, columns].toarray()
        for left, core, right in self.chains:
            sizes += left.sizes @ abs(core) @ right.sizes[:, columns]
        return cleaned(total, sizes)  # type: ignore[no-any-return]


def dense_row(row: Sums) -> Vector:
    return row.dense().ravel()


def _merged(chains: Sequence[Chain]) -> tuple[Chain, ...]:
    """Add up the chains that differ only on the left."""
    groups: dict[tuple[int, int], list[Chain]] = {}
    for chain in chains:
        groups.setdefault((id(chain.core), id(chain.right)), []).append(chain)
    return tuple(
        own[0]._replace(left=Sums.total([chain.left for chain in own])) for own in groups.values()
    )


def _product(M: Any, chain: Chain) -> Any:
    """Return `M @ left @ core`, multiplied out if that is small."""
    inner = chain.multiplied_out()
    dense = isinstance(M, np.ndarray) and chain.is_dense
    if dense and M.size * inner.shape[1] <= _SMALL_PRODUCT:
        return cleaned(M @ inner, abs(M) @ abs(inner))
    return linops.Product(M, inner)
