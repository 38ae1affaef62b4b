"""The grade of psplit on a CVXPY model, by Clarabel's answer and CVXPY's own values."""

import contextlib
import dataclasses

import cvxpy as cp
import numpy as np

import psplit.cvxpy  # noqa: F401  (registers the method)
from tests.cone_violation import violation_of
from tests.dcp_models import IS_NEW_CVXPY, at

_DECIDED = ("optimal", "infeasible", "unbounded")
_LINEAR = ("Inequality", "Equality", "Zero")
# CVXPY's values raise these at the edge of a domain, and on singular or sparse matrices.
_NO_VALUE = AssertionError, AttributeError, IndexError, TypeError, ValueError
_READING = {"ignore_dpp": True, "canon_backend": "SCIPY"}  # CVXPY's others fail on more models
_AS_CONES = {"solver": "PSPLIT", **_READING}
_MEASURED = (*_LINEAR, "NonNeg", "SOC", "RSOC", "PSD")


@dataclasses.dataclass(frozen=True)
class Reference:
    status: str  # "unknown" where Clarabel has no answer, or CVXPY's cones and values differ
    optimum: float = np.nan
    duals: tuple = ()
    blur: float = 0.0


def _name(constraint):
    return type(constraint).__name__


def _sign(problem):
    return 1 if isinstance(problem.objective, cp.Minimize) else -1


def _duals(problem):
    return tuple([y.value for y in c.dual_variables] for c in problem.constraints)


def _make_dense(problem):
    """Many of CVXPY's atoms cannot evaluate the sparse value of a diagonal variable."""
    for variable in problem.variables():
        if variable.attributes["diag"] and variable.value is not None:
            variable.save_value(at(variable))


def clarabel(problem, tol=1e-9):
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
    try:
        problem.solve(solver="CLARABEL", **_READING, **tolerances)
    except KeyboardInterrupt:
        raise
    except BaseException:  # CVXPY fails on some of these, and Clarabel's panic is no Exception
        return "unknown"
    _make_dense(problem)
    return problem.status


def _excess(constraint):
    """CVXPY's own can broadcast a side whose value has another shape than the side has."""
    if _name(constraint) == "RSOC":  # its own is in squares
        t, u, X = map(at, constraint.args)
        squares = (X**2).sum(constraint.axis if X.ndim == 2 else None)
        return np.sqrt(2 * squares + (t - u) ** 2) - (t + u)
    if _name(constraint) != "Inequality":
        return constraint.violation()
    return at(constraint.args[0]) - at(constraint.args[1])


def violation(constraints):
    """Return the largest, beside the size of its constraint's sides."""
    worst = 0.0
    for c in constraints:
        if _name(c) not in _MEASURED:
            continue
        with contextlib.suppress(*_NO_VALUE):
            size = max(1.0, *(np.abs(at(arg)).max() for arg in c.args))
            worst = np.fmax(worst, np.max(_excess(c)) / size)
    return float(worst)


def _atoms(problem, *kinds):
    found, left = [], [problem.objective, *problem.constraints]
    while left:
        left += (node := left.pop()).args
        found += [node] if isinstance(node, kinds) else []
    return found


def _edges(problem):
    """CVXPY's own domain leaves out that the scale of a Huber loss is positive."""
    kinds = [cp.atoms.HuberPerspectiveAtom] if IS_NEW_CVXPY else []
    scaled = _atoms(cp.Problem(problem.objective), *kinds)
    return problem.objective.expr.domain + [atom.args[1] >= 0 for atom in scaled]


def _domain(problem):
    """CVXPY's own lets `x log(x / y)` have any x where y is zero."""
    zeros = [
        cp.multiply(at(y) == 0, x) == 0
        for x, y in (atom.args for atom in _atoms(problem, cp.rel_entr, cp.kl_div))
        if y.is_constant()
    ]
    return _edges(problem) + zeros


