"""A CVXPY problem as a list of items, each of which makes some of psplit's terms."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.utilities.solver_context import SolverInfo

import psplit as ps

from . import _atoms, _constraints
from ._affine import Affine, dense_row
from ._atoms import Total, symmetric_variable
from ._expressions import Reader, Symmetrised, dense_value, outputs_of
from ._placing import compact
from ._sums import Sums, Vector
from ._trees import kind, nodes, parameters_of, shaped_as, valued, without_parameters
from ._variables import Variables, is_symmetric

Weights = Callable[[], Vector]  # of each entry of an expression, at the parameters' present values
_STEEP_CONES = {"PSD", "ExpCone", "PowCone3D", "PowConeND"}


@dataclasses.dataclass
class _Item:
    args: list[Any]  # affine expressions
    build: Callable[..., Any]  # of their values
    varies: bool
    constraint: Any = None
    built: Any = None


class _ToCones(Dcp2Cone):  # type: ignore[misc]
    """CVXPY's reduction, but that each bound keeps the shape of its atom."""

    def __init__(self) -> None:
        super().__init__(solver_context=SolverInfo(cp.CLARABEL, ()))

    def canonicalize_expr(self, expr: Any, *others: Any, **keywords: Any) -> tuple[Any, list[Any]]:
        bound, constraints = super().canonicalize_expr(expr, *others, **keywords)
        return shaped_as(expr, bound) if isinstance(expr, cp.Expression) else bound, constraints


def _unbroadcast(weights: Vector, shape: tuple[int, ...], arg: Any) -> Vector:
    if arg.size == weights.size:
        return weights
    sources = np.broadcast_to(np.arange(arg.size).reshape(arg.shape), shape).ravel()
    return np.bincount(sources, weights, arg.size).astype(np.float64)


def _pulled_back(atom: Any, k: int, weights: Vector) -> Vector:
    """Return the weights of argument k of an affine atom."""
    name, arg = kind(atom), atom.args[k]
    if name == "Sum":
        return np.asarray(weights[outputs_of(atom)])
    if name in ("AddExpression", "NegExpression", "multiply", "DivExpression"):
        if name in ("multiply", "DivExpression"):
            combine = operator.mul if name == "multiply" else operator.truediv
            weights = combine(weights, dense_value(atom.args[1 - k], atom.shape))
        return _unbroadcast(-weights if name == "NegExpression" else weights, atom.shape, arg)
    stand_in = cp.Variable(arg.shape)
    others = [own if own.is_constant() else cp.Constant(np.zeros(own.shape)) for own in atom.args]
    alone = atom.copy([*others[:k], stand_in, *others[k + 1 :]])
    return Reader(Variables([stand_in]))(alone).adjoint(weights)


