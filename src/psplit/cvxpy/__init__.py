"""CVXPY models, solved by psplit. Importing this gives CVXPY two ways to do that.

`problem.solve(method="psplit")` translates the expression tree into psplit's own terms, and is the
faster. `problem.solve(solver="PSPLIT")` is an ordinary solver of CVXPY's cone programs, for
libraries that pass only a name.
"""

try:
    import cvxpy as _cvxpy
except ImportError as error:
    raise ImportError("psplit.cvxpy needs CVXPY: install psplit's extra 'cvxpy'") from error

from . import _versions as _versions  # first, so that an old CVXPY is named

# isort: split
from ._method import solve, translate
from ._method import solve_method as _solve_method
from ._solver import PSPLIT
from ._solver import register as _register

__all__ = ["PSPLIT", "solve", "translate"]

_cvxpy.Problem.register_solve("psplit", _solve_method)
_register()
