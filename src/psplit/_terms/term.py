"""The base class of terms, and what `term @ G` and `c * term` make of one."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from psplit import _core
from psplit._blas import BlasLimit
from psplit._inputs import arrays, deferred
from psplit._inputs.arrays import IndexArray, Values, Vector
from psplit._inputs.each import PerProblem, aligned, is_vector, kept, taken, varies, width
from psplit._inputs.labels import Labels, index_of, leading, order_to_match, vector_index
from psplit._maps.linear_map import LinearMap, as_map, compose
from psplit._terms.pieces import Outline, Piece, Role, make_piece
from psplit._terms.problem import Summand
from psplit._threads import threads_for

_DEEPEST, _DEEPEST_STACK = 500, 100  # within Python's limit on recursion


# From a constraint's dual, along the last axis, to the price of each of its limits.
Pricing = Callable[[Vector], Vector]
_T = TypeVar("_T", bound="Term")


def _argument(name: str) -> property:
    return property(lambda term: (term._gathered() if term._unread else term)._arguments.get(name))


class Term(Summand):
    """One function or constraint of a problem. Terms are immutable and picklable.

    `term @ G` composes with a linear map, `c * term` scales, and `+` makes a `Problem`. The
    arguments that built a term can be read back as attributes.
    """

    _per_coordinate: ClassVar[tuple[str, ...] | None] = None  # None: every vector argument
    # Finds a prox that has no formula. Solving builds on terms, so `psplit` itself supplies this.
    _solve_prox: ClassVar[Callable[[Term, Vector, float], Vector]]

    _name: str  # in messages: the user's name for it, or else its kind
    _given_name: str | None = None
    _kind: str | None = None  # what `_name` was before it was given one
    _has_caption = False  # a name, or labelled rows
    _has_rows = False  # a constraint that is a row of limits
    _arguments: dict[str, Any]
    _separable = False  # a sum over coordinates, which can be cut with the rows of a Dask array
    _unread = False  # an argument is a Dask array, which only a use in this process gathers
    _size: int | None = None  # the length of the argument, if the term fixes it
    _least_size = 0
    _depth = 0  # of the terms inside it
    _labels: Labels = None

    def __init__(self) -> None:
        own = self.__dict__
        own["_name"], own["_arguments"] = type(self).__name__, {}

    # Subclasses read each argument with these, and then define their operator.

    def _values(
        self, name: str, value: Any, least: float = -math.inf, infinite: bool = False
    ) -> Values:
        if type(value) is float and least <= value and (infinite or math.isfinite(value)):
            self._arguments[name] = value
            return value
        what = f"{self._name}: {name}"
        if type(value) is not np.ndarray:
            if self._separable and deferred.is_large_dask_array(value) and value.ndim == 1:
                return self._leave_unread(name, value, what)
            value = self._in_own_order(value, what)
        result = self._checked(value, what, least, infinite)
        self._arguments[name] = own = kept(value, result)
        if is_vector(own):
            self._fix_size(width(result), name)
        return result

    def _leave_unread(self, name: str, array: Any, what: str) -> Values:
        """Return the values of no problem, which pass every check."""
        arrays.check_real(array.dtype, what)
        self._arguments[name] = array = deferred.with_known_shape(array)
        self._fix_size(len(array), name)
        self._unread = True
        return np.zeros((0, len(array))).view(PerProblem)

    def _gathered(self) -> Term:
        """Gather the arguments that were left unread."""
        gathered = {
            name: deferred.read(value) if hasattr(value, "dask") else value
            for name, value in self._arguments.items()
        }
        own = self._lend_name(type(self)(**gathered))
        vars(self).update(vars(own), _labels=self._labels, _unread=False)
        return self

    @functools.cached_property
    def _pieces(self) -> tuple[Piece, ...]:
        if not self._unread:
            raise AttributeError(f"{self._name} has no pieces of its own")
        pieces: tuple[Piece, ...] = vars(self._gathered())["_pieces"]
        return pieces

    def _weights(self, value: Any, name: str = "weight") -> Values:
        return self._values(name, value, least=0)

    def _number(
        self, name: str, value: Any, least: float = -math.inf, infinite: bool = False
    ) -> Any:
        if varies(value):
            rows = self._checked_number(value, f"{self._name}: {name}", least, infinite)
            self._arguments[name] = kept(value, rows)
            return rows
        if isinstance(value, float):  # NumPy's too, which is what a loop over an array yields
            number = float(value)
        else:
            number = arrays.number(value, f"{self._name}: {name}", infinite=True)
        self._values(name, number, least, infinite)
        return number

    def _shape(self, value: Any, ndim: int | None = None) -> tuple[int, ...]:
        self._arguments["shape"] = result = arrays.shape(value, f"{self._name}: shape", ndim=ndim)
        self._fix_size(math.prod(result), "shape")
        return result

    def _in_own_order(self, value: Any, what: str) -> Any:
        """Return a vector in the order of this term's labels, which are its first argument's."""
        if (index := vector_index(value)) is None:
            return value
        self._labels = leading([self._labels, index])
        return aligned(value, self._labels, what)

    def _enclose(self, term: Term) -> None:
        inside = arrays.depth(
            term._depth, "this term", _DEEPEST_STACK if term._varies else _DEEPEST
        )
        self.__dict__["_depth"] = max(self._depth, inside)

    def _inherit_name(self, term: Term) -> None:
        """A term that only moves or scales another goes by the same name."""
        own = self.__dict__
        own["_has_caption"] = True
        if (name := term._given_name) is not None:
            own.update(_kind=own["_name"], _name=name, _given_name=name)

    def _lend_name(self, rebuilt: _T) -> _T:
        return rebuilt if self._given_name is None else rebuilt.named(self._given_name)

    def _fix_size(self, size: int, name: str) -> None:
        if self._size is not None and size != self._size:
            raise ValueError(
                f"{self._name}: {name} has length {size}, but the other arguments have {self._size}"
            )
        self.__dict__["_size"] = size

    def _define(self, role: int, operator: str, *arguments: Any) -> None:
        if not self._unread:
            self.__dict__["_pieces"] = (make_piece(role, operator, *arguments),)

    # The planner's view.

    def _expand(self, n: int, rewrite: bool) -> tuple[Piece, ...]:
        """Return the pieces for an argument of length n; `rewrite` allows any equivalent ones."""
        return self._pieces

    def _outline(self, n: int) -> tuple[Piece | Outline, ...]:
        """Return `_expand(n, False)`, or as much of it as merging reads."""
        return self._expand(n, False)

    def _rewritten_behind(self, G: LinearMap) -> tuple[Piece, ...] | None:
        """Return pieces for `self @ G` that fuse better than the obvious ones, if there are any."""
        return None

    def _dual_size(self, n: int) -> int:
        return n

    def _innermost(self, labels: Labels) -> tuple[Term, Labels]:
        """Return the term whose dual this one has, and the labels of that dual's entries."""
        return self, labels if self._labels is None else self._labels

    def _pricing(self) -> Pricing | None:
        """Return None unless this is a constraint with a limit that can rise."""
        return None

    def _reordered(self, order: IndexArray) -> Term:
        """Return this term with its coordinates in another order."""
        if self._unread:
            self._gathered()
        names = self._arguments if self._per_coordinate is None else self._per_coordinate
        moved = {
            name: taken(value, order)
            for name, value in self._arguments.items()
            if name in names and is_vector(value)
        }
        return type(self)(**(self._arguments | moved))

    def _aligned_to(self, wanted: Labels, what: str) -> Term:
        order = order_to_match(self._labels, wanted, what)
        if order is None:
            return self
        moved = self._lend_name(self._reordered(order))
        moved._labels = wanted
        return moved

    def _check_size(self, n: int, what: str) -> None:
        if n < self._least_size or (self._size is not None and n != self._size):
            needed = self._size if self._size is not None else f"at least {self._least_size}"
            raise ValueError(f"{what} is {n}, but {self._name} needs a length of {needed}")

    # The user's view.

    @property
    def name(self) -> str | None:
        """The name that `named` gave it, or None."""
        return self._given_name

    def named(self: _T, name: str) -> _T:
        """Return the same term with a name, which plans, errors and messages then use.

        A named constraint has an entry in `result.prices`. The name stays through `@`, `*` and
        `Shifted`. Inside a `SeparableSum` or a `Conjugate`, it gets no price.

        Args:
            name: any text. Constraints that share one get their prices in one vector.

        Example:
            >>> import psplit as ps
            >>> cap = ps.Halfspace([1.0, 1.0], 1.0).named("cap")
            >>> round(ps.solve(ps.SquaredError([2.0, 2.0]) + cap).prices["cap"], 6)
            -1.5
        """
        if not isinstance(name, str):
            raise TypeError(f"{self._name}: a name must be a string, not {type(name).__name__}")
        if not name:
            raise ValueError(f"{self._name}: a name must not be empty")
        if name == self._given_name:
            return self
        twin = object.__new__(type(self))
        names = {"_kind": self._kind or self._name, "_name": name, "_given_name": name}
        vars(twin).update(vars(self), **names, _has_caption=True)
        return twin

    def _evaluate_at(self, v: Any, name: str) -> tuple[Vector, tuple[Piece, ...], int]:
        """The pieces follow the labels of `v`, so that a result is in its order."""
        self._refuse_stack()
        what = f"{self._name}: {name}"
        order_to_match(labels := vector_index(v), self._labels, what)  # to blame it for a fault
        term, v = self._aligned_to(labels, what), arrays.vector(v, what)
        if not v.size:
            raise ValueError(f"{self._name}: {name} is empty")
        self._check_size(v.size, f"the length of {name}")
        return v, term._expand(v.size, False), threads_for(v.size**2)

    def __call__(self, v: Any) -> float:
        """Return the value at `v`: for a constraint, 0 if it holds and infinity if not."""
        v, pieces, threads = self._evaluate_at(v, "v")
        if not all(piece.op.has_value() for piece in pieces):
            raise TypeError(f"{self._name} has no value")
        images = (v if piece.map is None else piece.map.matvec(v) for piece in pieces)
        with BlasLimit():
            return math.fsum(
                p.op.value(image, threads) for p, image in zip(pieces, images, strict=True)
            )

    def grad(self, v: Any) -> Vector:
        """Return the gradient at `v`.

        Args:
            v: the point.
        """
        v, pieces, threads = self._evaluate_at(v, "v")
        total = np.zeros(v.size)
        for piece in pieces:
            if not piece.role & (Role.FORWARD | Role.SLOPED):
                raise TypeError(f"{self._name} is not smooth, so it has no gradient")
            G = piece.map
            gradient = piece.op.gradient(v if G is None else G.matvec(v), threads)
            total += gradient if G is None else G._native.adjoint(gradient, threads)
        return total

    def prox(self, t: Any, rho: float = 1.0) -> Vector:
        """Return the minimiser of `rho * term(x) + |x - t|^2 / 2`.

        Where there is no direct formula, as behind a map, the solver finds it.

        Args:
            t: the point.
            rho: the step, which is positive.
        """
        labels, (t, pieces, threads) = vector_index(t), self._evaluate_at(t, "t")
        rho = arrays.positive(rho, f"{self._name}: rho")
        if len(pieces) == 1 and pieces[0].map is None and pieces[0].op.has_prox():
            with BlasLimit():  # its idle threads would spin against ours
                return pieces[0].op.prox(t, rho, threads)
        return Term._solve_prox(self._aligned_to(labels, self._name), t, rho)

    # A term that wraps another is linear if that is.
    def _is_linear(self) -> bool:
        inner = self._arguments.get("term")
        return isinstance(inner, Term) and inner._is_linear()

    def _negated(self) -> Term:
        negated = type(self)(**(self._arguments | {"term": self.term._negated()}))
        negated._labels = self._labels
        return self._lend_name(negated)

    def __matmul__(self, G: Any) -> Term:
        return Composed(self, G)

    def _scaled(self, factor: Any) -> Term:
        return Scaled(factor, self)

    # Properties, since a `__getattr__` would slow every other attribute too.
    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in inspect.signature(cls).parameters:
            if not hasattr(cls, name):
                setattr(cls, name, _argument(name))

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_":
            raise AttributeError(f"terms are immutable: build a new {type(self).__name__}")
        self.__dict__[name] = value

    def __repr__(self) -> str:
        inner = getattr(self._arguments.get("term"), "_given_name", None)
        if self._given_name in (None, inner):
            return self._shown()
        shown = f"({self._shown()})" if isinstance(self, Composed | Scaled) else self._shown()
        return f"{shown}.named({self._given_name!r})"

    def _shown(self) -> str:
        shown = (f"{k}={_brief(v)}" for k, v in self._arguments.items() if v is not None)
        return f"{(self._kind or self._name).partition('(')[0]}({', '.join(shown)})"

    def _stored_arguments(self) -> dict[str, Any]:
        return (self._gathered() if self._unread else self)._arguments

    def _data(self) -> dict[str, Any]:
        data = {"arguments": self._stored_arguments(), "labels": self._labels}
        return data if self._given_name is None else data | {"name": self._given_name}

    @classmethod
    def _restore(cls, data: dict[str, Any]) -> Term:
        term = cls(**data["arguments"])
        term._labels = data["labels"]
        return term.named(data["name"]) if "name" in data else term


