"""The options of a solve. Each is declared here, once, with its default and its check."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar

from psplit import _core
from psplit._inputs import arrays
from psplit._threads import default_threads

METHODS = ("auto", "ps1f", "ps2f", "ada3op", "cp-bt", "tseng-pd", "frb-pd")
SELECTIONS = ("greedy", "cyclic", "random")
PARTS = (
    "presolve",
    "fusion",
    "equilibration",
    "adaptation",
    "acceleration",
    "coupling",
    "factorisation",
    "working_set",
    "sketch",
    "polish",
)
_MOST_THREADS = 1024  # OpenMP aborts the process if it cannot start what it is asked for


def _parts(value: Any, what: str) -> frozenset[str]:
    names = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return frozenset(arrays.choice(name, what, PARTS) for name in names)


def _callable(value: Any, what: str) -> Any:
    if not callable(value):
        raise TypeError(f"{what} must be callable, not {type(value).__name__}")
    return value


def _option(default: Any, check: Callable[..., Any], **limits: Any) -> Any:
    return dataclasses.field(default=default, metadata={"check": check, "limits": limits})


@dataclasses.dataclass(frozen=True)
class Options:
    """Keyword Args:
    method: "auto", or one of the published methods, which are not tuned for you.
    tol: the relative tolerance. With 0, the solve runs to `max_iter`.
    max_iter: the most iterations.
    time_limit: the most seconds. A long step is abandoned soon after them.
    threads: the most threads. By default, the cores that this process may use.
    callback: called with an `Info` after each iteration; returning true stops the solve.
    verbose: print the plan and a log.
    history: record every iteration in `result.history`.
    gamma: the weight of the primal against the dual. "auto" adapts it unless it is given.
    delta: the factor by which backtracking shortens a step.
    rho_max: the cap on backtracked steps. By default, a million times the first.
    relaxation: the over-relaxation of the projection, in (0, 2).
    select: which blocks step in an iteration of projective splitting: "greedy", "cyclic" or
        "random". By default all do.
    blocks_per_iteration: how many are selected, beside the last. By default, a quarter.
    disable: parts of "auto" to switch off.
    warn: whether a solve that ends unsolved warns.
    """

    method: str = _option("auto", arrays.choice, known=METHODS)
    tol: float = _option(1e-6, arrays.number, least=0)
    max_iter: int = _option(50_000, arrays.count, least=1)
    time_limit: float | None = _option(None, arrays.number, least=0, infinite=True)
    threads: int | None = _option(None, arrays.count, least=1)
    callback: Callable[[Any], Any] | None = _option(None, _callable)
    verbose: bool = _option(False, arrays.flag)
    history: bool = _option(False, arrays.flag)
    gamma: float | None = _option(None, arrays.positive)
    delta: float = _option(0.7, arrays.positive, below=1)
    rho_max: float | None = _option(None, arrays.positive)
    relaxation: float | None = _option(None, arrays.positive, below=2)
    select: str | None = _option(None, arrays.choice, known=SELECTIONS)
    blocks_per_iteration: int | None = _option(None, arrays.count, least=1)
    disable: Collection[str] = _option((), _parts)
    warn: bool = _option(True, arrays.flag)

    def tunings(self) -> tuple[str, ...]:
        """Return those that were given of the options that only some iterations read."""
        if self is _DEFAULTS:
            return ()
        names = ("gamma", "delta", "rho_max", "relaxation", "select", "blocks_per_iteration")
        return (self.method, *(n for n in names if getattr(self, n) != getattr(_DEFAULTS, n)))

    def selects(self) -> bool:
        """Return whether a published method is to step in only some blocks at a time."""
        return self.method in ("ps1f", "ps2f") and bool(self.select or self.blocks_per_iteration)

    def team(self) -> int:
        return min(self.threads or default_threads(), _MOST_THREADS)

    def native(self, threads: int) -> _core.Settings:
        return _core.Settings(self, threads)


_FIELDS = {field.name: field for field in dataclasses.fields(Options)}
_DEFAULTS = Options()


def read_options(given: dict[str, Any], others: Collection[str] = ()) -> Options:
    """Check the options of a call, whose own further keywords are `others`."""
    if not given:
        return _DEFAULTS
    checked = {}
    for name, value in given.items():
        field = _FIELDS.get(name)
        if field is None:
            raise TypeError(
                f"unknown option {name!r}: {arrays.suggestion(name, [*_FIELDS, *others])}"
            )
        if value is not None or field.default is not None:
            checked[name] = field.metadata["check"](value, name, **field.metadata["limits"])
    return Options(**checked)


_Function = TypeVar("_Function", bound=Callable[..., Any])


def takes_options(function: _Function) -> _Function:
    """Spell out `**options` in a function's signature and docstring."""
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=field.default)
        for name, field in _FIELDS.items()
        if name not in signature.parameters
    ]
    function.__dict__["__signature__"] = signature.replace(parameters=own + added)
    listing = inspect.cleandoc(Options.__doc__ or "").replace("\n", "\n    ")
    text, heading, example = inspect.cleandoc(function.__doc__ or "").partition("\n\nExample:")
    function.__doc__ = f"{text}\n\n{listing}{heading}{example}"
    return function
