"""Terms whose operators the user supplies, in Python or compiled."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import LowLevelCallable

from psplit import _core
from psplit._inputs import arrays
from psplit._inputs.arrays import IndexArray, Vector
from psplit._inputs.each import aligned, taken
from psplit._inputs.labels import index_of, leading
from psplit._maps.linear_map import as_map
from psplit._terms.pieces import Piece, Role
from psplit._terms.pyproximal import value_of
from psplit._terms.term import Term

# Version 1 of the C interface, in include/psplit_operator.h.
_PROX_SIGNATURE = "int (int64_t, double *, double, double *, double *, void *)"
_FUNCTION_SIGNATURE = "int (int64_t, double *, double *, double *, void *)"
_INT64 = re.compile(r"\b(long long|long|(Py_)?ssize_t|intptr_t|\w*npy_intp|\w*int64_t)\b")
_NO_PARAMETERS = np.zeros(0)


def get_include() -> str:
    """Return the folder of `psplit_operator.h` and `psplit_operator.pxd`."""
    return str(Path(__file__).parent.parent / "include")


def _plain(signature: str) -> str:
    return re.sub(r"\bconst\b|\s", "", _INT64.sub("int64_t", signature))


def check_function(function: Any, owner: str, name: str) -> None:
    if isinstance(function, LowLevelCallable):
        wanted = _PROX_SIGNATURE if name == "prox" else _FUNCTION_SIGNATURE
        if _plain(function.signature) != _plain(wanted):
            raise ValueError(
                f"{owner}: {name} has the signature {function.signature!r}, but needs {wanted!r}"
            )
    elif not callable(function):
        raise TypeError(f"{owner}: {name} must be callable, not {type(function).__name__}")


class UserTerm(Term):
    def _wrapped(self, name: str, function: Any, keywords: dict[str, Any]) -> Any:
        """Return the function as C++ takes it: a Python one checks what it returns."""
        if function is None or isinstance(function, LowLevelCallable):
            return function
        what = f"{self._name}: {name}"
        if name == "value":
            return lambda v: arrays.number(
                function(v, **keywords), f"what {what} returned", infinite=True
            )
        # A gradient may overflow at a trial point, which backtracking then rejects.
        return lambda v, *rho: arrays.returned(
            function(v, *rho, **keywords), what, v.size, infinite=not rho
        )

    def _keep(self, name: str, function: Any, optional: bool = False) -> Any:
        if not (optional and function is None):
            check_function(function, self._name, name)
        self._arguments[name] = function
        return function

    def _define_user(
        self,
        role: int,
        functions: dict[str, Any],
        lipschitz: float = 0.0,
        keywords: dict[str, Any] | None = None,
        parameters: Vector = _NO_PARAMETERS,
    ) -> None:
        forward = "apply" if "apply" in functions else "grad"
        prox, grad, value = (
            self._wrapped(name, functions.get(name), keywords or {})
            for name in ("prox", forward, "value")
        )
        flags = forward == "grad", not role & Role.TWO_STEPS, bool(role & Role.SET)
        op = _core.user_operator(self._name, prox, grad, value, parameters, lipschitz, *flags)
        self._pieces = (Piece(op, role),)


class Prox(UserTerm):
    """A convex function, or a maximal monotone operator, given by its resolvent.

    Args:
        prox: `prox(t, rho) -> x`; a `scipy.LowLevelCallable`; or an object with such a method
            `prox`, as a PyProximal operator is.
        value: `value(v) -> float`. Without it, the result has no objective.
        constraint: whether `prox` projects onto a set. It then needs no value, and the solver
            can tell if the problem is infeasible.
    """

    def __init__(self, prox: Any, value: Any = None, constraint: bool = False) -> None:
        super().__init__()
        functions = {
            "prox": self._keep("prox", getattr(prox, "prox", prox)),
            "value": self._keep("value", value, True),
        }
        if value is None and hasattr(prox, "prox"):
            functions["value"] = value_of(prox)
        self._arguments.update(prox=prox, constraint=arrays.flag(constraint, "Prox: constraint"))
        self._define_user(Role.SET if constraint else Role.PROX, functions)


class Smooth(UserTerm):
    """A smooth convex function, given by `grad(v) -> g` or a `scipy.LowLevelCallable`.

    Args:
        grad: the gradient.
        value: `value(v) -> float`. Without it, the result has no objective.
        lipschitz: the gradient's Lipschitz constant. Only fixed steps are checked against it.
    """

    def __init__(self, grad: Any, value: Any = None, lipschitz: float | None = None) -> None:
        super().__init__()
        functions = {"grad": self._keep("grad", grad), "value": self._keep("value", value, True)}
        bound = 0.0
        if lipschitz is not None:
            bound = self._arguments["lipschitz"] = arrays.number(
                lipschitz, "Smooth: lipschitz", least=0
            )
        self._define_user(Role.FORWARD, functions, bound)


class Monotone(UserTerm):
    """A single-valued monotone operator, which need not be a gradient. `grad(v)` applies it.

    Args:
        apply: `apply(v) -> y`, a `scipy.LowLevelCallable`, or a square matrix or linear map `M`
            that stands for `M v + offset`.
        cocoercive: whether one forward step is enough. If not, it must be Lipschitz.
        offset: for a matrix only.
    """

    def __init__(
        self, apply: Any, cocoercive: bool = False, offset: ArrayLike | None = None
    ) -> None:
        super().__init__()
        if np.ndim(cocoercive):
            raise TypeError(
                "Monotone: cocoercive must be True or False; pass a vector as offset=..."
            )
        one_step = arrays.flag(cocoercive, "Monotone: cocoercive")
        role = Role.FORWARD if one_step else Role.FORWARD | Role.TWO_STEPS
        self._arguments.update(apply=apply, cocoercive=one_step, offset=None)
        if isinstance(apply, LowLevelCallable) or (
            callable(apply) and not hasattr(apply, "matvec")
        ):
            if offset is not None:
                raise TypeError("Monotone: offset goes with a matrix; add it inside the function")
            self._define_user(role, {"apply": self._keep("apply", apply)})
            return
        self._labels = leading([index_of(apply), index_of(apply, 1)])
        apply = aligned(apply, self._labels, "Monotone: apply, in its columns,", 1)
        self._arguments["apply"] = M = as_map(apply, "Monotone: apply")
        if M.shape[0] != M.shape[1]:
            raise ValueError(f"Monotone: apply must be square, not {M.shape[0]} x {M.shape[1]}")
        self._fix_size(M.shape[0], "apply")
        self._varies = M._varies
        q = 0.0 if offset is None else self._values("offset", offset)
        self._define(role, "monotone_matrix", M._native, q, one_step)

    def _reordered(self, order: IndexArray) -> Term:
        M = taken(taken(self._arguments["apply"], order), order, 1)
        return Monotone(M, self.cocoercive, taken(self.offset, order))
