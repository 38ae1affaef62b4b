"""The grade of a result, on a problem whose answer is known without psplit."""

import dataclasses
import math
import warnings

import numpy as np

import psplit as ps

OBJECTIVE = 1e-4  # the error allowed in the objective, relative to its size
ROW = 1e-5  # the violation allowed in a row, relative to that row's scale
# Where the parts of the objective cancel, its size is at least this share of theirs. The error
# allowed is then 1e-13 of the parts: some hundreds of roundings.
CANCELLED = 1e-9
BOUND_ROUNDING = 1e-13  # how far summing may lift a lower bound, relative to the parts
EARLY = 15  # the iterations of a solve that is cut short, whose bound must hold too
EPS = np.finfo(float).eps
WIDE = np.longdouble
HAS_WIDE = np.finfo(WIDE).eps < EPS / 1000


@dataclasses.dataclass(frozen=True)
class Truth:
    status: str  # "optimal", "infeasible" or "unbounded"
    optimum: float  # with its constant; inf if infeasible, -inf if unbounded
    parts: float = 0.0  # the sum of the sizes of the terms and the constant, at the solution
    blur: float = 0.0  # how far rounding to float64 may move the optimum, or a value near it

    @property
    def size(self):
        return max(abs(self.optimum), CANCELLED * self.parts)


class Known:
    """A problem with its `truth`. A subclass also sets `problem`, `n` and `recipe`."""

    def measure(self, x):
        """Return the objective at x, and the worst violation of a row relative to its scale."""
        raise NotImplementedError

    def solve(self, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ps.ConvergenceWarning)
            return solve_cold(self.problem, self.n, **options)

    def grade(self, result):
        """Return "solved", "unsolved: <status>", or "false: <why>"."""
        if fault := false_bound(self.truth, result) or self._false_status(result):
            return f"false: {fault}"
        claims = result.status in ("solved", "infeasible", "unbounded")
        return "solved" if claims else f"unsolved: {result.status}"

    def _false_status(self, result):
        truth = self.truth
        claim = "optimal" if result.status == "solved" else str(result.status)
        if claim not in ("optimal", "infeasible", "unbounded"):
            return None
        if claim != truth.status:
            return f"{result.status}, but it is {truth.status}"
        if claim != "optimal":
            return None
        if not np.isfinite(result.x).all():
            return "x is not finite"
        with np.errstate(all="ignore"):
            value, violation = self.measure(result.x)
        reported = math.nan if result.objective is None else result.objective
        for name, found in (("objective at x", value), ("reported objective", reported)):
            error = abs(found - truth.optimum)
            if not error <= OBJECTIVE * truth.size + truth.blur:
                off = error / truth.size
                return f"the {name} is {found:.9g}, not {truth.optimum:.9g} (off by {off:.1e})"
        return None if violation <= ROW else f"a row is off by {violation:.1e} of its scale"


def solve_cold(problem, n, **options):
    """Solve with no start, as most users do, unless no term says how long x is."""
    try:
        return ps.solve(problem, **options)
    except ValueError as error:
        if "x0" not in str(error):
            raise
    return ps.solve(problem, x0=np.zeros(n), **options)


def false_bound(truth, result):
    """Say so if the result's lower bound is above the optimum by more than rounding."""
    bound = getattr(result, "lower_bound", None)
    if bound is None or bound <= truth.optimum + truth.blur + BOUND_ROUNDING * truth.parts:
        return None
    return f"the lower bound {bound:.15g} is above the optimum {truth.optimum:.15g}"


def bound_is_tight(truth, result):
    bound = getattr(result, "lower_bound", None)
    if bound is None or truth.status != "optimal":
        return False
    return bool(abs(truth.optimum - bound) <= OBJECTIVE * truth.size + truth.blur)


def assert_optimal(result, value, optimum, part=None, slack=1e-7, bounded=True):
    """`value` is the objective at `result.x`, worked out by the test. `part` is in the plan."""
    assert result.status == "solved", result.message
    assert part is None or part in result.plan
    assert abs(value - optimum) <= 1e-4 * abs(optimum)
    assert abs(result.objective - value) <= 1e-8 * abs(value)
    if bounded:
        assert result.lower_bound <= optimum + slack * abs(optimum)
