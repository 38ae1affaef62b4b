"""Inputs with an entry for each day of a back-test."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

import psplit as ps
from psplit import inputs


def _from_panel(frame: Any) -> tuple[ps.Each, Any]:
    """Read the rows (day, asset) that `returns.rolling(window).cov()` has."""
    days, assets = frame.index.unique(0), frame.columns
    wanted = sys.modules["pandas"].MultiIndex.from_product([days, assets])
    order = inputs.order_to_match(frame.index, wanted, "covariance")
    rows = inputs.real_array(frame, "covariance")[slice(None) if order is None else order]
    return ps.Each(rows.reshape(len(days), len(assets), len(assets)), days), assets


def stacked_covariance(covariance: Any) -> tuple[ps.Each, Any] | None:
    """Return it, with its columns in the order of its rows, and their labels; None for just one."""
    if hasattr(covariance, "columns"):
        is_panel = covariance.index.nlevels == 2 and covariance.columns.nlevels == 1
        return _from_panel(covariance) if is_panel else None
    if not isinstance(covariance, ps.Each):
        first: Any = covariance[0] if isinstance(covariance, list | tuple) and covariance else None
        if getattr(covariance, "ndim", 0) != 3 and np.ndim(first) != 2:
            return None
        covariance = ps.Each(covariance)
    assets = inputs.index_of(covariance)
    return inputs.aligned(covariance, assets, "covariance, in its columns,", 1), assets


def stacked_vectors(value: Any) -> Any:
    """Return a matrix with a row for each day as an `Each`, and anything else as it is."""
    is_matrix = (
        not isinstance(value, ps.Each | dict) and np.ndim(value) == 2 and 1 not in np.shape(value)
    )
    return ps.Each(value) if is_matrix else value


def numbers(value: Any, what: str, **checks: Any) -> Any:
    """Return one number, or an `Each` of one for each day."""
    if isinstance(value, ps.Each):
        return value
    return (
        ps.Each(value)
        if np.ndim(value) == 1 and len(value) > 1
        else inputs.number(value, what, **checks)
    )


def by_day(value: Any, days: Any) -> Any:
    """Return an `Each` as an array with a row for each of these days, and all else as it is."""
    if not isinstance(value, ps.Each):
        return value
    order = inputs.order_to_match(value.labels, days, "an Each")
    rows = value.array if order is None else value.array[order]
    return rows if rows.ndim > 2 else np.asarray(rows).reshape(len(rows), -1)
