"""Losses: sums over samples, each with its weight."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from psplit._inputs import arrays
from psplit._inputs.arrays import IndexArray, Values
from psplit._inputs.each import Each, PerProblem, aligned, is_vector, kept, taken, varies, width
from psplit._inputs.labels import crossed, leading, vector_index
from psplit._terms.pieces import Role
from psplit._terms.term import Term


class SquaredError(Term):
    """`sum w_j (v_j - b_j)^2 / 2`.

    Args:
        b: the targets: one number, or one for each entry.
        weight: `w`: one number, or one for each entry. It must not be negative.

    Example:
        >>> import psplit as ps
        >>> A = [[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]
        >>> print(ps.solve(ps.SquaredError([1.0, 3.0, 5.0]) @ A).x.round(3))
        [1. 2.]
    """

    _separable = True

    def __init__(self, b: ArrayLike = 0.0, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        self._define(Role.FORWARD, "squared_error", self._values("b", b), self._weights(weight))


class Huber(Term):
    """Weighted, in `r = v - b`: `r^2 / 2` up to `delta`, then `delta (|r| - delta / 2)`.

    Args:
        b: the targets: one number, or one for each entry.
        delta: the residual from which the loss is linear: one positive number, or one for each
            entry.
        weight: `w`: one number, or one for each entry. It must not be negative.

    Example:
        >>> import psplit as ps
        >>> ps.Huber(0.0, delta=1.0)([0.5, 3.0])
        2.625
    """

    _separable = True

    def __init__(self, b: ArrayLike = 0.0, delta: ArrayLike = 1.0, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        center, reach = self._values("b", b), self._values("delta", delta, least=0)
        self._refuse(reach == 0, "Huber: delta must be positive")
        self._define(Role.FORWARD, "huber", center, reach, self._weights(weight))


class AbsoluteError(Term):
    """`sum w_j |v_j - b_j|`.

    Args:
        b: the targets: one number, or one for each entry.
        weight: `w`: one number, or one for each entry. It must not be negative.
    """

    _separable = True

    def __init__(self, b: ArrayLike = 0.0, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        center = self._values("b", b)
        self._define(Role.L1, "l1", self._weights(weight), center)


class Quantile(Term):
    """The pinball loss `sum w_j max(tau r_j, (tau - 1) r_j)`, with `r = b - v`.

    Args:
        b: the targets: one number, or one for each entry.
        tau: the level, from 0 to 1: one number, or one for each entry.
        weight: `w`: one number, or one for each entry. It must not be negative.

    Example:
        >>> import numpy as np, psplit as ps
        >>> fit = ps.Quantile([1.0, 2.0, 3.0, 4.0, 50.0], tau=0.7) @ np.ones((5, 1))
        >>> print(ps.solve(fit).x.round(3))
        [4.]
    """

    _separable = True

    def __init__(self, b: ArrayLike = 0.0, tau: ArrayLike = 0.5, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        center, level, w = (
            self._values("b", b),
            self._values("tau", tau, least=0),
            self._weights(weight),
        )
        self._refuse(level > 1, "Quantile: tau must be between 0 and 1")
        self._define(Role.PROX, "pinball", center, level, w)


class Power(Term):
    """`sum w_j |v_j - b_j|^p / p`, for `p >= 1`.

    Args:
        p: the exponent, one number.
        b: the targets: one number, or one for each entry.
        weight: `w`: one number, or one for each entry. It must not be negative.
    """

    _separable = True

    def __init__(self, p: float, b: ArrayLike = 0.0, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        power, center, w = (
            self._number("p", p, least=1),
            self._values("b", b),
            self._weights(weight),
        )
        if varies(power):
            self._set_aside((power == 1) | (power == 2))
            self._define(Role.SLOPED, "power", power, center, w)
        elif power == 1:
            self._define(Role.L1, "l1", w, center)
        elif power == 2:
            self._define(Role.FORWARD, "squared_error", center, w)
        else:
            self._define(Role.SLOPED, "power", power, center, w)


class Poisson(Term):
    """The negative log-likelihood of counts `y`, without its constant.

    With `link="log"` it is `sum w_j (exp(v_j) - y_j v_j)`, as in regression. With
    `link="identity"` it is `sum w_j (v_j - y_j log v_j)` on `v >= 0`, as in imaging.

    Args:
        y: the counts, which must not be negative, and need not be whole.
        weight: `w`: one number, or one for each entry. It must not be negative.
        link: "log" if the means are `exp(v)`, or "identity" if they are `v`.
    """

    _separable = True

    def __init__(
        self, y: ArrayLike, weight: ArrayLike = 1.0, link: Literal["log", "identity"] = "log"
    ) -> None:
        super().__init__()
        counts, w = self._values("y", y, least=0), self._weights(weight)
        self._arguments["link"] = arrays.choice(link, "Poisson: link", ("log", "identity"))
        role, name = (Role.FORWARD, "poisson") if link == "log" else (Role.SLOPED, "poisson_mean")
        self._define(role, name, counts, w)


class Tweedie(Term):
    """Half of the weighted Tweedie deviance of amounts `y` from the means `m = exp(v)`.

    For each sample that is `m^(2-p) / (2-p) + y m^(1-p) / (p-1)`, less its value at `m = y`. In the
    limits it is Poisson's, `m - y - y log(m / y)`, and the Gamma's, `y / m - 1 + log(m / y)`.

    Args:
        y: the amounts, which must not be negative, nor zero if the power is 2.
        power: `p`, from 1 to 2. The variance is in proportion to the mean to this power.
        weight: `w`, such as each policy's exposure: one number, or one for each sample.

    Example:
        With only an intercept, the fitted mean is that of the amounts:

        >>> import numpy as np, psplit as ps
        >>> fit = ps.solve(ps.Tweedie([0.0, 0.0, 6.0], power=1.5) @ np.ones((3, 1)))
        >>> print(np.exp(fit.x).round(3))
        [2.]
    """

    _separable = True

    def __init__(self, y: ArrayLike, power: float, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        amounts, p = self._values("y", y, least=0), self._number("power", power)
        w = self._weights(weight)
        self._refuse((p < 1) | (p > 2), "Tweedie: power must be from 1 to 2")
        self._refuse((p == 2) & (amounts == 0), "Tweedie: with a power of 2, y must be positive")
        self._define(Role.FORWARD, "tweedie", p, amounts, w)


class Multinomial(Term):
    """The softmax loss `sum w_i (log sum_c exp(V[i, c]) - V[i, y_i])`.

    `V` is `v` read as a C-ordered array with a row per sample and a column per class.

    Args:
        y: the class of each sample, counted from 0.
        weight: `w`: one number, or one for each sample.
        classes: how many there are; by default the largest in `y` plus one.
    """

    def __init__(self, y: ArrayLike, weight: ArrayLike = 1.0, classes: int | None = None) -> None:
        super().__init__()
        samples = leading([vector_index(y), vector_index(weight)])
        weight = aligned(weight, samples, "Multinomial: weight")
        labels, largest = self._read_classes(y, classes is None)
        w = self._checked(weight, "Multinomial: weight", least=0)
        count = arrays.count(
            largest + 1 if classes is None else classes, "Multinomial: classes", least=largest + 1
        )
        if is_vector(kept(weight, w)) and width(w) != width(labels):
            raise ValueError(
                f"Multinomial: weight has length {width(w)}, but y has {width(labels)}"
            )
        self._arguments.update(y=kept(y, labels), weight=kept(weight, w), classes=count)
        self._fix_size(width(labels) * count, "y")
        self._labels = crossed(samples, None, (width(labels), count))
        self._define(Role.FORWARD, "multinomial", labels, count, w)

    def _reordered(self, order: IndexArray) -> Term:
        samples = order[:: self.classes] // self.classes
        return Multinomial(taken(self.y, samples), taken(self.weight, samples), self.classes)

    def _read_classes(self, y: Any, counting: bool) -> tuple[Any, int]:
        """Return them as integers, and the largest. In a stack, C++ refuses one too large."""
        if not varies(y):
            labels = arrays.integers(y, "Multinomial: y")
            return labels, int(labels.max(initial=0))
        rows: Any = np.nan_to_num(self._checked(y, "Multinomial: y", least=0), posinf=0, neginf=0)
        self._set_aside(rows % 1)
        largest = int(np.nanmax(y.array)) if counting and isinstance(y, Each) and len(y) else 0
        return rows.astype(np.int64).view(PerProblem), largest


class _Classification(Term):
    _separable = True

    def _signs(self, y: ArrayLike) -> Values:
        signs = self._values("y", y)
        advice = "for labels 0 and 1, pass 2 * y - 1"
        self._refuse(abs(signs) != 1, f"{self._name}: y must hold only -1 and +1; {advice}")
        return signs


class Logistic(_Classification):
    """`sum w_j log(1 + exp(-y_j v_j))`, with `y` in {-1, +1}.

    Args:
        y: the class of each sample, as -1 or +1.
        weight: `w`: one number, or one for each entry. It must not be negative.

    Example:
        >>> import psplit as ps
        >>> X, y = [[2.0, 0.1], [-1.0, 0.2], [1.0, -0.1]], [1, -1, 1]
        >>> print(ps.solve(ps.Logistic(y) @ X + ps.L1(0.5)).x.round(2))
        [1.42 0.  ]
    """

    def __init__(self, y: ArrayLike, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        self._define(Role.FORWARD, "logistic", self._signs(y), self._weights(weight))


class Hinge(_Classification):
    """`sum w_j max(0, 1 - y_j v_j)`, with `y` in {-1, +1}.

    Args:
        y: the class of each sample, as -1 or +1.
        weight: `w`: one number, or one for each entry. It must not be negative.
    """

    def __init__(self, y: ArrayLike, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        signs, w = self._signs(y), self._weights(weight)
        self._define(Role.PROX, "kink", signs, -w * (signs > 0), w * (signs < 0))


class SquaredHinge(_Classification):
    """`sum w_j max(0, 1 - y_j v_j)^2`, with `y` in {-1, +1}.

    Args:
        y: the class of each sample, as -1 or +1.
        weight: `w`: one number, or one for each entry. It must not be negative.
    """

    def __init__(self, y: ArrayLike, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        self._define(Role.FORWARD, "squared_hinge", self._signs(y), self._weights(weight))
