"""A problem with holes for its arguments, and the values that fill them."""

from __future__ import annotations

import dataclasses
import inspect
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from psplit._inputs import arrays, deferred
from psplit._inputs.arrays import Vector
from psplit._inputs.each import Each, MayVary, PerProblem, varying_in
from psplit._inputs.labels import Labels, leading
from psplit._maps.linear_map import Matrix
from psplit._parametric.arguments import Argument, Given
from psplit._planning.plan import read_problem
from psplit._terms.problem import Problem


def is_array(value: Any) -> bool:
    if isinstance(value, numbers.Real | list | tuple | Each):
        return not isinstance(value, bool)
    return hasattr(value, "__array__") and not scipy.sparse.issparse(value)


def _same_labels(first: tuple[Labels, ...], second: tuple[Labels, ...]) -> bool:
    return len(first) == len(second) and all(
        a is b or (a is not None and b is not None and a.equals(b))
        for a, b in zip(first, second, strict=True)
    )


@dataclasses.dataclass
class Call:
    """The arguments of one solve. Arrays are private copies with a leading axis."""

    names: list[str]
    values: list[Any]
    is_array: list[bool]
    labels: list[tuple[Labels, ...]]  # along the axes of one problem's value
    stacked: frozenset[int]  # those that came as an Each
    problems: Labels = None

    @classmethod
    def read(cls, names: list[str], given: Sequence[Any], last: Call | None) -> Call:
        """An array that has not changed stays the same object, and so keeps what was made of it."""
        eaches = {k: own for k, own in enumerate(given) if isinstance(own, Each)}
        for k, each in eaches.items():
            if len(each) != len(eaches[first := min(eaches)]):
                raise ValueError(
                    f"{names[k]} has {len(each)} problems, "
                    f"but {names[first]} has {len(eaches[first])}"
                )
        problems = leading(each._index for each in eaches.values())
        call = cls(
            names,
            list(given),
            [*map(is_array, given)],
            [()] * len(given),
            frozenset(eaches),
            problems,
        )
        for k, own in enumerate(given):
            if k in eaches:
                own = own._matching(problems, names[k])
                rows, call.labels[k] = deferred.read(own.array), own._own_labels
            elif call.is_array[k]:
                rows, call.labels[k] = (
                    arrays.real_array(own, names[k])[None],
                    tuple(getattr(own, "axes", ())),
                )
            else:
                continue
            # A matrix of float32 stays so, as it does in a term.
            kind = np.float32 if rows.dtype.char in "ef" and rows.ndim == 3 else np.float64
            before = last.values[k] if last and not eaches else None
            is_same = (
                type(before) is np.ndarray and before.dtype == kind and np.array_equal(before, rows)
            )
            call.values[k] = before if is_same else np.array(rows, kind)
        return call

    @property
    def count(self) -> int:
        return len(self.values[min(self.stacked)]) if self.stacked else 1

    def is_like(self, other: Call) -> bool:
        """Return whether the function would make a problem of the same form."""
        if self.is_array != other.is_array or not all(map(_same_labels, self.labels, other.labels)):
            return False
        return all(
            (a.shape[1:], a.dtype) == (b.shape[1:], b.dtype) if is_numeric else a is b
            for a, b, is_numeric in zip(self.values, other.values, self.is_array, strict=True)
        )

    def taken(self, rows: Any) -> Call:
        """Return some problems of a stack; for a number, that one as no stack."""
        is_one = isinstance(rows, int)
        values = [
            own[[rows] if is_one else rows] if k in self.stacked else own
            for k, own in enumerate(self.values)
        ]
        return dataclasses.replace(
            self, values=values, stacked=frozenset() if is_one else self.stacked, problems=None
        )


def names_of(function: Callable[..., Any], count: int) -> list[str]:
    """Return what to call each argument in an error."""
    try:
        known = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        known = inspect.Signature().parameters.values()
    named = [own.name for own in known if own.kind <= own.POSITIONAL_OR_KEYWORD]
    return [named[k] if k < len(named) else f"argument {k}" for k in range(count)]


class Template:
    """The problem that a function makes of arguments like these. Its terms are checked once."""

    def __init__(self, function: Callable[..., Any], call: Call) -> None:
        holes = [
            Given(k, own, call.labels[k]) if call.is_array[k] else own
            for k, own in enumerate(call.values)
        ]
        total, blocks = read_problem(function(*holes))
        if blocks is not None:
            raise TypeError("Parametric: the function must return a sum of terms, not Blocks")
        self.problem = Problem([total])._aligned()
        self.variables = leading(term._labels for term in self.problem)
        if not all(isinstance(own, Argument) for _, own in varying_in(self.problem)):
            raise TypeError(
                "Parametric: pass an Each as an argument, and make none in the function"
            )
        self._uses: dict[int, frozenset[int]] = {}
        self._made: dict[int, tuple[list[Any], Any]] = {}  # by the part: its values, and the result

    def fill(self, call: Call, is_loaded: bool = False) -> Problem:
        """Return the problem at these values. Those of a stack are an `Each`, or else loaded."""

        def value_of(argument: Argument) -> Any:
            rows: Vector = argument.value(call.values)
            if not argument.uses & call.stacked:
                return float(rows[0]) if rows.ndim == 1 else rows[0]
            return rows.view(PerProblem) if is_loaded else Each(rows, call.problems)

        def make(part: Any) -> Any:
            if type(part) is not Matrix:
                return part._restore(filled(part._data()))
            names = ", ".join(call.names[k] for k in sorted(part._stored.uses))
            G = Matrix(value_of(part._stored), f"the matrix {names}")
            G._own_labels = part._own_labels
            return G

        def filled(part: Any) -> Any:
            if isinstance(part, Argument):
                return value_of(part)
            if type(part) is dict:
                return {key: filled(item) for key, item in part.items()}
            if type(part) in (list, tuple):
                return type(part)(map(filled, part))
            if not (isinstance(part, MayVary) and part._varies):
                return part
            if (uses := self._uses_of(part)) & call.stacked:
                return make(part)
            values = [call.values[k] for k in uses]
            before, made = self._made.get(id(part), ([None], None))
            if any(a is not b for a, b in zip(values, before, strict=False)):
                self._made[id(part)] = values, (made := make(part))
            return made

        terms, constant = self.problem._flatten()
        return Problem(filled(terms), filled(constant))

    def _uses_of(self, part: MayVary) -> frozenset[int]:
        if id(part) not in self._uses:
            found: Any = varying_in(part)
            self._uses[id(part)] = frozenset[int]().union(*(own.uses for _, own in found))
        return self._uses[id(part)]
