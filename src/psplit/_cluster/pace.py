"""How boldly a solve on a cluster goes on, from what its checks have shown."""

from __future__ import annotations

import math

_GOOD_GAIN = 0.3  # in the error from one check to the next; any less is a setback
_DEEPEST_GAIN = 1e-3  # after which a new metric is worth its pass
_FEWEST_PASSES, _PASSES_PER_SETBACK = 2, 2  # of the splitting between checks
_FAR_FROM_PROOF = 10  # times the error that is allowed
_MOST_DOUBLINGS = 3  # of the rows near kinks that the client takes
_USUAL_CAUTION, _LEAST_CAUTION = 0.1, 1e-8
_LEAST_GAIN, _PATIENCE = 0.99, 10  # a solve stalls after so many checks without such a gain


class Pace:
    """`caution` is the secants' share of the metric, adapted as by Levenberg and Marquardt."""

    def __init__(self, cold: bool) -> None:
        self.caution = 1.0 if cold else _USUAL_CAUTION
        self.error = math.inf  # that the last models expect of their point
        self._gain, self._setbacks, self._idle = 0.0, 0, 0
        self._least = math.inf, math.inf
        self._has_plunged = False  # as an objective does on its way to zero, at a steady rate

    def note_error(self, error: float) -> None:
        self._gain = min(error / self.error, 1) if self.error else 0.0
        self._setbacks += self.is_slow() and not self._has_plunged
        self.error = error

    def is_slow(self) -> bool:
        return self._gain > _GOOD_GAIN

    def passes(self) -> int:
        """The splitting converges from anywhere, so it gets ever longer if nothing else helps."""
        return _FEWEST_PASSES + _PASSES_PER_SETBACK * self._setbacks

    def target(self, allowed: float) -> float:
        """Return the estimate of the error at which the splitting is to pause."""
        wanted = min(max(_DEEPEST_GAIN * self.error, allowed), _GOOD_GAIN * self.error)
        return wanted * _GOOD_GAIN**self._setbacks

    def expected(self) -> float:
        return self.error * max(self._gain, _DEEPEST_GAIN)

    def may_be_rough(self, expected: float, allowed: float) -> bool:
        """Return whether the next check is unlikely to lead to a proof, and needs no more than a
        sample of the curvature."""
        return not self._setbacks and expected > _FAR_FROM_PROOF * allowed

    def effort(self) -> int:
        return 1 << min(self._setbacks, _MOST_DOUBLINGS)

    def note_decrease(self, decrease: float, objective: float, allowed: float) -> None:
        """Take the fall in the objective since the last check, which is infinite if unknown."""
        self._has_plunged = _GOOD_GAIN * abs(objective) < decrease < math.inf
        if decrease < -allowed:
            self.caution = min(8 * self.caution, 1.0)
        elif decrease > (1 - _GOOD_GAIN) * self.error:
            self.caution = max(self.caution / 4, _LEAST_CAUTION)

    def has_stalled(self, gap: float, has_gained: bool) -> bool:
        now = self.error, gap
        has_gained |= any(
            new < _LEAST_GAIN * old for new, old in zip(now, self._least, strict=True)
        )
        self._least = min(self._least[0], self.error), min(self._least[1], gap)
        self._idle = 0 if has_gained else self._idle + 1
        return self._idle > _PATIENCE
