"""psplit as an ordinary CVXPY solver, which is given cone data."""

from __future__ import annotations

import sys
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
from cvxpy import settings
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import defines, utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

import psplit as ps

from ._bound_rows import with_bounds
from ._cone_program import ConeProgram
from ._log_sums import without_log_sums
from ._options import own_options
from ._statuses import status_of

_CITATION = """@misc{johnstone2019single,
  title = {Single-Forward-Step Projective Splitting: Exploiting Cocoercivity},
  author = {Johnstone, Patrick R. and Eckstein, Jonathan},
  year = {2019},
  eprint = {1902.09025},
  archivePrefix = {arXiv}
}"""


class PSPLIT(ConicSolver):  # type: ignore[misc]
    """The solver that `problem.solve(solver="PSPLIT")` runs.

    It takes the options of `psplit.solve`, and the tolerances and limits of other solvers.
    `problem.solver_stats.extra_stats` is psplit's own `Result`, of the cone program.

    Args:
        problem: unused; every reduction of CVXPY's takes one.

    Example:
        >>> import cvxpy as cp
        >>> import psplit.cvxpy
        >>> x = cp.Variable(2)
        >>> problem = cp.Problem(cp.Minimize(cp.norm1(x - [1, 3])), [cp.sum(x) == 1])
        >>> print(f"{problem.solve(solver='PSPLIT'):.4f}")
        3.0000
    """

    SUPPORTED_CONSTRAINTS: ClassVar[list[type]] = [
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        *(cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D),
    ]
    EXP_CONE_ORDER: ClassVar[list[int]] = [0, 1, 2]

    def name(self) -> str:
        """Return "PSPLIT"."""
        return "PSPLIT"

    def import_solver(self) -> None:
        """Do nothing, as psplit is imported already."""

    def supports_quad_obj(self) -> bool:
        """Return True: the objective may be quadratic, beside any cones."""
        return True

    def cite(self, data: dict[str, Any]) -> str:
        """Return the method's paper in BibTeX.

        Args:
            data: the cone data, which make no difference.
        """
        return _CITATION

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the cone data, and what `invert` needs.

        Args:
            problem: CVXPY's cone program.
        """
        data, inverse_data = super().apply(problem)
        # The tolerance is relative to the whole objective, so the solve needs its constant.
        data[settings.OFFSET] = inverse_data[settings.OFFSET]
        return with_bounds(without_log_sums(data)), inverse_data

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> tuple[ps.Result, Any, Any]:
        """Return psplit's result, all of CVXPY's variables, and the dual of each row.

        Args:
            data: the cone data, from `apply`.
            warm_start: whether to start from what the last solve left in `solver_cache`.
            verbose: whether to print the plan and a log.
            solver_opts: the options.
            solver_cache: where CVXPY lets a solver keep things between solves of one problem.
        """
        cache = {} if solver_cache is None else solver_cache
        if not warm_start or self.name() not in cache:
            cache[self.name()] = ConeProgram(), ps.Workspace()
        program, workspace = cache[self.name()]
        total, duals_of = program.read(data)
        options = own_options(solver_opts or {}, stacklevel=5)
        result = workspace.solve(total, **options | {"verbose": verbose, "warn": False})
        return result, data["log_sums"].point(result.x), duals_of(result)

    def invert(self, solution: tuple[ps.Result, Any, Any], inverse_data: Any) -> Any:
        """Return CVXPY's own `Solution`.

        Args:
            solution: what `solve_via_data` returned.
            inverse_data: the second part of what `apply` returned.
        """
        result, x, y = solution
        status, split = status_of(result), inverse_data[self.DIMS].zero
        stats = {
            settings.SOLVE_TIME: result.time,
            settings.NUM_ITERS: result.iterations,
            settings.EXTRA_STATS: result,
        }
        if status == cp.UNBOUNDED:
            return failure_solution(status, stats)
        duals: dict[int, Any] = {}
        for rows, kind in ((y[:split], self.EQ_CONSTR), (y[split:], self.NEQ_CONSTR)):
            duals |= utilities.get_dual_values(
                rows, utilities.extract_dual_value, inverse_data[kind]
            )
        for own in inverse_data[self.NEQ_CONSTR]:
            if isinstance(own, cp.PSD):  # CVXPY would leave that of a stack of matrices flat
                duals[own.id] = np.asarray(duals[own.id]).reshape(own.args[0].shape, order="F")
        if status == cp.INFEASIBLE:  # the duals are then Farkas's certificate
            return Solution(status, float("inf"), {}, duals, stats)
        value = float("nan") if result.objective is None else result.objective
        return Solution(status, value, {inverse_data[self.VAR_ID]: x}, duals, stats)


def register() -> None:
    """Add the solver to CVXPY's tables, last, so that it changes no default."""
    solver = PSPLIT()
    defines.SOLVER_MAP_CONIC[solver.name()] = solver
    tables = [defines.CONIC_SOLVERS, defines.INSTALLED_SOLVERS, defines.INSTALLED_CONIC_SOLVERS]
    # skfolio lists the solvers when it is imported, which may have been first.
    skfolio = sys.modules.get("skfolio.optimization.convex._base")
    for names in (*tables, getattr(skfolio, "INSTALLED_SOLVERS", [])):
        if solver.name() not in names:
            names.append(solver.name())
