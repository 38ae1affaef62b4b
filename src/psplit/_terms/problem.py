"""Sums of terms, and the `+` and `*` that terms and sums share."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

from psplit._inputs import arrays
from psplit._inputs.each import Each, MayVary, aligned, kept, varies
from psplit._inputs.labels import Labels, labels_of, leading
from psplit._maps.linear_map import as_map

AnyTerm: TypeAlias = Any  # a `Term`, whose module builds on this one


class Summand(MayVary):
    """What a sum is made of: a term, or another sum."""

    __array_ufunc__ = None  # makes `numpy_scalar * term` come here

    def _scaled(self, factor: Any) -> Any:
        raise NotImplementedError

    @property
    def is_stack(self) -> bool:
        """Whether it holds an `Each`, and so stands for many problems."""
        return self._varies

    def _refuse_stack(self) -> None:
        if self._varies:
            raise TypeError(
                "this holds an Each, so it is a stack of problems: "
                "pass it by itself to solve_batch or solve_path"
            )

    def __add__(self, other: Summand | float | Each) -> Problem:
        if isinstance(other, Summand):
            return Problem._join(self, other)
        return self.__radd__(other)

    def __radd__(self, other: float | Each) -> Problem:
        if isinstance(other, Each):
            return Problem([self], other)
        if not isinstance(other, numbers.Real):
            return NotImplemented
        return Problem._join(self, arrays.number(other, "a constant term"))

    def __mul__(self, factor: float | Each) -> Any:
        if isinstance(factor, Each):
            return self._scaled(factor)
        if isinstance(factor, Summand):
            return NotImplemented
        what = f"c * {getattr(self, '_name', 'Problem')}: c"
        factor = arrays.number(factor, what)
        if factor < 0 and not self._is_linear():
            raise ValueError(f"{what} must not be negative, as the result would not be convex")
        return self._scaled(factor) if factor >= 0 else self._negated()._scaled(-factor)

    __rmul__ = __mul__

    def _is_linear(self) -> bool:
        return False

    def _negated(self) -> Any:
        raise NotImplementedError

    def __neg__(self) -> Any:
        if not self._is_linear():
            name = getattr(self, "_name", "this sum")
            raise ValueError(f"the negative of {name} is not convex: only Linear can be subtracted")
        return self._negated()

    def __sub__(self, other: Summand | float | Each) -> Problem:
        return self + -other if isinstance(other, Summand | numbers.Real | Each) else NotImplemented

    def __rsub__(self, other: float | Each) -> Problem:
        return -self + other if isinstance(other, numbers.Real | Each) else NotImplemented

    def __truediv__(self, divisor: float | Each) -> Any:
        if isinstance(divisor, Each):
            return self * (1 / divisor)
        return self * (1 / arrays.positive(divisor, "the divisor of a term"))


class Problem(Summand):
    """A sum of terms, and perhaps a constant, to be minimised. Usually made with `+`.

    Args:
        terms: terms, or other sums.
        constant: a number to add.

    Example:
        >>> import psplit as ps
        >>> problem = ps.SquaredError([1.0, 2.0]) + ps.L1(0.5) + 3
        >>> len(problem), problem([1.0, 0.0])
        (2, 5.5)
    """

    # Until it is first read a sum is a tree of its summands, so that `+` takes constant time.
    _summands: tuple[Any, ...]
    _flat: tuple[tuple[AnyTerm, ...], float] | None = None

    def __init__(self, terms: Iterable[Summand] = (), constant: float | Each = 0.0) -> None:
        summands = tuple(terms)
        for index, term in enumerate(summands):
            if not isinstance(term, Summand):
                raise TypeError(f"Problem: item {index} is {type(term).__name__}, not a term")
        self._summands = (
            *summands,
            kept(constant, self._checked_number(constant, "Problem: constant")),
        )
        self._varies = self._varies or any(term._varies for term in summands)

    @classmethod
    def _join(cls, left: Any, right: Any) -> Problem:
        problem = object.__new__(cls)
        problem._summands = (left, right)
        if left._varies or (type(right) is not float and right._varies):
            problem._varies = True
        return problem

    def _flatten(self) -> tuple[tuple[AnyTerm, ...], float]:
        if self._flat is None:
            terms, constant, stack = [], 0.0, list(self._summands)
            while stack:
                item = stack.pop()
                if isinstance(item, Problem):
                    stack += item._summands
                elif isinstance(item, Summand):
                    terms.append(item)
                else:
                    constant = constant + item
            self._flat = tuple(terms[::-1]), constant
        return self._flat

    @property
    def terms(self) -> tuple[AnyTerm, ...]:
        """The terms, in the order in which they were added."""
        return self._flatten()[0]

    @property
    def constant(self) -> float:
        """The sum of the numbers that were added."""
        return self._flatten()[1]

    def __call__(self, x: Any) -> float:
        """Return the value at `x`, which is infinite if a constraint fails."""
        self._refuse_stack()
        # A term without labels goes by the first that has them, and not by the order of x.
        x = aligned(x, leading(term._labels for term in self.terms), "Problem: x")
        total = self._aligned() if labels_of(x) is None else self
        return float(sum((term(x) for term in total.terms), self.constant))

    def _aligned_to(self, wanted: Labels, what: str = "") -> Problem:
        if wanted is None:
            return self
        terms = (
            term._aligned_to(wanted, f"{term._name} (term {k})") for k, term in enumerate(self)
        )
        return Problem(terms, self.constant)

    def _aligned(self) -> Problem:
        """Put the terms that have labels in the order of the first."""
        return self._aligned_to(leading(term._labels for term in self.terms))

    def named(self, name: str) -> Problem:
        """Return the same sum, with one name on all of its terms.

        Args:
            name: as for `Term.named`.
        """
        return Problem([term.named(name) for term in self.terms], self.constant)

    def __len__(self) -> int:
        return len(self.terms)

    def __iter__(self) -> Iterator[AnyTerm]:
        return iter(self.terms)

    def __matmul__(self, G: Any) -> Problem:
        G = as_map(G, "Problem @ G: G")  # once for all the terms
        total = self._aligned() if labels_of(G) is None else self
        return Problem([term @ G for term in total.terms], self.constant)

    def _is_linear(self) -> bool:
        return all(term._is_linear() for term in self.terms)

    def _negated(self) -> Problem:
        return Problem([term._negated() for term in self.terms], -self.constant)

    def _scaled(self, factor: Any) -> Problem:
        constant = factor * self.constant if varies(self.constant) or self.constant else 0.0
        return Problem([term._scaled(factor) for term in self.terms], constant)

    def __repr__(self) -> str:
        shown = [repr(term) for term in self.terms[:6]]
        shown += [f"... ({len(self) - 6} more terms)"] if len(self) > 6 else []
        if varies(self.constant):
            return " + ".join([*shown, repr(self.constant)])
        return " + ".join(shown + [f"{self.constant:.6g}"] * bool(self.constant or not shown))

    def _data(self) -> dict[str, Any]:
        return {"terms": self.terms, "constant": self.constant}
