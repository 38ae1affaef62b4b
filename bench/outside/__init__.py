"""Models and files that other people wrote, beside Clarabel, SCS, PIQP, OSQP and HiGHS.

Files of LPs and QPs go from SciPy's matrices through each solver's own interface, and all else
through CVXPY.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

from bench.harness import Case
from bench.outside import checks, files, models, solvers

_FAMILIES = {
    "fitting": "fitting",
    "qp": "quadratic programs",
    "control": "control",
    "lp": "linear programs",
    "network": "networks",
    "socp": "second-order cones",
    "exp": "exponential and power cones",
    "sdp": "semidefinite",
    "infeasible": "infeasible",
}
_FAMILY = models.FAMILY | {name: row[0] for name, row in files.INSTANCES.items()}
_SECONDS, _LEAST_SIZE = 4.0, 1e-3


def _unless_infeasible(measure: Callable[[Any], float], then: float) -> Callable[[Any], float]:
    return lambda answer: then if isinstance(answer, str) else measure(answer)


def _case(name: str, rng: Any, tiny: bool) -> Case:
    def write() -> Any:
        return (
            files.load(name) if name in files.INSTANCES else models.MODELS[name](copy.deepcopy(rng))
        )

    given, optimum = write(), files.INSTANCES[name][3] if name in files.INSTANCES else None
    if isinstance(given, files.QP):
        ours: Any = functools.partial(solvers.by_psplit, given)
        peers, variants = solvers.direct_peers(given), {}
        value, violation = (
            functools.partial(f, given) for f in (checks.qp_value, checks.qp_violation)
        )
        # No solver is told the constant, so the objective without it is a scale too.
        size = abs((optimum or 0) - given.r) if given.r else 0
    else:
        gp = any(variable.attributes["pos"] for variable in given.variables())
        ours, peers = (
            solvers.through_cvxpy(write, method="psplit", gp=gp),
            solvers.cvxpy_peers(write, given, gp),
        )
        variants = {'`solver="PSPLIT"`': solvers.through_cvxpy(write, solver="PSPLIT", gp=gp)}
        optimum = optimum and optimum * (-1 if type(given.objective).__name__ == "Maximize" else 1)
        value, violation, size = checks.value, checks.worst_violation, 0
    return Case(
        ours,
        _unless_infeasible(value, math.inf),
        peers,
        _unless_infeasible(violation, 0),
        variants,
        family=_FAMILIES[_FAMILY[name]],
        optimum=optimum,
        least_size=max(size, _LEAST_SIZE),
        seconds=_SECONDS,
    )


CASES = {
    name: functools.partial(_case, name)
    for name in sorted(_FAMILY, key=lambda name: list(_FAMILIES).index(_FAMILY[name]))
}
