"""What differs among the versions of CVXPY. Python 3.10 has none later than 1.7."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

VERSION = tuple(map(int, cp.__version__.split(".")[:2]))
if VERSION < (1, 7):
    raise ImportError(
        f"psplit.cvxpy needs CVXPY 1.7 or later, and this is {cp.__version__}: upgrade cvxpy, "
        "and also cvxpy-base if another package installed it"
    )

# Before 1.10, CVXPY gives the duals of some cones an axis more than their arguments have.
HAS_PADDED_DUALS = VERSION < (1, 10)
RENAMED_ATOMS = {"power": "Power", "HuberAtom": "huber", "PerspectiveAtom": "perspective"}


def solver_context(cones: frozenset[type]) -> Any:
    """Return what tells CVXPY's reductions that a solver takes these cones."""
    if VERSION < (1, 8):
        return None
    from cvxpy.utilities.solver_context import SolverInfo

    return SolverInfo(cp.CLARABEL, cones)


def reduction_of(cone: type, is_exact: bool) -> Any:
    """Return the reduction of a rare cone to common ones."""
    if VERSION < (1, 9):
        from cvxpy.reductions.cone2cone.approximations import QuadApprox
        from cvxpy.reductions.cone2cone.exotic2common import Exotic2Common

        return Exotic2Common() if is_exact else QuadApprox()
    from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
    from cvxpy.reductions.cone2cone.exact import ExactCone2Cone

    return (ExactCone2Cone if is_exact else ApproxCone2Cone)(target_cones={cone})