def _is_misread(problem):
    """Whether CVXPY's reduction to cones says something else than its own values and shapes do."""
    sums = [] if IS_NEW_CVXPY else _atoms(problem, cp.sum_largest)
    too_many = (atom.k * atom.size > atom.args[0].size for atom in sums)
    linear = (c for c in problem.constraints if _name(c) in _LINEAR and c.dual_value is not None)
    cones = (c for c in problem.constraints if _name(c) not in _MEASURED)
    return (
        any(too_many)
        or any(np.size(c.dual_value) != c.size for c in linear)
        or any(violation_of(c) > 1e-3 for c in cones)
    )


def reference(problem):
    status, optimum = clarabel(problem), problem.value
    if status == "unbounded":  # Clarabel also says this of a problem with a ray and no point
        alone = cp.Problem(cp.Minimize(0), problem.constraints + _domain(problem))
        answer = clarabel(alone).removesuffix("_inaccurate")
        status = {"optimal": "unbounded", "infeasible": "infeasible"}.get(answer, "unknown")
    if status != "optimal":
        return Reference(status if status in _DECIDED else "unknown")
    agrees = abs(optimum - problem.solution.opt_val) < 1e-5 * (1 + abs(optimum))
    if not agrees or violation(problem.constraints) > 1e-6 or _is_misread(problem):
        return Reference("unknown")
    # A high power magnifies what Clarabel's cones are off by, which the value at its point shows.
    blur = abs(optimum - problem.solution.opt_val)
    optimum, duals = problem.solution.opt_val, _duals(problem)
    # Where the least value is only approached, Clarabel's moves with its tolerance.
    if max(np.abs(at(v)).max() for v in problem.variables()) > 1e8:
        blur += abs(problem.value - optimum) if clarabel(problem, 1e-7) == "optimal" else 0.0
    return Reference(status, optimum, duals, blur)


def _dual_loss(problem, optimum):
    """How far below the optimum the Lagrangian of the duals goes, near the present point."""
    total, kept = _sign(problem) * problem.objective.expr, []
    for c, own in zip(problem.constraints, _duals(problem), strict=True):
        if _name(c) in _LINEAR:
            y = np.reshape(own[0], c.shape)
            total += cp.sum(
                cp.multiply(np.maximum(y, 0) if _name(c) == "Inequality" else y, c.expr)
            )
        elif _name(c) in ("NonNeg", "SOC", "RSOC", "PSD", "ExpCone", "PowCone3D", "PowConeND"):
            for y, arg in zip(own, c.args, strict=True):
                total -= cp.sum(cp.multiply(np.reshape(y, arg.shape), arg))
        else:
            kept.append(c)
    near = [cp.abs(v - at(v)) <= 1 for v in problem.variables()]
    relaxed = cp.Problem(cp.Minimize(total), kept + near)
    return _sign(problem) * optimum - relaxed.value if clarabel(relaxed) == "optimal" else 0.0


def _refutes(problem, known):
    """Whether CVXPY's own values show the present point to be feasible, and better than Clarabel's.

    Its reduction to cones misreads a few expressions. Such a point must hold to rounding, since one
    just outside a narrow set could lie far below a true optimum.
    """
    held = [*problem.constraints, *problem.objective.expr.domain]
    held += [own for c in problem.constraints for arg in c.args for own in arg.domain]
    if violation(held) > 1e-13 or not np.isfinite(problem.objective.value):
        return False
    others = (violation_of(c) for c in held if _name(c) not in _MEASURED)
    gain = _sign(problem) * (known.optimum - problem.objective.value)
    return (known.status == "infeasible" or gain > 0) and max(others, default=0) <= 1e-8


def _reads_other_values(problem):
    """Whether CVXPY's reduction gives an affine side another value than its own, at this point."""
    held = [v == at(v) for v in problem.variables()]
    for side in (arg for c in problem.constraints for arg in c.args):
        if side.is_affine() and side.is_real() and side.variables():
            own, read = at(side), cp.Variable(side.shape)
            status = clarabel(cp.Problem(cp.Minimize(0), [read == side, *held]), 1e-7)
            if status == "optimal" and abs(read.value - own).max() > 1e-2 * (1 + abs(own).max()):
                return True
    return False