def _brief(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, np.ndarray) and value.size <= 4:
        return f"[{', '.join(f'{entry:.6g}' for entry in value)}]"
    if isinstance(value, np.ndarray | list) or hasattr(value, "dask"):
        return f"<{len(value)} {'lists' if isinstance(value, list) else 'values'}>"
    return getattr(value, "__name__", None) or repr(value)


class Composed(Term):
    """`term @ G`."""

    def __init__(self, term: Term, G: Any) -> None:
        self._enclose(term)
        what = f"{term._name} @ G: G"
        mapped = as_map(G, what)
        if mapped._own_labels:
            self._labels = index_of(mapped, 1)
            mapped = aligned(mapped, term._labels, what, 0)
            term = term._aligned_to(index_of(mapped), what) if term._labels is None else term
        term._check_size(mapped.shape[0], f"{term._name} @ G: the number of rows of G")
        self.__dict__.update(
            _name=f"{term._name} @ G",
            _arguments={"term": term, "G": mapped},
            _size=mapped.shape[1],
            _varies=term._varies or mapped._varies,
            _expansions={},
        )
        if term._has_caption or term._labels is not None or mapped._own_labels:
            self._inherit_name(term)

    def _innermost(self, labels: Labels) -> tuple[Term, Labels]:
        term: Term = self.term
        return term._innermost(index_of(self.G))

    def _expand(self, n: int, rewrite: bool) -> tuple[Piece, ...]:
        expansions: dict[bool, tuple[Piece, ...]] = self._expansions
        if rewrite not in expansions:
            term, G = self._arguments.values()
            better = term._rewritten_behind(G) if rewrite else None
            expansions[rewrite] = better or tuple(
                Piece(
                    piece.op, piece.role, compose(piece.map, G), piece.to_dual, None, piece.formula
                )
                for piece in (term._expand(G.shape[0], False) if G.shape[0] else ())
            )
        return expansions[rewrite]

    def _dual_size(self, n: int) -> int:
        term, G = self._arguments.values()
        return int(term._dual_size(G.shape[0]))

    def _reordered(self, order: IndexArray) -> Term:
        return Composed(self.term, taken(self.G, order, 1))

    def _shown(self) -> str:
        inner = f"({self.term!r})" if isinstance(self.term, Scaled) else repr(self.term)
        return f"{inner} @ {self.G!r}"


