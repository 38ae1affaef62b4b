"""Matching pandas objects by label, without importing pandas."""

from __future__ import annotations

import sys
from typing import Any, TypeAlias

from psplit._inputs.arrays import IndexArray

Labels: TypeAlias = Any  # a pandas Index, or None


def labels_of(value: Any, axis: int = 0) -> Labels:
    """Return the pandas labels along an axis, or None. The default 0, 1, 2, ... is no label."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return None
    if not isinstance(value, pandas.Series | pandas.DataFrame):
        own = getattr(value, "_own_labels", ())
        return own[axis] if axis < len(own) else None
    labels = value.axes[axis]
    counts = isinstance(labels, pandas.RangeIndex) and labels.start == 0 and labels.step == 1
    return None if counts else labels


def order_to_match(labels: Labels, wanted: Labels, what: str) -> IndexArray | None:
    """Return the positions in `labels` of each wanted label, or None if nothing need move."""
    if labels is None or wanted is None or labels is wanted or labels.equals(wanted):
        return None
    for odd, fault in (
        (wanted.difference(labels, sort=False), "is missing the label"),
        (labels.difference(wanted, sort=False), "has the unknown label"),
        (labels[labels.duplicated()].append(wanted[wanted.duplicated()]), "repeats the label"),
    ):
        if len(odd):
            more = f" (and {len(odd) - 1} more)" if len(odd) > 1 else ""
            raise ValueError(f"{what} {fault} {odd[0]!r}{more}")
    order: IndexArray = labels.get_indexer(wanted)
    return order
