"""Affine functions of the variable, kept as products so that large matrices are not copied."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from psplit import linops

Vector: TypeAlias = NDArray[np.float64]
Sparse: TypeAlias = Any  # a CSR array

_MOST_FILLING = 2  # the entries of a joined dense matrix, over those of its dense parts


def picking(columns: Any, n: int, values: Any = None) -> Sparse:
    """Return the matrix with one entry in each row, or none where the column is negative."""
    present = columns >= 0
    entries = np.ones(columns.size) if values is None else values
    starts = np.append(0, np.cumsum(present))
    return scipy.sparse.csr_array((entries[present], columns[present], starts), (columns.size, n))


def as_picks(S: Sparse) -> tuple[Any, Vector] | None:
    """Return the column and the value in each row, if each has one that is not zero."""
    single = S.nnz == S.shape[0] and (np.diff(S.indptr) == 1).all() and S.data.all()
    return (S.indices, S.data) if single else None


def is_in_order(columns: Any, n: int) -> bool:
    return bool(columns.size == n and (columns == np.arange(n)).all())


class Chain(NamedTuple):
    """`left @ core @ right`, where the core is dense or one of psplit's maps."""

    left: Sparse
    core: Any
    right: Sparse

    def multiplied_out(self) -> Any:
        """Return `left @ core`, with no copy if that is the core."""
        picks = as_picks(self.left)
        if picks and is_in_order(picks[0], self.core.shape[0]) and (picks[1] == 1).all():
            return self.core
        return (
            self.left @ self.core
            if isinstance(self.core, np.ndarray)
            else linops.Product(self.left, self.core)
        )


def _behind(G: Any, right: Sparse) -> Any:
    picks = as_picks(right)
    if picks is None or (picks[1] != 1).any():
        return linops.Product(G, right)
    n = right.shape[1]
    return G if is_in_order(picks[0], n) else linops.Product(G, linops.Selection(picks[0], n))