def _falls_far_below(problem, known):
    """Clarabel can stop on the way down a logarithm, which has no ray."""
    lower = known.optimum - _sign(problem) * 0.1 * (1 + abs(known.optimum))
    for width in (1e6, 1e3):  # an exponential has no value in the wider box
        boxed = [cp.abs(v) <= width for v in problem.variables()]
        with contextlib.suppress(cp.SolverError):
            cp.Problem(problem.objective, problem.constraints + boxed).solve(method="psplit")
            if _refutes(problem, Reference("optimal", lower)):
                return True
    return False


def _fault_at_optimum(problem, known, as_cones):
    result, optimum = problem.solver_stats.extra_stats, known.optimum
    has_edge = any(own.variables() for own in _edges(problem))
    # After a cone solver CVXPY evaluates the objective itself, which fails on an edge.
    claim = problem.solution.opt_val if as_cones and has_edge else problem.value
    if not abs(claim - optimum) <= 1e-4 * abs(optimum) + 1e-6 + known.blur:
        return f"the value is {claim}, not {optimum}"
    share = 1e-2 if has_edge else 1e-4  # at the edge of a domain it has few digits
    with contextlib.suppress(*_NO_VALUE):
        value = problem.objective.value
        if has_edge and np.isinf(value):  # CVXPY's value, even a rounding beyond the edge
            if (worst := violation(_edges(problem))) > 5e-5:
                return f"x is {worst:.1e} outside the objective's domain"
        elif abs(value - optimum) > share * abs(optimum) + 1e-6 + known.blur:
            return f"the value at x is {value}, not {optimum}"
    if (worst := violation(problem.constraints)) > 5e-5:
        return f"a constraint is off by {worst:.1e}"
    pairs = [
        (ours, theirs)
        for both in zip(_duals(problem), known.duals, strict=True)
        for ours, theirs in zip(*both, strict=True)
        if theirs is not None
    ]
    if any(ours is None or np.size(ours) != np.size(theirs) for ours, theirs in pairs):
        return "duals are missing or of another size"
    same = all(np.allclose(np.ravel(ours), np.ravel(theirs), 1e-2, 1e-3) for ours, theirs in pairs)
    if same or any(v.is_complex() for v in problem.variables()) or not result.duals:
        return None
    loss = _dual_loss(problem, optimum)
    return f"the duals lose {loss:.1e}" if loss > 1e-2 * (1 + abs(optimum)) else None


def grade(problem, known, as_cones=False, **options):
    """Solve it, and return "solved", "unsolved: <why>", "false: <why>" or "unknown"."""
    options |= _AS_CONES if as_cones else {"method": "psplit", "warn": False}
    for constraint in problem.constraints:  # Clarabel's must not pass for psplit's
        for dual in constraint.dual_variables:
            dual.save_value(None)
    try:
        problem.solve(**options)
    except cp.SolverError as error:
        return f"unsolved: failed ({error})"
    _make_dense(problem)
    result = problem.solver_stats.extra_stats
    bound = -np.inf if result.lower_bound is None else result.lower_bound
    least = {"unbounded": -np.inf, "infeasible": np.inf}.get(known.status)
    if least is None:
        least = _sign(problem) * known.optimum + 1e-6 * (1 + abs(known.optimum)) + known.blur
    if bound > least:
        return f"false: the lower bound {bound} is above {least}"
    if problem.status not in _DECIDED:
        return f"unsolved: {result.status} ({result.message})"
    if problem.status != known.status:
        fault = f"{problem.status}, but it is {known.status}"
    else:
        fault = _fault_at_optimum(problem, known, as_cones) if known.status == "optimal" else None
    is_better = problem.status == "optimal" and (fault or "").startswith(("the value", "optimal"))
    if is_better and known.status == "infeasible":  # only a point with more digits refutes that
        with contextlib.suppress(cp.SolverError):
            problem.solve(**options | {"tol": 1e-10})
    is_better &= problem.status == "optimal"
    if is_better and (_refutes(problem, known) or _reads_other_values(problem)):
        return "unknown"
    if (problem.status, known.status) == ("unbounded", "optimal") and _falls_far_below(
        problem, known
    ):
        return "unknown"
    return f"false: {fault}" if fault else "solved"
