"""What a result keeps of the terms that have names or labels, and the prices of their limits."""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from psplit._inputs.arrays import Vector
from psplit._inputs.labels import Labels, is_default, joined
from psplit._terms.term import Pricing, Term


class Caption(NamedTuple):
    name: str | None
    has_rows: bool  # each of which is a constraint of its own
    rows: Labels
    pricing: Pricing | None


class Price(NamedTuple):
    """The last axis runs over the limits of one name. A stack has a row for each problem."""

    values: Vector
    is_number: bool
    rows: Labels

    def shown(self, problems: Labels = None) -> Any:
        values = self.values[..., 0] if self.is_number else self.values
        if problems is None and self.rows is None:
            return values if values.ndim else float(values)
        pandas = importlib.import_module("pandas")
        if values.ndim == 2:
            return pandas.DataFrame(values, problems, self.rows)
        return pandas.Series(values, problems if self.is_number else self.rows)


def captions_of(terms: Sequence[Term], variables: Labels) -> dict[int, Caption]:
    """Return them by the number of the term."""
    captions = {}
    for k, term in enumerate(terms):
        if variables is not None or term._has_caption:
            inner, rows = term._innermost(variables)
            pricing = inner._pricing() if term.name is not None else None
            labels = None if is_default(rows) else rows
            captions[k] = Caption(term.name, inner._has_rows, labels, pricing)
    return captions


def prices_of(captions: Mapping[int, Caption], duals: Sequence[Vector]) -> dict[str, Price]:
    """Limits that share a name are joined end to end."""
    parts: dict[str, list[Price]] = {}
    for k, (name, has_rows, rows, pricing) in captions.items():
        if name is not None and pricing is not None:
            with np.errstate(all="ignore"):
                own = Price(0.0 + pricing(duals[k]), not has_rows, rows if has_rows else None)
            parts.setdefault(name, []).append(own)
    return {
        name: own[0]
        if len(own) == 1
        else Price(
            np.concatenate([part.values for part in own], -1), False, joined([p.rows for p in own])
        )
        for name, own in parts.items()
    }