class Scaled(Term):
    """`factor * term`. A constraint stays as it is, whatever the factor."""

    def __init__(self, factor: Any, term: Term) -> None:
        if isinstance(term, Scaled):
            factor, term = factor * term.factor, term._lend_name(term.term)
        self._enclose(term)
        if type(factor) is not float or not 0 <= factor < math.inf:
            checked = self._checked_number(factor, f"c * {term._name}: c", least=0)
            factor = kept(factor, checked)
            if self._varies:
                self._set_aside(checked == 0)  # such a problem has fewer pieces
        self.__dict__.update(
            _name=term._name,
            _arguments={"factor": factor, "term": term},
            _size=term._size,
            _least_size=term._least_size,
            _labels=term._labels,
            _separable=term._separable,
            _varies=self._varies or term._varies,
            _expansions={},
        )
        if term._has_caption:
            self._inherit_name(term)

    def _innermost(self, labels: Labels) -> tuple[Term, Labels]:
        term: Term = self.term
        return term._innermost(labels)

    def _scale(self, pieces: Iterable[Piece]) -> tuple[Piece, ...]:
        factor = self._arguments["factor"]
        return tuple(
            piece
            if piece.role & Role.SET
            else piece._replace(
                op=_core.make_operator("scaled", factor, piece.op),
                formula=piece.formula and piece.formula.scaled(factor),
            )
            for piece in pieces
            if varies(factor) or factor > 0 or piece.role & Role.SET
        )

    def _expand(self, n: int, rewrite: bool) -> tuple[Piece, ...]:
        expansions: dict[tuple[int, bool], tuple[Piece, ...]] = self._expansions
        if (n, rewrite) not in expansions:
            expansions[n, rewrite] = self._scale(self.term._expand(n, rewrite))
        return expansions[n, rewrite]

    def _rewritten_behind(self, G: LinearMap) -> tuple[Piece, ...] | None:
        return self._scale(self.term._rewritten_behind(G) or ())

    def _dual_size(self, n: int) -> int:
        return int(self._arguments["term"]._dual_size(n))

    def _aligned_to(self, wanted: Labels, what: str) -> Term:
        term = self.term._aligned_to(wanted, what)
        return self if term is self.term else self._lend_name(Scaled(self.factor, term))

    def _reordered(self, order: IndexArray) -> Term:
        return Scaled(self.factor, self.term._reordered(order))

    def _shown(self) -> str:
        return f"{_brief(self.factor)} * {self.term!r}"
