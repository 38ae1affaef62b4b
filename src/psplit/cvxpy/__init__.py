"""CVXPY models, solved by psplit. Importing this registers `problem.solve(method="psplit")`.

The expression tree is translated into psplit's own terms, and whatever has none goes through
CVXPY's reduction to cones.
"""

try:
    import cvxpy as _cvxpy
except ImportError as error:
    raise ImportError("psplit.cvxpy needs CVXPY: install psplit's extra 'cvxpy'") from error

from ._method import solve, translate
from ._method import solve_method as _solve_method

__all__ = ["solve", "translate"]

_cvxpy.Problem.register_solve("psplit", _solve_method)
