"""The dot-product test, which shows whether two functions are each other's adjoint."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from psplit._inputs.arrays import Vector


def is_adjoint(
    apply: Callable[[Vector], Vector],
    adjoint: Callable[[Vector], Vector],
    rows: int,
    cols: int,
    dtype: Any,
) -> bool:
    x = np.random.default_rng(0).standard_normal(cols)
    image = apply(x.copy()).copy()
    # Leaning y towards G x keeps both products well clear of zero.
    noise = np.random.default_rng(1).standard_normal(rows)
    size = np.linalg.norm(image)
    y = noise / np.sqrt(max(rows, 1)) + (image / size if size else 0)
    back = adjoint(y.copy())
    slack = 1e-4 if dtype == np.float32 else 1e-6
    return bool(abs(image @ y - x @ back) <= slack * (size + np.linalg.norm(back)))
