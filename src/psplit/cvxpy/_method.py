"""The solve method, and the way from a result back to CVXPY's variables."""

from __future__ import annotations

import contextlib
import math
import time
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.expressions.leaf import Leaf
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions import Chain, Complex2Real, Dgp2Dcp, EvalParams, Solution

import psplit as ps
from psplit import inputs

from ._convexity import check_convexity
from ._expressions import dense_value
from ._options import DEFAULT_TOL, own_options
from ._statuses import status_of
from ._translation import Translation
from ._trees import each_variable, kind, label_of, nodes, value_of, variables_of

_SAME_VALUE = 1e-5
_MOST_NAMED = 8
_LEAST_BLAME = 1e-6  # of the largest dual, from which a constraint counts as at odds
_ROW = 10  # a constraint is promised to hold to this many times tol
_CLOSER = 1e-3  # times tol, for a second solve where it does not
_REFUSED = ("requires_grad", "nlp")
_POSITIONS = ("solver", "warm_start", "verbose", "bibtex", "gp", "qcp", "requires_grad")

_translations: weakref.WeakKeyDictionary[Any, Translation] = weakref.WeakKeyDictionary()
_workspaces: weakref.WeakKeyDictionary[Any, ps.Workspace] = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def _within_recursion_limit() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise ValueError(
            "an expression is nested too deep for Python's recursion limit: "
            "give its steps variables of their own"
        ) from None


def _parts_of(problem: Any) -> list[Any]:
    """Return all its nodes, unless it is known to be a problem that can be translated."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"expected a cvxpy.Problem, not {type(problem).__name__}")
    if problem in _translations and _translations[problem].is_reusable:
        return []
    parts = list(nodes([problem]))
    if any(
        part.attributes["boolean"] or part.attributes["integer"]
        if isinstance(part, cp.Variable)
        else kind(part) == "FiniteSet"
        for part in parts
    ):
        raise cp.SolverError(
            "psplit solves continuous problems only, and this one has integer or boolean variables"
        )
    return parts


def _is_complex(parts: list[Any]) -> bool:
    return any(isinstance(part, Leaf) and part.is_complex() for part in parts)


def _translation_of(problem: Any, parts: list[Any]) -> Translation:
    if parts:
        check_convexity(problem, parts)
        if _is_complex(parts):
            raise cp.SolverError(
                'a complex problem can be solved with method="psplit", but not translated'
            )
        _translations[problem] = Translation(problem, parts)
    return _translations[problem]


def _store(problem: Any, solution: Any) -> None:
    """CVXPY evaluates the objective anew, which can lose all its digits at a domain's edge."""
    try:
        with np.errstate(all="ignore"):
            problem.unpack(solution)
    except Exception:  # its atoms fail in many ways at an edge, and on singular or sparse matrices
        for variable in problem.variables():  # a perspective that fails leaves them divided
            variable.save_value(solution.primal_vars.get(variable.id))
        vars(problem).update(_value=math.nan, _status=solution.status, _solution=solution)
    is_off = not math.isclose(problem.value, solution.opt_val, rel_tol=_SAME_VALUE)
    if not np.isfinite(problem.value) or (is_off and solution.status == cp.OPTIMAL):
        vars(problem)["_value"] = solution.opt_val


def _is_broken(constraints: list[Any], share: float) -> bool:
    known: dict[int, Any] = {}
    for constraint in constraints:
        with np.errstate(all="ignore"):
            try:
                values = [value_of(arg, known) for arg in constraint.args]
            except Exception as error:
                if type(error) is ValueError:  # a perspective at a bound, which spoils the values
                    return True
                continue
            left, right = (v.toarray() if scipy.sparse.issparse(v) else v for v in values)
            excess = left - right if kind(constraint) == "Inequality" else np.abs(left - right)
            if np.any(excess > share * np.maximum(1, np.abs(right))):
                return True
    return False


def _blame(problem: Any) -> str:
    """Return a clause that names the constraints which have a part in Farkas's certificate."""
    sizes = [
        max(
            (np.abs(y.value).max(initial=0) for y in own.dual_variables if y.value is not None),
            default=0,
        )
        for own in problem.constraints
    ]
    at_odds = np.flatnonzero(np.greater(sizes, _LEAST_BLAME * max(sizes, default=0))).tolist()
    names = [label_of(problem.constraints[k]) or f"number {k}" for k in at_odds[:_MOST_NAMED]]
    more = f" and {len(at_odds) - len(names)} more" * (len(at_odds) > len(names))
    return f"; of CVXPY's constraints, that is {', '.join(names)}{more}" * bool(names)


def _store_plainly(problem: Any, solution: Any) -> None:
    """For a problem of CVXPY's own making, whose shared parts its walks would visit many times."""
    for variable in _translations[problem].given:
        variable.save_value(solution.primal_vars.get(variable.id))
    vars(problem).update(_value=solution.opt_val, _status=solution.status, _solution=solution)


@_within_recursion_limit()
def translate(problem: Any) -> tuple[ps.Problem, Callable[[ps.Result], float]]:
    """Return a CVXPY problem as psplit's, at its parameters' present values, and the way back.

    psplit's problem is minimised, so it is the negative of a `Maximize`. The way back takes its
    `Result`, sets the values, duals and status as a solve would, and returns the optimal value.

    Args:
        problem: a continuous, real `cvxpy.Problem` that follows DCP.
    """
    return _translate(problem, _parts_of(problem), _store)


