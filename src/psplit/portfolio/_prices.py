"""The prices of a solve, by the arguments that the user gave."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from ._specification import TARGET, Specification


def prices_of(spec: Specification, by_term: dict[str, Any], days: Any) -> dict[str, Any]:
    def entry(rows: Any, k: int) -> Any:
        own = np.asarray(rows)[..., k]
        if days is not None:
            return sys.modules["pandas"].Series(own, days)
        return own if own.ndim else float(own)

    prices, limits = dict(by_term), spec.limits
    if not prices:
        return prices
    prices["bounds"] = spec.assets.labelled(np.asarray(prices["bounds"]), days, "price")
    if TARGET in prices:  # its term is a limit on minus the return
        prices[TARGET] = 0.0 - prices[TARGET]
    if limits.groups:
        prices["groups"] = {key: entry(by_term["groups"], k) for k, key in enumerate(limits.groups)}
    for key, (name, is_row) in limits.exposures.items():
        rows = prices.pop(name)
        prices.setdefault("exposures", {})[key] = entry(rows, 0) if is_row else rows
    return prices
