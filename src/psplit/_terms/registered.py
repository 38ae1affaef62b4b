"""Named, reusable operators that users add."""

from __future__ import annotations

import contextlib
import importlib
import inspect
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import LowLevelCallable

from psplit._inputs import arrays
from psplit._inputs.arrays import IndexArray
from psplit._inputs.each import is_vector, kept, taken, varies, width
from psplit._storage import Stored
from psplit._terms.pieces import Role
from psplit._terms.term import Term
from psplit._terms.user import UserTerm, check_function

_definitions: dict[str, Definition] = {}


class Definition(Stored):
    """Makes the terms of a registered operator: call it with the parameters."""

    def __init__(
        self,
        name: str,
        module: str,
        functions: dict[str, Any],
        defaults: dict[str, Any],
        constraint: bool,
    ) -> None:
        self.__name__, self._module, self._functions = name, module, functions
        self._defaults, self._constraint = defaults, constraint
        self._compiled = any(isinstance(f, LowLevelCallable) for f in functions.values())
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(key, kind, default=value) for key, value in defaults.items()]
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Term:
        try:
            given = self.__signature__.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{self.__name__}: {error}") from None
        given.apply_defaults()
        return Registered(self, dict(given.arguments))

    def __repr__(self) -> str:
        return f"<operator {self.__name__}{self.__signature__}>"

    def _data(self) -> dict[str, Any]:
        return {"name": self.__name__, "module": self._module}

    def _by_value(self) -> tuple[Any, ...]:
        """For workers that cannot import the module that registered it."""
        return Definition, (
            self.__name__,
            self._module,
            self._functions,
            self._defaults,
            self._constraint,
        )

    @classmethod
    def _restore(cls, data: dict[str, Any]) -> Definition:
        if data["name"] not in _definitions:
            with contextlib.suppress(ImportError):
                importlib.import_module(data["module"])
        return registered(data["name"])


class Registered(UserTerm):
    """A registered operator with its parameters, which can be read back as attributes."""

    def __init__(self, definition: Definition, parameters: dict[str, Any]) -> None:
        super().__init__()
        self._name, self._definition = definition.__name__, definition
        for name, value in parameters.items():
            value = self._in_own_order(value, f"{self._name}: {name}")
            checked = self._checked(value, f"{self._name}: {name}", infinite=True)
            self._arguments[name] = kept(value, checked)
            if varies(checked):  # the functions take one problem's parameters
                self._set_aside(np.ones_like(checked))
        functions = definition._functions
        role = (
            Role.SET
            if definition._constraint
            else Role.FORWARD
            if "grad" in functions
            else Role.PROX
        )
        flat = np.hstack([[], *(() if self._varies else self._arguments.values())])
        self._define_user(role, functions, keywords=self._arguments, parameters=flat)

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("_arguments", ()):
            raise AttributeError(f"the term has no parameter {name!r}")
        return self._arguments[name]

    def _reordered(self, order: IndexArray) -> Term:
        moved = {
            name: taken(value, order)
            for name, value in self._arguments.items()
            if is_vector(value) and width(value) == order.size
        }
        return Registered(self._definition, self._arguments | moved)

    def _stored_arguments(self) -> dict[str, Any]:
        return {"definition": self._definition, "parameters": self._arguments}


def register(
    name: str,
    *,
    prox: Any = None,
    grad: Any = None,
    value: Any = None,
    parameters: Mapping[str, Any] | None = None,
    constraint: bool = False,
) -> Definition:
    """Add a named operator, and return what makes its terms.

    The terms print and pickle under this name. To load one, psplit imports the module that
    called `register`, so call it at import time. A module may register a name again.

    Args:
        name: an identifier.
        prox: `prox(t, rho, **parameters) -> x`, or a `scipy.LowLevelCallable`.
        grad: `grad(v, **parameters) -> g`, likewise. With it, the operator takes forward steps.
        value: `value(v, **parameters) -> float`, likewise.
        parameters: their names and defaults. Each is a number or a vector.
        constraint: whether `prox` projects onto a set.
    """
    if not (isinstance(name, str) and name.isidentifier()):
        raise ValueError(f"register: name must be an identifier, not {name!r}")
    module = sys._getframe(1).f_globals.get("__name__", "__main__")
    owner = _definitions[name]._module if name in _definitions else module
    if name in sys.modules["psplit"].__all__ or owner != module:
        raise ValueError(
            f"register: the name {name} is taken by {owner if owner != module else 'psplit'}"
        )
    given = {"prox": prox, "grad": grad, "value": value}
    functions = {key: function for key, function in given.items() if function is not None}
    for key, function in functions.items():
        check_function(function, name, key)
    if arrays.flag(constraint, "register: constraint") and (prox is None or grad is not None):
        raise ValueError(f"{name}: a constraint needs prox, and cannot have grad")
    if prox is None and grad is None:
        raise ValueError(f"{name}: give prox, grad or both")
    _definitions[name] = Definition(
        name, module, functions, dict(parameters or {}), bool(constraint)
    )
    return _definitions[name]


def registered(name: str) -> Definition:
    """Return the operator that was registered under this name.

    Args:
        name: as it was given to `register`.
    """
    if name not in _definitions:
        raise ValueError(
            f"no operator is registered as {name!r}: import the module that registers it"
        )
    return _definitions[name]
