"""Reading `groups`: a label for each column, or lists of columns."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from psplit import inputs

from ._design import IndexArray


def read_groups(groups: Any, count: int, names: Any, index: Any) -> dict[Any, IndexArray]:
    """Return the columns of each group by its name, in the order that `group_weights` follows.

    `names` are those of the columns if they are text, and `index` is their index of any kind.
    """
    if groups is None:
        return {}
    if isinstance(groups, str) or not hasattr(groups, "__iter__"):
        raise TypeError("groups must be one label per column, or lists of columns")
    positions = {name: j for j, name in enumerate(() if names is None else names)}
    keyed = dict(groups.items()) if isinstance(groups, Mapping) else dict(enumerate(groups))
    if all(np.iterable(item) and not isinstance(item, str) for item in keyed.values()):
        keys = groups.index if hasattr(groups, "iloc") else keyed
        return {
            key: _columns(item, count, positions, index)
            for key, item in zip(keys, keyed.values(), strict=True)
        }
    labels = _in_column_order(groups, count, names if index is None else index)
    if len(labels) != count:
        raise ValueError(f"groups has {len(labels)} labels, but X has {count} columns")
    members: dict[Any, list[int]] = {}
    for j, label in enumerate(labels):
        if not _is_missing(label) and label != -1:
            members.setdefault(label, []).append(j)
    try:
        return {label: np.array(members[label]) for label in sorted(members)}
    except TypeError:
        raise TypeError("groups must have labels of one kind, which can be sorted") from None


def _is_missing(label: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return label is None or bool(pandas.isna(label) if pandas else label != label)


def _check_keys(given: Mapping[Any, Any], wanted: list[Any], what: str) -> None:
    known = set(wanted)
    faults = [f"is missing the label {name!r}" for name in wanted if name not in given][:1]
    faults += [f"has the unknown label {name!r}" for name in given if name not in known][:1]
    if faults:
        raise ValueError(f"{what} {', and '.join(faults)}")


def _in_column_order(groups: Any, count: int, names: Any) -> list[Any]:
    if isinstance(groups, Mapping):
        are_text = names is not None and all(isinstance(key, str) for key in (*names, *groups))
        if not are_text and (names is None or not any(name in groups for name in names)):
            by_position = set(groups) == set(range(count))
            return [groups[j] for j in range(count)] if by_position else list(groups.values())
        _check_keys(groups, list(names), "groups")
        return [groups[name] for name in names]
    if hasattr(groups, "iloc"):
        pandas = sys.modules["pandas"]
        columns = (
            pandas.RangeIndex(count)
            if names is None
            else names
            if hasattr(names, "nlevels")
            else pandas.Index(names)
        )
        groups = inputs.aligned(groups, columns, "groups")
    return list(groups)


def _columns(group: Any, count: int, positions: dict[str, int], index: Any) -> IndexArray:
    entries = list(group)
    if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
        marks = _in_column_order(group, count, list(positions) or index)
        if len(marks) != count:
            raise ValueError(f"groups has a mask of length {len(marks)}, but X has {count} columns")
        return np.flatnonzero(marks)
    if isinstance(group, Mapping):
        entries = [entry for entry, marked in group.items() if marked]
    for entry in entries:
        if isinstance(entry, str) and entry not in positions:
            hint = "X does not have" if positions else "needs X to be a DataFrame"
            raise ValueError(f"groups names the column {entry!r}, which {hint}")
    at = inputs.integers([positions.get(entry, entry) for entry in entries], "groups")
    if at.max(initial=0) >= count:
        raise ValueError(f"groups holds {at.max()}, but X has {count} columns")
    return at


def read_weights(weights: Any, groups: dict[Any, IndexArray]) -> Any:
    """Return one for each group. A dict or a labelled Series names them."""
    if weights is None:
        return np.sqrt([len(group) for group in groups.values()])
    if isinstance(weights, Mapping):
        _check_keys(weights, list(groups), "group_weights")
        weights = [weights[name] for name in groups]
    elif hasattr(weights, "iloc") and (
        list(groups) != [*range(len(groups))] or weights.index.dtype.kind in "iu"
    ):
        weights = inputs.aligned(
            weights, sys.modules["pandas"].Index(list(groups)), "group_weights"
        )
    weights = inputs.values(weights, "group_weights", least=0)
    if np.ndim(weights) and np.size(weights) != len(groups):
        raise ValueError(
            f"group_weights has length {np.size(weights)}, but there are {len(groups)} groups"
        )
    return np.broadcast_to(weights, len(groups))
