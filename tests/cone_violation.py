"""How far a CVXPY constraint is from holding, at its variables' values."""

import cvxpy as cp
import numpy as np


def violation_of(constraint):
    """Return CVXPY's largest, but for an `ExpCone`, of which it would ask a solver."""
    if not isinstance(constraint, cp.ExpCone):
        return np.max(constraint.violation(), initial=0)
    x, y, z = (np.ravel(part.value) for part in constraint.args)
    with np.errstate(all="ignore"):  # each of these is a way into the cone
        ways = [
            np.sqrt(np.maximum(x, 0) ** 2 + y**2 + np.minimum(z, 0) ** 2),
            np.where(y > 0, y * np.exp(x / y) - z, np.inf),
            np.where((y > 0) & (z > 0), x - y * np.log(z / y), np.inf),
        ]
    return np.max(np.min(ways, axis=0), initial=0)