def _translate(
    problem: Any, parts: list[Any], store: Callable[[Any, Any], None]
) -> tuple[ps.Problem, Callable[[ps.Result], float]]:
    began = time.perf_counter()
    translation = _translation_of(problem, parts)
    if not translation.variables.n:
        raise ValueError("the problem has no variables")
    total, set_duals = translation.build()
    settings = translation.settings
    vars(problem)["_compilation_time"] = setup_time = time.perf_counter() - began

    def unpack(result: ps.Result) -> float:
        if np.size(result.x) != translation.variables.n:
            raise ValueError("this result is of another problem: its x has another length")
        status = status_of(result)
        found = status not in (cp.INFEASIBLE, cp.UNBOUNDED)
        value = result.objective if found else math.inf if status == cp.INFEASIBLE else -math.inf
        value = translation.sign * (math.nan if value is None else value)
        values = {
            v.id: translation.variables.value(v, result.x) for v in translation.given if found
        }
        store(problem, Solution(status, value, values, {}, {}))
        if status != cp.UNBOUNDED:  # those of an infeasible problem are Farkas's certificate
            set_duals(result.duals)
        if status == cp.INFEASIBLE and (blame := _blame(problem)) not in result.message:
            result.message += blame
        # CVXPY's value is at the parameters' present values.
        if not all(np.array_equal(dense_value(own), then) for own, then in settings.items()):
            vars(problem)["_value"] = value
        vars(problem)["_solver_stats"] = SolverStats(
            "PSPLIT", result.time, setup_time, result.iterations, result
        )
        return float(problem.value)

    return total, unpack


def _solve_reduced(problem: Any, reductions: list[Any], options: dict[str, Any]) -> float:
    chain = Chain(reductions=[EvalParams(), *reductions])
    reduced, inverse = chain.apply(problem)
    if variables := variables_of([reduced]):
        _solve_directly(reduced, _parts_of(reduced), _store_plainly, False, options)
    else:
        reduced.solve()
    found = reduced.status not in (cp.INFEASIBLE, cp.UNBOUNDED)
    values = {variable.id: variable.value for variable in variables if found}
    duals = {constraint.id: constraint.dual_value for constraint in reduced.constraints if found}
    solution = chain.invert(Solution(reduced.status, reduced.value, values, duals, {}), inverse)
    # The duals of a cone are in their parts already, where `unpack` would want them packed.
    cones = {own.id: own for own in problem.constraints if len(own.dual_variables) > 1}
    parts = {key: solution.dual_vars.pop(key, None) or () for key in cones}
    _store(problem, solution)
    for key, cone in cones.items():
        for variable, value in zip(cone.dual_variables, parts[key], strict=False):
            variable.save_value(value)
    vars(problem)["_solver_stats"] = reduced.solver_stats
    vars(problem)["_compilation_time"] = reduced.compilation_time
    return float(problem.value)


@_within_recursion_limit()
def solve(problem: Any, warm_start: bool = True, gp: bool = False, **options: Any) -> float:
    """Solve a CVXPY problem, and return its value: this is `problem.solve(method="psplit")`.

    Args:
        problem: any continuous problem that follows DCP, or with `gp` DGP.
        warm_start: start from the last solve of this problem.
        gp: whether it is a geometric program.
        options: those of `psplit.solve`, such as `tol` and `verbose`. `solver` is ignored, and
            another solver's options are mapped or named in a warning.

    Example:
        >>> import cvxpy as cp
        >>> import psplit.cvxpy
        >>> x = cp.Variable(2)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1, 3])), [cp.sum(x) == 2])
        >>> print(f"{problem.solve(method='psplit'):.4f}")
        2.0000
    """
    parts = _parts_of(problem)
    for name in _REFUSED:
        if options.pop(name, False):
            raise cp.SolverError(f"psplit does not take {name}=True")
    if options.get("qcp") and not gp and not problem.is_dcp():  # CVXPY bisects on cone programs
        return float(problem.solve(**options | {"solver": "PSPLIT", "warm_start": warm_start}))
    options = own_options(options, stacklevel=5)
    if parts and next(each_variable([problem]), None) is None:
        return float(problem.solve())
    if gp and not problem.is_dgp():
        raise cp.error.DGPError("the problem does not follow the rules of DGP")
    if gp or _is_complex(parts):
        return _solve_reduced(problem, [Dgp2Dcp() if gp else Complex2Real()], options)
    return _solve_directly(problem, parts, _store, warm_start, options)


def _solve_directly(
    problem: Any,
    parts: list[Any],
    store: Callable[[Any, Any], None],
    warm_start: Any,
    options: dict[str, Any],
) -> float:
    total, unpack = _translate(problem, parts, store)
    if warm_start is None or not inputs.flag(warm_start, "warm_start"):
        _workspaces.pop(problem, None)
    workspace = _workspaces.setdefault(problem, ps.Workspace())
    warns = options.pop("warn", True)
    result = workspace.solve(total, warn=False, **options)
    value = unpack(result)
    tol = options.get("tol", DEFAULT_TOL)
    if (steep := _translations[problem].steep) and result.success and _is_broken(steep, _ROW * tol):
        closer = ps.solve(total, warn=False, **(options | {"tol": tol * _CLOSER}))
        value = unpack(result := closer if closer.success else result)
    if warns and problem.status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE):
        warnings.warn(
            f"Solution may be inaccurate: {result.message}", ps.ConvergenceWarning, stacklevel=5
        )
    return value


def solve_method(problem: Any, *given: Any, **options: Any) -> float:
    """Take the arguments in the order of `Problem.solve`, or from a flag on in that of `solve`."""
    names = ("warm_start", "gp") if given and isinstance(given[0], bool) else _POSITIONS
    return solve(problem, **dict(zip(names[: len(given)], given, strict=True)), **options)
