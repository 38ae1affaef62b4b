"""Reading `groups`: a label for each column, or lists of columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from psplit import inputs

from ._design import IndexArray


def read_groups(groups: Any, count: int, names: Any) -> list[IndexArray]:
    """Return the columns of each group, in the order that `group_weights` follows."""
    if groups is None:
        return []
    if isinstance(groups, str) or not hasattr(groups, "__iter__"):
        raise TypeError("groups must be one label per column, or lists of columns")
    positions = {name: j for j, name in enumerate(() if names is None else names)}
    by_name = hasattr(groups, "keys") and all(key in positions for key in groups.keys())  # noqa: SIM118
    items = list(groups.values() if isinstance(groups, Mapping) else groups)
    if all(np.iterable(item) and not isinstance(item, str) for item in items):
        return [_columns(item, count, positions) for item in items]
    if len(items) != count:
        raise ValueError(f"groups has {len(items)} labels, but X has {count} columns")
    members: dict[Any, list[int]] = {}
    for j, label in enumerate([groups[name] for name in positions] if by_name else items):
        if label is not None and label == label and label != -1:
            members.setdefault(label, []).append(j)
    return [np.array(members[label]) for label in sorted(members)]


def _columns(group: Any, count: int, positions: dict[str, int]) -> IndexArray:
    for entry in group:
        if isinstance(entry, str) and entry not in positions:
            hint = "X does not have" if positions else "needs X to be a DataFrame"
            raise ValueError(f"groups names the column {entry!r}, which {hint}")
    at = inputs.integers([positions.get(entry, entry) for entry in group], "groups")
    if at.max(initial=0) >= count:
        raise ValueError(f"groups holds {at.max()}, but X has {count} columns")
    return at
