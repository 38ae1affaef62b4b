"""Matching pandas objects by label, without importing pandas. Every argument goes through here."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from psplit._inputs.arrays import IndexArray

Labels: TypeAlias = Any  # a pandas Index, or None


def index_of(value: Any, axis: int = 0) -> Labels:
    """Return the pandas index along an axis, or None. Maps and an `Each` keep their source's.

    Args:
        value: any argument.
        axis: 0 for its rows, or 1 for its columns.
    """
    pandas = sys.modules.get("pandas")
    if pandas is None or type(value) is np.ndarray:
        return None
    is_pandas = isinstance(value, pandas.Series | pandas.DataFrame)
    axes = value.axes if is_pandas else getattr(value, "_own_labels", ())
    return axes[axis] if axis < len(axes) else None


def vector_index(value: Any) -> Labels:
    """Return the index of a vector, which may be a frame of one row.

    Args:
        value: any argument.
    """
    is_row = hasattr(value, "columns") and value.shape[0] == 1 != value.shape[1]
    return index_of(value, int(is_row))


def is_default(index: Labels) -> bool:
    return type(index).__name__ == "RangeIndex" and index.start == 0 and index.step == 1


def labels_of(value: Any, axis: int = 0) -> Labels:
    """Return the pandas labels along an axis, or None. The default 0, 1, 2, ... is no label.

    Args:
        value: any argument.
        axis: 0 for its rows, or 1 for its columns.
    """
    index = index_of(value, axis)
    return None if is_default(index) else index


def _counts(index: Labels) -> bool:
    """Return whether it holds 0, 1, 2, ... in any order."""
    if getattr(index.dtype, "kind", "O") not in "iu" or index.nlevels > 1 or index.hasnans:
        return False
    return not len(index) or bool(
        index.min() == 0 and index.max() == len(index) - 1 and index.is_unique
    )


def _go_by_position(first: Labels, second: Labels) -> bool:
    if is_default(first) or is_default(second):
        return len(first) != len(second) or not (_counts(first) and _counts(second))
    return False


def order_to_match(labels: Labels, wanted: Labels, what: str) -> IndexArray | None:
    """Return the positions in `labels` of each wanted label, or None if nothing need move.

    The default index counts as labels only beside the same numbers in another order.

    Args:
        labels: the pandas index that an argument has, or None.
        wanted: the index that it is to follow, or None.
        what: the argument's name in an error.
    """
    if labels is None or wanted is None or labels is wanted or labels.equals(wanted):
        return None
    if _go_by_position(labels, wanted):
        return None
    faults = []
    for odd, fault in (
        (wanted[~_among(wanted, labels)], "is missing the label"),
        (labels[~_among(labels, wanted)], "has the unknown label"),
        (labels[labels.duplicated()], "repeats the label"),
        (wanted[wanted.duplicated()], "is matched with an index that repeats the label"),
    ):
        if len(odd):
            more = f" (and {len(odd) - 1} more)" if len(odd) > 1 else ""
            faults.append(f"{fault} {odd[:1].tolist()[0]!r}{more}")
    if faults:
        raise ValueError(f"{what} {', and '.join(faults)}")
    order: IndexArray = labels.get_indexer(wanted)
    return order


def _among(labels: Labels, others: Labels) -> Any:
    return np.asarray(labels.to_flat_index().isin(others.to_flat_index()))


def name_the_same(first: Labels, second: Labels) -> bool:
    """Return whether two indexes are of one thing: they share a label, or if they count, all."""
    if first is None or second is None:
        return False
    shared = _among(first, second)
    return bool(shared.all() if _counts(first) or _counts(second) else shared.any())


def leading(indexes: Iterable[Labels]) -> Labels:
    """Return the index that the others are to follow: the first, unless it goes by position.

    Args:
        indexes: pandas indexes, of which any may be None.
    """
    first = None
    for index in indexes:
        if first is None or (
            index is not None and is_default(first) and not is_default(index) and not _counts(index)
        ):
            first = index
    return first


def joined(indexes: Sequence[Labels]) -> Labels:
    """Return them end to end, if all are labels."""
    if any(index is None or is_default(index) for index in indexes):
        return None
    return indexes[0].append(list(indexes[1:]))


def crossed(outer: Labels, inner: Labels, sizes: tuple[int, int]) -> Labels:
    """Return the index of a C-ordered matrix with these along its axes."""
    if outer is None and inner is None:
        return None
    pandas = sys.modules["pandas"]
    axes = [
        pandas.RangeIndex(size) if own is None else own
        for own, size in zip((outer, inner), sizes, strict=True)
    ]
    if all(map(is_default, axes)):
        return pandas.RangeIndex(sizes[0] * sizes[1])
    if all(map(_counts, axes)):
        return pandas.Index(
            np.add.outer(sizes[1] * np.asarray(axes[0]), np.asarray(axes[1])).ravel()
        )
    return pandas.MultiIndex.from_product([axis.to_flat_index() for axis in axes])