@dataclasses.dataclass(frozen=True, eq=False)
class Affine:
    """`(sparse + the sum of the chains) @ x + offset`, with its entries in C order."""

    offset: Vector
    sparse: Sparse
    chains: tuple[Chain, ...] = ()

    @classmethod
    def constant(cls, value: Vector, n: int) -> Affine:
        return cls(value, scipy.sparse.csr_array((value.size, n)))

    @classmethod
    def joined(cls, parts: Sequence[Affine]) -> Affine:
        """Return them one above another."""
        if len(parts) == 1:
            return parts[0]
        offset, chains, first = np.concatenate([part.offset for part in parts]), [], 0
        for part in parts:
            rows = np.arange(offset.size) - first
            for chain in part.chains:
                placing = picking(np.where(rows < part.size, rows, -1), part.size)
                chains.append(chain._replace(left=placing @ chain.left))
            first += part.size
        return cls(
            offset, scipy.sparse.vstack([part.sparse for part in parts], "csr"), tuple(chains)
        )

    @property
    def size(self) -> int:
        return self.offset.size

    @property
    def n(self) -> int:
        return int(self.sparse.shape[1])

    def __add__(self, other: Affine) -> Affine:
        chains: dict[tuple[int, int], Chain] = {}
        for chain in (*self.chains, *other.chains):
            known = chains.get(key := (id(chain.core), id(chain.right)))
            chains[key] = chain if known is None else chain._replace(left=known.left + chain.left)
        parts = [part.sparse for part in (self, other) if part.sparse.nnz] or [self.sparse]
        return Affine(self.offset + other.offset, sum(parts[1:], parts[0]), tuple(chains.values()))

    def shifted(self, by: Any) -> Affine:
        moved = Affine(self.offset + by, self.sparse, self.chains)
        vars(moved)["_linear"] = self._linear  # its map is the same, and is made once
        return moved

    def scaled(self, factors: Any) -> Affine:
        each = np.broadcast_to(factors, self.size)

        def by_rows(S: Sparse) -> Sparse:
            values = S.data * np.repeat(each, np.diff(S.indptr))
            return scipy.sparse.csr_array((values, S.indices, S.indptr), S.shape)

        chains = tuple(chain._replace(left=by_rows(chain.left)) for chain in self.chains)
        return Affine(
            self.offset * each, by_rows(self.sparse) if self.sparse.nnz else self.sparse, chains
        )

    def behind(self, M: Any) -> Affine:
        """Return `M @ self`, for a matrix or one of psplit's maps."""
        offset = np.asarray(M @ self.offset) if self.offset.any() else np.zeros(M.shape[0])
        if scipy.sparse.issparse(M):
            chains = [chain._replace(left=M @ chain.left) for chain in self.chains]
            return Affine(offset, M @ self.sparse, tuple(c for c in chains if c.left.nnz))
        same = picking(np.arange(M.shape[0]), M.shape[0])
        chains = [Chain(same, M, self.sparse)] * bool(self.sparse.nnz)
        chains += [
            Chain(same, linops.Product(M, chain.multiplied_out()), chain.right)
            for chain in self.chains
        ]
        return Affine(offset, scipy.sparse.csr_array((M.shape[0], self.n)), tuple(chains))

    def adjoint(self, weights: Vector) -> Vector:
        """Return the gradient of `weights @ self`."""
        total: Vector = weights @ self.sparse
        for left, core, right in self.chains:
            total = total + (weights @ left) @ core @ right
        return total

    @functools.cached_property
    def _linear(self) -> dict[str, Any]:
        return {}

    def picks(self) -> tuple[Any, Vector] | None:
        """Return the coordinate and the factor of each entry, if it has only one."""
        return None if self.chains else as_picks(self.sparse)

    def factored(self) -> tuple[Vector, Any]:
        """Return d and G, with the linear part `diag(d) G`, and G as plain as can be."""
        if "factored" not in self._linear:
            d, plain = np.ones(self.size), self
            if picks := self.picks():
                d, plain = picks[1], Affine(self.offset, picking(picks[0], self.n))
            elif (
                len(self.chains) == 1
                and not self.sparse.nnz
                and (picks := as_picks(self.chains[0].left))
            ):
                left = picking(picks[0], self.chains[0].left.shape[1])
                d, plain = (
                    picks[1],
                    Affine(self.offset, self.sparse, (self.chains[0]._replace(left=left),)),
                )
            self._linear["factored"] = d, plain.matrix()
        return self._linear["factored"]  # type: ignore[no-any-return]

    def matrix(self) -> Any:
        """Return the linear part as psplit takes it; None for the identity."""
        if "matrix" not in self._linear:
            self._linear["matrix"] = self._with_chains() if self.chains else self._sparse_alone()
        return self._linear["matrix"]

    def _sparse_alone(self) -> Any:
        picks = self.picks()
        if picks is None or (picks[1] != 1).any():
            return self.sparse
        return None if is_in_order(picks[0], self.n) else linops.Selection(picks[0], self.n)

    def _with_chains(self) -> Any:
        if len(self.chains) == 1 and not self.sparse.nnz:
            chain = self.chains[0]
            if not isinstance(chain.core, np.ndarray) or chain.left.nnz == self.size:
                return _behind(chain.multiplied_out(), chain.right)
        if not all(isinstance(chain.core, np.ndarray) for chain in self.chains):
            maps = [_behind(chain.multiplied_out(), chain.right) for chain in self.chains]
            maps += [self.sparse] * bool(self.sparse.nnz)
            return linops.Product(
                linops.HStack(maps), linops.Selection(np.tile(np.arange(self.n), len(maps)), self.n)
            )
        touched = np.unique(
            np.concatenate([self.sparse.indices, *(c.right.indices for c in self.chains)])
        )
        dense = sum(np.count_nonzero(np.diff(c.left.indptr)) * c.core.shape[1] for c in self.chains)
        if self.size * touched.size > _MOST_FILLING * dense:
            parts = (c.left @ scipy.sparse.csr_array(c.core) @ c.right for c in self.chains)
            return sum(parts, self.sparse)
        return _behind(self._dense_on(touched), picking(touched, self.n))

    def _dense_on(self, columns: Any) -> Vector:
        total: Vector = self.sparse[:, columns].toarray()
        for chain in self.chains:
            part, right = chain.multiplied_out(), chain.right[:, columns]
            picks = as_picks(right)
            if picks and (picks[1] == 1).all() and (np.diff(picks[0]) == 1).all():
                total[:, picks[0][0] : picks[0][-1] + 1] += part
            else:
                total += part @ right
        return total
