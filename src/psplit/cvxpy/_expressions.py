"""From CVXPY's affine expressions to `Affine`."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from psplit import linops

from ._affine import Affine
from ._sums import Sums, Vector
from ._trees import Parameters, kind, valued
from ._variables import Variables

# These only move entries about, so what they do to numbered entries says what they are.
_SHUFFLES = {
    *("transpose", "reshape", "Promote", "broadcast_to", "Hstack"),
    *("Vstack", "Concatenate", "diag_vec", "diag_mat", "upper_tri", "nonneg_wrap", "nonpos_wrap"),
    *("psd_wrap", "nsd_wrap", "symmetric_wrap", "skew_symmetric_wrap"),
}
_FEWEST_DENSE_ROWS = 3  # fewer are rows for a sparse matrix, which merge with others
_LEAST_KRONECKER = 50_000  # entries, from which a product with a matrix variable is not listed
_MOST_LISTED = 10_000  # entries of a dense constant that NumPy lists faster than SciPy
_MOST_SPARSE = 0.1  # the share of nonzeros up to which a dense constant is held as sparse


def _evaluated(constant: Any) -> Any:
    try:
        return constant.value
    except ValueError:  # CVXPY cannot broadcast a sparse value against a larger dense one
        if not constant.args:
            raise
        values = [stored_value(arg) for arg in constant.args]
        return constant.numeric([v.toarray() if scipy.sparse.issparse(v) else v for v in values])


def stored_value(constant: Any) -> Any:
    """Return the value, dense or sparse. That of a parameter is a copy, since it may change."""
    if (value := _evaluated(constant)) is None and constant.variables():
        with valued(constant, 1.0):  # they count for nothing, as in x ** 0
            value = _evaluated(constant)
    if value is None:
        raise cp.error.ParameterError("a Parameter has no value: set it before solving")
    may_change = type(constant) is not cp.Constant and bool(constant.parameters())
    if not scipy.sparse.issparse(value):
        value = (np.array if may_change else np.asarray)(value, np.float64)
    elif may_change or value.format not in ("csr", "csc") or value.dtype != np.float64:
        value = scipy.sparse.csr_array(value, dtype=np.float64, copy=may_change)
    entries = value.data if scipy.sparse.issparse(value) else value
    if entries.size and np.isnan(entries.max()):
        raise ValueError(f"the problem has NaN in a constant of shape {constant.shape}")
    return value


def dense_value(constant: Any, shape: tuple[int, ...] | None = None) -> Vector:
    """Return the entries in C order, after broadcasting."""
    value = stored_value(constant)
    value = value.toarray() if scipy.sparse.issparse(value) else value
    if value.shape == (constant.shape if shape is None else shape):
        return value.ravel()  # type: ignore[no-any-return]
    if value.size == constant.size:  # a scalar may be divided by a vector of one entry
        value = value.reshape(() if value.size == 1 else constant.shape)
    return np.broadcast_to(value, constant.shape if shape is None else shape).ravel()


def _numbered(shape: tuple[int, ...], first: int = 0) -> Any:
    return np.arange(first, first + math.prod(shape)).reshape(shape)


def broadcast(u: Affine, own: tuple[int, ...], shape: tuple[int, ...]) -> Affine:
    return u if math.prod(shape) == u.size else u.rearranged(np.broadcast_to(_numbered(own), shape))


def _thinned(M: Any) -> Any:
    if scipy.sparse.issparse(M):
        return M if M.format in ("csr", "csc") else M.tocsr()
    sample = M[:: max(1, len(M) // 16)]
    thin = len(M) < _FEWEST_DENSE_ROWS or np.count_nonzero(sample) <= _MOST_SPARSE * sample.size
    return M if not thin else Sums.of(M) if M.size <= _MOST_LISTED else scipy.sparse.csr_array(M)


def _repeated(M: Any, before: int, after: int) -> Any:
    """Return `kron(I, M, I)`."""
    M = _thinned(M)
    if before == after == 1:
        return M
    if isinstance(M, np.ndarray) and M.size * before * after >= _LEAST_KRONECKER:
        return (
            linops.Kronecker(M, linops.Identity(after))
            if before == 1
            else linops.Kronecker(linops.Identity(before), M)
        )
    own, (rows, columns) = M if isinstance(M, Sums) else Sums.of(M), M.shape
    outer, inner = np.arange(before)[:, None, None], np.arange(after)[:, None]
    return Sums(
        ((outer * rows + own.rows) * after + inner).ravel(),
        ((outer * columns + own.columns) * after + inner).ravel(),
        np.tile(own.data, before * after),
        (before * rows * after, before * columns * after),
    )


class Symmetrised(NamedTuple):
    """Stands for the symmetric part of a matrix, or of each in a stack."""

    expression: Any


class Reader:
    """Reads expressions, and remembers each until one of its parameters changes."""

    def __init__(self, variables: Variables, parameters: Parameters) -> None:
        self.variables, self._parameters = variables, parameters
        self._fixed: dict[int, tuple[Any, Affine]] = {}
        self._passing: dict[int, tuple[Any, Affine]] = {}
        self._numbers: dict[tuple[int, ...], Any] = {}

    def stand_in(self, expression: Any, variable: Any) -> None:
        self._fixed[id(expression)] = expression, self.variables.affine(variable)

    def forget(self, changed: frozenset[Any]) -> None:
        known = self._passing.items()
        self._passing = {
            k: own for k, own in known if changed.isdisjoint(self._parameters.of(own[0]))
        }

    def __call__(self, expression: Any, shape: tuple[int, ...] | None = None) -> Affine:
        if type(expression) is Symmetrised:
            whole = expression.expression
            return self.variables.symmetric_part(self(whole), whole.shape)
        known = self._fixed.get(id(expression)) or self._passing.get(id(expression))
        if known is None:
            known = expression, self._read(expression)
            (self._passing if self._parameters.of(expression) else self._fixed)[id(expression)] = (
                known
            )
        return known[1] if shape is None else broadcast(known[1], expression.shape, shape)

    def _read(self, expression: Any) -> Affine:
        name, args, shape = kind(expression), expression.args, expression.shape
        if isinstance(expression, cp.Variable):
            return self.variables.affine(expression)
        if expression.is_constant():
            return Affine.constant(dense_value(expression), self.variables.n)
        if name == "AddExpression":
            parts = [self(arg, shape) for arg in args if not arg.is_constant()]
            levels = (dense_value(arg, shape) for arg in args if arg.is_constant())
            return functools.reduce(Affine.shifted, levels, Affine.total(parts))
        if name == "NegExpression":
            return self(args[0]).scaled(-1.0)
        if name == "multiply":
            factor, other = args if args[0].is_constant() else args[::-1]
            return self(other, shape).scaled(dense_value(factor, shape))
        if name == "DivExpression":
            return self(args[0], shape).scaled(1 / dense_value(args[1], shape))
        if name == "MulExpression" and all(0 < arg.ndim <= 2 for arg in args):
            return self._product(*args)
        if name == "Sum":
            return self(args[0]).behind(summing(expression))
        if name in ("index", "special_index"):  # in time that does not grow with the whole
            if args[0].shape not in self._numbers:
                self._numbers[args[0].shape] = _numbered(args[0].shape)
            return self(args[0]).rearranged(expression.numeric([self._numbers[args[0].shape]]))
        if name in _SHUFFLES:
            return self._shuffle(expression)
        return self._by_cvxpy(expression)

    def _product(self, left: Any, right: Any) -> Affine:
        if left.is_constant():
            M = stored_value(left)
            M = M if M.ndim == 2 else M.reshape(-1, right.shape[0])
            return self(right).behind(_repeated(M, 1, right.size // right.shape[0]))
        M = stored_value(right).reshape(left.shape[-1], -1).T
        return self(left).behind(_repeated(M, left.size // left.shape[-1], 1))

    def _shuffle(self, expression: Any) -> Affine:
        firsts = np.cumsum([1, *(arg.size for arg in expression.args)])
        numbers = [
            _numbered(arg.shape, first) for arg, first in zip(expression.args, firsts, strict=False)
        ]
        moved = expression.numeric(numbers)
        moved = moved.toarray() if scipy.sparse.issparse(moved) else np.asarray(moved)
        whole = Affine.joined([self(arg) for arg in expression.args])
        return whole.rearranged(moved.astype(np.int64) - 1)

    def _by_cvxpy(self, expression: Any) -> Affine:
        """Any other affine atom, from its Jacobian on arguments that are plain variables."""
        stand_ins = [
            cp.Constant(stored_value(arg))
            if arg.is_constant()
            else cp.Variable(arg.shape, value=np.zeros(arg.shape))
            for arg in expression.args
        ]
        plain = expression.copy(stand_ins)
        total, slopes = Affine.constant(dense_value(plain), self.variables.n), _slopes(plain)
        for arg, stand_in in zip(expression.args, stand_ins, strict=True):
            if arg.is_constant():
                continue
            J = slopes[stand_in]
            J = scipy.sparse.csr_array(
                J if scipy.sparse.issparse(J) else np.reshape(J, (arg.size, -1))
            )
            total += self(arg).behind(
                J[_from_fortran(arg.shape)].T.tocsr()[_from_fortran(plain.shape)]
            )
        return total


def _slopes(plain: Any) -> dict[Any, Any]:
    """Return `plain.grad`, for an affine atom of variables whose values are zero."""
    try:
        return dict(plain.grad)
    except TypeError:  # before 1.9, CVXPY has none for a third axis, or for `axis=None`
        level, slopes = dense_value(plain), {}
    for variable in plain.variables():
        rows = []
        for k in range(variable.size):
            variable.value = np.eye(1, variable.size, k).reshape(variable.shape, order="F")
            rows.append((dense_value(plain) - level)[np.argsort(_from_fortran(plain.shape))])
        variable.value, slopes[variable] = np.zeros(variable.shape), np.array(rows)
    return slopes


def _from_fortran(shape: tuple[int, ...]) -> Any:
    return np.arange(math.prod(shape)).reshape(shape, order="F").ravel()


def outputs_of(atom: Any) -> Any:
    """Return the entry of an atom with an `axis` that each entry of its argument goes to."""
    shape = atom.args[0].shape
    axis = getattr(atom, "axis", None)  # in CVXPY 1.7, a sum of squares has none
    axes = range(len(shape)) if axis is None else np.atleast_1d(axis) % len(shape)
    kept = tuple(1 if axis in axes else extent for axis, extent in enumerate(shape))
    return np.broadcast_to(_numbered(kept), shape).ravel()


def summing(atom: Any) -> Sums:
    return Sums.picking(outputs_of(atom), atom.size).transposed()
