"""Matrix-free maps. `psplit.linops` exports them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from psplit import _core
from psplit._inputs import arrays
from psplit._inputs.each import aligned, is_vector, kept, width
from psplit._inputs.labels import crossed, index_of, joined, leading, vector_index
from psplit._maps.linear_map import Adjoint, LinearMap, Matrix, Selection, as_map

_HIGHEST_ORDER = 100  # beyond 50, rounding swamps a difference


class Gradient(LinearMap):
    """Forward differences along every axis of a C-ordered array.

    The result has shape `(ndim, *shape)`, flattened, with zeros where a point has no successor.

    Args:
        shape: that of the array.
        channel_axis: an axis that has no differences, and does not count in `ndim`.
    """

    def __init__(self, shape: Any, channel_axis: int | None = None) -> None:
        shape = arrays.shape(shape, "Gradient: shape")
        channels = arrays.channel_axis(channel_axis, "Gradient: channel_axis", shape)
        n, axes = math.prod(shape), len(shape) - (channels is not None)
        native = _core.make_map(
            "gradient", np.array(shape), len(shape) if channels is None else channels
        )
        self._define(native, axes * n, n, shape=shape, channel_axis=channels)


class Diagonal(Matrix):
    """Multiplies each coordinate by its entry of `d`.

    Args:
        d: the diagonal.
    """

    def __init__(self, d: ArrayLike) -> None:
        entries = arrays.vector(d, "Diagonal: d")
        at = np.arange(entries.size + 1)
        super().__init__(scipy.sparse.csr_array((entries, at[:-1], at), shape=(entries.size,) * 2))
        self._arguments = {"d": entries}
        if (labels := vector_index(d)) is not None:
            self._own_labels = labels, labels


class Identity(Selection):
    """Leaves a vector of length `n` as it is; for use in stacks and Kronecker products.

    Args:
        n: the length.
    """

    def __init__(self, n: int) -> None:
        super().__init__(slice(None), n)
        self._arguments = {"n": n}


class Difference(Matrix):
    """`numpy.diff(x.reshape(shape), order, axis).ravel()`.

    Args:
        shape: the length of a vector, or the shape of a C-ordered array.
        axis: the one along which to take differences.
        order: how many times to take them.

    Example:
        >>> import psplit as ps
        >>> print(ps.linops.Difference(4, order=2) @ [0.0, 1.0, 4.0, 9.0])
        [2. 2.]
    """

    def __init__(self, shape: Any, axis: int = -1, order: int = 1) -> None:
        shape, order = (
            arrays.shape(shape, "Difference: shape"),
            arrays.count(order, "Difference: order", least=1),
        )
        if order > _HIGHEST_ORDER:
            raise ValueError(f"Difference: order must be at most {_HIGHEST_ORDER}, not {order}")
        axis = arrays.count(axis, "Difference: axis", least=-len(shape))
        if axis >= len(shape) or order > shape[axis]:
            raise ValueError(
                f"Difference: shape {shape} has no differences of order {order} along axis {axis}"
            )
        axis %= len(shape)
        n, stride = math.prod(shape), math.prod(shape[axis + 1 :])
        stencil = np.ones(1)
        for _ in range(order):
            stencil = np.convolve(stencil, [-1.0, 1.0])
        index = np.int32 if n * (order + 1) < 2**31 else np.int64
        places = np.arange(n, dtype=index).reshape(math.prod(shape[:axis]), shape[axis], stride)
        firsts = places[:, : shape[axis] - order].ravel()
        columns = np.stack([firsts + k * stride for k in range(order + 1)], axis=1).ravel()
        starts = np.arange(0, columns.size + 1, order + 1, dtype=index)
        entries = np.tile(stencil, firsts.size), columns, starts
        super().__init__(scipy.sparse.csr_matrix(entries, shape=(firsts.size, n)))
        self._native = _core.make_map("fixed", self._native)
        self._arguments = {"shape": shape, "axis": axis, "order": order}


class Kronecker(LinearMap):
    """`numpy.kron(A, B)`, never formed: it takes the C-ordered matrix `X` to `A X B'`.

    Args:
        A: a matrix or linear map, which acts on each column of `X`.
        B: one that acts on each row.
    """

    def __init__(self, A: Any, B: Any) -> None:
        A, B = as_map(A, "Kronecker: A"), as_map(B, "Kronecker: B")
        self._own_labels = tuple(
            crossed(index_of(A, k), index_of(B, k), (A.shape[k], B.shape[k])) for k in range(2)
        )
        native = _core.make_map("kronecker", A._native, B._native)
        self._define(native, A.shape[0] * B.shape[0], A.shape[1] * B.shape[1], A=A, B=B)


class _Stack(LinearMap):
    _advances: tuple[bool, bool]  # whether each map starts past the last one's rows, and columns

    def __init__(self, maps: Iterable[Any]) -> None:
        name = type(self).__name__
        parts = [as_map(G, f"{name}: maps[{k}]") for k, G in enumerate(maps)]
        if not parts:
            raise ValueError(f"{name}: maps is empty")
        edges = []
        for axis, advances in enumerate(self._advances):
            indexes = [index_of(G, axis) for G in parts]
            self._own_labels += (wanted := joined(indexes) if advances else leading(indexes),)
            if not advances:
                parts = [
                    aligned(G, wanted, f"{name}: maps[{k}]", axis) for k, G in enumerate(parts)
                ]
            sizes = [G.shape[axis] for G in parts]
            if not advances and len(set(sizes)) > 1:
                raise ValueError(
                    f"{name}: the maps differ in their {('rows', 'columns')[axis]}: {sizes}"
                )
            edges.append(
                [0, *itertools.accumulate(sizes)] if advances else [0] * len(parts) + sizes[:1]
            )
        rows, cols = edges[0].pop(), edges[1].pop()
        tiles = itertools.chain(*zip(*edges, (G._native for G in parts), strict=True))
        self._define(_core.make_map("tiles", rows, cols, *tiles), rows, cols, maps=parts)


class VStack(_Stack):
    """The maps one above another.

    Args:
        maps: matrices or linear maps, with equally many columns.
    """

    _advances = (True, False)


class HStack(_Stack):
    """The maps side by side.

    Args:
        maps: matrices or linear maps, with equally many rows.
    """

    _advances = (False, True)


class BlockDiagonal(_Stack):
    """The maps along a diagonal.

    Args:
        maps: matrices or linear maps.
    """

    _advances = (True, True)


class LowRankPlusDiagonal(LinearMap):
    """`F F' + diag(d)`, never formed. As the `P` of a `Quadratic`, it is a factor model.

    Args:
        F: a matrix or linear map, with a column for each factor.
        d: one number, or one for each row. It must not be negative.
    """

    def __init__(self, F: Any, d: ArrayLike = 0.0) -> None:
        F, what = as_map(F, "LowRankPlusDiagonal: F"), "LowRankPlusDiagonal: d"
        self._own_labels = (labels := leading([index_of(F), vector_index(d)]), labels)
        diagonal = self._checked(d := aligned(d, labels, what), what, least=0)
        n = F.shape[0]
        if is_vector(kept(d, diagonal)) and width(diagonal) != n:
            raise ValueError(
                f"LowRankPlusDiagonal: d has length {width(diagonal)}, but F has {n} rows"
            )
        stored = isinstance(F, Matrix) and not F._varies
        self._exposures = Matrix(F._stored.T, checked=True) if stored else Adjoint(F)
        self._diagonal = diagonal
        native = _core.make_map("low_rank", self._exposures._native, diagonal)
        self._define(native, n, n, F=F, d=kept(d, diagonal))
