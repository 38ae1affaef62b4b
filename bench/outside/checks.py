"""The value of a point and how far it is from feasible, computed from the point alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from bench.outside import files
from bench.workloads import Array


def violation(constraint: Any) -> float:
    """Return how far it is from holding, beside the largest of 1, its sides and its variables."""
    values = [np.asarray(arg.value, float) for arg in constraint.args]
    kind = type(constraint).__name__
    if kind == "Equality":
        off = np.abs(values[0] - values[1])
    elif kind == "Inequality":
        off = values[0] - values[1]
    elif kind == "SOC":
        off = (
            np.linalg.norm(values[1], axis=constraint.axis if values[1].ndim > 1 else None)
            - values[0]
        )
    elif kind == "PSD":
        off = -np.linalg.eigvalsh((values[0] + values[0].T) / 2)[0]
    elif kind == "ExpCone":  # the least of some moves into the cone
        x, y, z = values
        off = np.maximum(np.maximum(x, np.abs(y)), -z)
        for lift in (0, 1e-9, 1e-8, 1e-7, 1e-6, 5e-6):
            y2, z2 = np.maximum(y, 1e-300) + lift, np.maximum(z, 1e-300) + lift
            move = np.fmin(y2 * np.exp(x / y2) - z2, x - y2 * np.log(z2 / y2))
            off = np.fmin(off, np.maximum(move, np.maximum(y2 - y, z2 - z)))
    elif kind == "PowCone3D":
        (x, y, z), alpha, off = values, constraint.alpha.value, np.inf
        for lift in (0, 1e-9, 1e-8, 1e-7, 1e-6, 5e-6):
            x2, y2 = np.maximum(x, 0) + lift, np.maximum(y, 0) + lift
            move = np.abs(z) - x2**alpha * y2 ** (1 - alpha)
            off = np.fmin(off, np.maximum(move, np.maximum(x2 - x, y2 - y)))
    else:
        raise NotImplementedError(kind)
    sizes = [np.abs(v).max() for v in values + [own.value for own in constraint.variables()]]
    return float(np.max(off).clip(0) / max(1, *sizes))


def worst_violation(problem: Any) -> float:
    return max(map(violation, problem.constraints), default=0.0)


def value(problem: Any) -> float:
    """Return what is minimised. Rounding can leave an atom's domain, and so spoil its value."""
    found = float(problem.objective.value)
    found = found if np.isfinite(found) else float(problem.solution.opt_val)
    return found if type(problem.objective).__name__ == "Minimize" else -found


def qp_value(d: files.QP, x: Array) -> float:
    return float(d.q @ x + d.r + (0 if d.P is None else x @ (d.P @ x) / 2))


def qp_violation(d: files.QP, x: Array) -> float:
    rows = np.maximum(d.lower - d.A @ x, d.A @ x - d.upper) / np.maximum(1, abs(d.A) @ np.abs(x))
    ends = np.maximum(d.low - x, x - d.high) / np.maximum(1, np.abs(x))
    return float(max(0, rows.max(), ends.max()))
