"""How a solve ended, in a sentence."""

from __future__ import annotations

import math
from typing import NamedTuple

from psplit._solving.status import Status


class Evidence(NamedTuple):
    """What the stopping test found. All are relative."""

    gap: float
    estimate: float
    rounding: float
    allowed_error: float
    violation: float
    allowed_violation: float

    def test(self) -> str:
        if self.gap <= max(self.allowed_error, self.estimate) and math.isfinite(self.gap):
            return f"a duality gap of {max(self.gap, 0):.1e}"
        if math.isfinite(self.estimate):
            return f"an estimated error of {self.estimate:.1e}"
        return "an exact fixed point"

    def obstacle(self) -> str:
        if self.rounding > self.allowed_error / 2:
            return (
                f"rounding in double precision blurs the objective by {self.rounding:.0e} of its "
                "size; centre the data, or try a larger tol"
            )
        if not self.violation <= self.allowed_violation:
            return f"a constraint is still off by {self.violation:.0e} of its scale"
        if math.isfinite(error := min(self.gap, self.estimate)):
            return f"the objective may still be off by {error:.0e} of its size; try a larger tol"
        return "nothing bounds the error, as the problem is badly conditioned or has no minimiser"


def describe(
    status: Status, iterations: int, residuals: tuple[float, float], evidence: Evidence
) -> str:
    if status is Status.solved:
        return f"solved in {iterations} iterations, by {evidence.test()}"
    if status is Status.stopped:
        return f"stopped by the callback after {iterations} iterations"
    left = "with residuals {:.1e} (primal) and {:.1e} (dual)".format(*residuals)
    if status is Status.max_iter:
        return f"reached max_iter = {iterations} {left}"
    if status is Status.time_limit:
        return f"reached time_limit after {iterations} iterations {left}"
    return f"stalled after {iterations} iterations {left}: {evidence.obstacle()}"


# The options that each published method, and each iteration of "auto", reads.
_READ = {
    "ps1f": "gamma delta rho_max relaxation select blocks_per_iteration",
    "ps2f": "gamma delta rho_max relaxation select blocks_per_iteration",
    "ada3op": "delta rho_max",
    "cp-bt": "gamma delta rho_max",
    "tseng-pd": "gamma delta rho_max",
    "frb-pd": "gamma delta rho_max",
    "projective splitting": "gamma relaxation",
    "Douglas-Rachford": "gamma relaxation",
    "Chambolle-Pock": "gamma",
}


def unread(tunings: tuple[str, ...], iterations: list[str]) -> list[str]:
    """Return the options, given after the method, that nothing which ran has read."""
    readers = iterations if tunings[:1] == ("auto",) else tunings[:1]
    read = {option for reader in readers for option in _READ.get(reader, "").split()}
    return [option for option in tunings[1:] if option not in read]