class Translation:
    """The structure is read once. `build` then remakes only the items that hold a parameter."""

    def __init__(self, problem: Any) -> None:
        self.sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self.is_reusable = True  # false once the value of a parameter is part of the structure
        self.parameters = parameters_of(problem)
        # The constraints whose cones may hold to the tolerance where they themselves do not.
        self.steep: list[Any] = []
        self._items: list[_Item] = []
        self._affinity: dict[int, tuple[Any, bool]] = {}  # holds each expression, to keep its id
        self._definite: set[int] = set()  # variables that a term holds symmetric and semidefinite
        self._add_objective(problem.objective.expr, lambda: np.array([self.sign]), False)
        for constraint in {own.id: own for own in problem.constraints}.values():
            before = len(self._items)
            self._add_constraint(constraint)
            cones = (kind(item.constraint) for item in self._items[before:-1])
            if kind(constraint) == "Inequality" and not _STEEP_CONES.isdisjoint(cones):
                self.steep.append(constraint)
        args = (arg for item in self._items for arg in item.args)
        plain = (arg.expression if type(arg) is Symmetrised else arg for arg in args)
        found = (variable for arg in plain for variable in arg.variables())
        self.variables = Variables([*problem.variables(), *found])
        for variable in self.variables.all:
            if variable.attributes["NSD"] or (
                variable.attributes["PSD"] and variable.id not in self._definite
            ):
                self._add_constraint(cp.PSD(variable if variable.attributes["PSD"] else -variable))
                self._definite.add(variable.id)
        self._read = Reader(self.variables)

    def _is_affine(self, expression: Any) -> bool:
        """CVXPY also calls `0 * f(x)` affine, though f keeps its domain, and a tiny `quad_form`."""
        if id(expression) not in self._affinity:
            affine = expression.is_constant() or (
                isinstance(expression, cp.Variable | AffAtom)
                and expression.is_affine()
                and all(map(self._is_affine, expression.args))
            )
            self._affinity[id(expression)] = expression, affine
        return self._affinity[id(expression)][1]

    def _affine(self, expression: Any) -> Any:
        """Return an affine bound on it, by CVXPY's reduction to cones if it is not affine."""
        if type(expression) is Symmetrised:
            return Symmetrised(self._affine(expression.expression))
        if self._is_affine(expression):
            return expression
        if any(kind(node) == "perspective" and node.f.parameters() for node in nodes(expression)):
            self.is_reusable = False
        if expression.parameters() and not expression.is_dpp():
            expression, self.is_reusable = without_parameters(expression), False
        # It would try to give its new variables values, and fails on some.
        with valued(expression, None):
            bound, constraints = _ToCones().canonicalize_tree(expression, False)
        for constraint in constraints:
            self._add_constraint(constraint)
        return bound

    def _hold_definite(self, atom: Any) -> None:
        if (
            kind(atom) in ("PSD", "log_det")
            and (variable := symmetric_variable(atom.args[0])) is not None
        ):
            self._definite.add(variable.id)

    def _add_constraint(self, constraint: Any) -> None:
        rule = _constraints.RULES.get(kind(constraint))
        if rule is None:
            # The cone is put on copies of its arguments, and the duals of those ties are its own.
            copies = [cp.Variable(arg.shape) for arg in constraint.args]
            match = _constraints.ties(constraint, copies)
            args = [self._affine(arg) for arg in match[0]]
            self._items.append(_Item(args, match[1], bool(constraint.parameters()), constraint))
            for own in _constraints.simpler(constraint.copy(copies)):
                self._add_constraint(own)
        elif all(arg.size for arg in constraint.args) and (match := rule(constraint)):
            args = [self._affine(arg) for arg in match[0]]
            self._items.append(_Item(args, match[1], bool(constraint.parameters()), constraint))
            self._hold_definite(constraint)

    def _add_objective(self, expression: Any, weights: Weights, varies: bool) -> None:
        if not expression.size:
            return
        if isinstance(expression, AffAtom) and not self._is_affine(expression):
            self._add_arguments(expression, weights, varies)
            return
        rule = None if self._is_affine(expression) else _atoms.RULES.get(kind(expression))
        args, build = (rule and rule(expression)) or ([expression], Total.add_linear)
        self._hold_definite(expression)

        def made(*values: Affine) -> Total:
            build(total := Total(), weights(), *values)
            return total

        self._items.append(
            _Item(
                [self._affine(arg) for arg in args], made, varies or bool(expression.parameters())
            )
        )

    def _add_arguments(self, atom: Any, weights: Weights, varies: bool) -> None:
        constants = [arg for arg in atom.args if arg.is_constant()]
        adds = kind(atom) not in ("multiply", "DivExpression", "MulExpression")
        varies = varies or (
            kind(atom) != "AddExpression" and any(arg.parameters() for arg in constants)
        )
        for k, arg in enumerate(atom.args):
            if not arg.is_constant():
                self._add_objective(arg, lambda k=k: _pulled_back(atom, k, weights()), varies)  # type: ignore[misc]
        if constants and adds:
            zeroed = [
                arg if arg.is_constant() else cp.Constant(np.zeros(arg.shape)) for arg in atom.args
            ]
            self._add_objective(atom.copy(zeroed), weights, varies)

    def build(self) -> tuple[ps.Problem, Callable[[list[Vector]], None]]:
        """Return the problem at the parameters' present values, and what sets CVXPY's duals."""
        self._read.forget_parameters()
        for item in self._items:
            if item.built is None or item.varies:
                item.built = item.build(*map(self._read, item.args))
        totals = [item.built for item in self._items if item.constraint is None]
        limits = [
            (item.constraint, *item.built) for item in self._items if item.constraint is not None
        ]
        terms = [term for _, own, _ in limits for term in own]
        terms += [term for total in totals for term in total.terms]
        terms += _merged_groups(
            [group for total in totals for group in total.groups], self.variables.n
        )
        terms += self.variables.bounds()
        for variable in self.variables.all:
            if is_symmetric(variable) and variable.id not in self._definite:
                terms += self.variables.symmetry(variable)
        # It also gives the length of the variable.
        slopes = [slope for total in totals for slope in total.slopes]
        terms.append(ps.Linear(dense_row(Sums.total([Sums.empty(1, self.variables.n), *slopes]))))

        def set_duals(duals: list[Vector]) -> None:
            rest = iter(duals)
            for constraint, own, convert in limits:
                values = convert([next(rest) for _ in own])
                for variable, value in zip(constraint.dual_variables, values, strict=False):
                    if len(values) == 1 and np.size(value) == constraint.size:
                        value = np.reshape(value, constraint.shape)
                    variable.save_value(float(value) if np.shape(value) == () else value)

        return ps.Problem(terms, sum(total.constant for total in totals)), set_duals


def _merged_groups(groups: list[tuple[Any, Any, Vector]], n: int) -> list[ps.Term]:
    """Return norms of coordinates as one term for each layer of them that does not overlap."""
    layers: list[tuple[Any, list[float]]] = []
    for places, labels, weights in groups:
        layer = next((own for own in layers if (own[0][places] < 0).all()), None)
        if layer is None:
            layers.append(layer := (np.full(n, -1), []))
        layer[0][places] = labels + len(layer[1])
        layer[1].extend(weights)
    return [ps.GroupL2(labels, compact(weights)) for labels, weights in layers]
