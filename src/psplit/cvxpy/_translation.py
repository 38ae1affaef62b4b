"""A CVXPY problem as a list of items, each of which makes some of psplit's terms."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

import psplit as ps

from . import _atoms, _constraints
from ._affine import Affine, dense_row
from ._atoms import Total, symmetric_variable
from ._expressions import Reader, Symmetrised, dense_value, outputs_of
from ._joining import Joint, Piece, groups_of, join
from ._placing import compact
from ._sums import Sums, Vector
from ._trees import (
    Parameters,
    kind,
    label_of,
    nodes,
    shaped_as,
    valued,
    variables_of,
    without_parameters,
)
from ._variables import Variables, is_symmetric
from ._versions import solver_context

Weights = Callable[[], Vector]  # of each entry of an expression, at the parameters' present values
_STEEP_CONES = {"PSD", "ExpCone", "PowCone3D", "PowConeND"}
_SET_CONES = frozenset({cp.Zero, cp.NonNeg, cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D, cp.PowConeND})
_LONGEST_LISTED_SUM = 16  # a longer running sum gets a variable, as its matrix is a full triangle


@dataclasses.dataclass
class _Item:
    args: list[Any]  # affine expressions
    build: Callable[..., Any]  # of their values
    parameters: frozenset[Any]
    constraint: Any = None
    label: str | None = None
    built: Any = None


class _ToCones(Dcp2Cone):  # type: ignore[misc]
    """CVXPY's reduction, but that each bound keeps the shape of its atom."""

    def canonicalize_expr(self, expr: Any, *others: Any, **keywords: Any) -> tuple[Any, list[Any]]:
        # Only a support function needs the list. Other atoms read it to warn of power cones.
        cones = _SET_CONES if kind(expr) == "SuppFuncAtom" else frozenset()
        self.solver_context = solver_context(cones)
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
    return Reader(Variables([stand_in]), Parameters([]))(alone).adjoint(weights)


def _steps_of(total: Any, atom: Any) -> list[Any]:
    """Return the constraints that make a variable this running sum."""
    arg, axis = (cp.vec(atom.args[0], "C"), 0) if atom.axis is None else (atom.args[0], atom.axis)
    first, later, earlier = (
        (slice(None),) * (axis % arg.ndim) + (own,) for own in (slice(1), slice(1, None), slice(-1))
    )
    return [total[first] == arg[first], total[later] - total[earlier] == arg[later]]


class Translation:
    """The structure is read once. `build` then remakes only what a changed parameter is in."""

    def __init__(self, problem: Any, parts: Sequence[Any]) -> None:
        self.sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self.is_reusable = True  # false once the value of a parameter is part of the structure
        self.given = variables_of([problem])
        self.settings: dict[Any, Vector] = {}  # of the parameters, at the last build
        # The constraints that may not hold to the tolerance where those that stand for them do.
        self.steep: list[Any] = []
        self._parameters = Parameters(parts)
        self._items: list[_Item] = []
        self._affinity: dict[int, tuple[Any, bool]] = {}  # holds each expression, to keep its id
        self._definite: set[int] = set()  # variables that a term holds symmetric and semidefinite
        self._sums: list[tuple[Any, Any]] = []  # running sums, and their variables
        self._made: list[Any] = []  # expressions and constraints with variables that are not given
        self._joints: dict[tuple[int, ...], Joint] = {}
        self._add_objective(problem.objective.expr, lambda: np.array([self.sign]), frozenset())
        for constraint in {own.id: own for own in problem.constraints}.values():
            before = len(self._items)
            self._add_constraint(constraint)
            self._label(before, constraint)
            cones = (kind(item.constraint) for item in self._items[before:-1])
            if kind(constraint) == "Inequality" and not _STEEP_CONES.isdisjoint(cones):
                self.steep.append(constraint)
        for atom, total in self._sums:
            self._made += (steps := _steps_of(total, atom))
            for constraint in steps:
                self._add_constraint(constraint)
        if self._sums:  # the errors of the steps add up
            self.steep = [
                own for own in problem.constraints if kind(own) in ("Inequality", "Equality")
            ]
        self.variables = Variables([*self.given, *variables_of(self._made)])
        for variable in self.variables.all:
            if variable.attributes["NSD"] or (
                variable.attributes["PSD"] and variable.id not in self._definite
            ):
                self._add_constraint(cp.PSD(variable if variable.attributes["PSD"] else -variable))
                self._definite.add(variable.id)
        self._read = Reader(self.variables, self._parameters)
        for atom, total in self._sums:
            self._read.stand_in(atom, total)

    def _label(self, first: int, source: Any) -> None:
        """Give the items from this one on the label of what they came from, if they have none."""
        if label := label_of(source):
            for item in self._items[first:]:
                item.label = item.label or label

    def _is_affine(self, expression: Any) -> bool:
        """CVXPY also calls `0 * f(x)` affine, though f keeps its domain, and a tiny `quad_form`."""
        if id(expression) not in self._affinity:
            affine = expression.is_constant() or (
                isinstance(expression, cp.Variable | AffAtom)
                and all(map(self._is_affine, expression.args))
            )
            if affine and kind(expression) == "cumsum" and not expression.is_constant():
                length = (
                    expression.size
                    if expression.axis is None
                    else expression.shape[expression.axis]
                )
                if length > _LONGEST_LISTED_SUM:
                    self._sums.append((expression, cp.Variable(expression.shape)))
            self._affinity[id(expression)] = expression, affine
        return self._affinity[id(expression)][1]

    def _affine(self, expression: Any) -> Any:
        """Return an affine bound on it, by CVXPY's reduction to cones if it is not affine."""
        if type(expression) is Symmetrised:
            return Symmetrised(self._affine(expression.expression))
        if self._is_affine(expression):
            return expression
        if any(kind(node) == "perspective" and node.f.parameters() for node in nodes([expression])):
            self.is_reusable = False
        if self._parameters.of(expression) and not expression.is_dpp():
            expression, self.is_reusable = without_parameters(expression), False
        # It would try to give its new variables values, and fails on some.
        with valued(expression, None):
            bound, constraints = _ToCones().canonicalize_tree(expression, False)
        for constraint in constraints:
            self._add_constraint(constraint)
        self._made += [bound, *constraints]
        self._is_affine(bound)  # which finds its running sums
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
            gaps, build = _constraints.ties(constraint, copies)
            args = [self._affine(arg) for arg in gaps]
            self._items.append(_Item(args, build, self._parameters.of(constraint), constraint))
            simpler = _constraints.simpler(constraint.copy(copies))
            self._made += [*copies, *simpler]
            for own in simpler:
                self._add_constraint(own)
        elif all(arg.size for arg in constraint.args) and (match := rule(constraint)):
            args = [self._affine(arg) for arg in match[0]]
            self._items.append(_Item(args, match[1], self._parameters.of(constraint), constraint))
            self._hold_definite(constraint)

    def _add_objective(self, expression: Any, weights: Weights, varies: frozenset[Any]) -> None:
        before = len(self._items)
        if isinstance(expression, AffAtom) and expression.size and not self._is_affine(expression):
            self._add_arguments(expression, weights, varies)
        elif expression.size:
            self._add_atom(expression, weights, varies)
        self._label(before, expression)

    def _add_atom(self, expression: Any, weights: Weights, varies: frozenset[Any]) -> None:
        rule = None if self._is_affine(expression) else _atoms.RULES.get(kind(expression))
        args, build = (rule and rule(expression)) or ([expression], Total.add_linear)
        self._hold_definite(expression)

        def made(*values: Affine) -> Total:
            build(total := Total(), weights(), *values)
            return total

        self._items.append(
            _Item(
                [self._affine(arg) for arg in args], made, varies | self._parameters.of(expression)
            )
        )

    def _add_arguments(self, atom: Any, weights: Weights, varies: frozenset[Any]) -> None:
        constants = [arg for arg in atom.args if arg.is_constant()]
        adds = kind(atom) not in ("multiply", "DivExpression", "MulExpression")
        if kind(atom) != "AddExpression":
            varies = varies.union(*map(self._parameters.of, constants))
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
        now = {own: dense_value(own) for own in self._parameters.all}
        changed = frozenset(p for p in now if not np.array_equal(now[p], self.settings.get(p, ())))
        self._read.forget(changed)
        for item in self._items:
            if not changed.isdisjoint(item.parameters):
                item.built = None
        self.settings = now
        for item in self._items:
            item.built = item.built or item.build(*map(self._read, item.args))
        objective = [item for item in self._items if item.constraint is None]
        totals = [item.built for item in objective]
        parts = [
            (item, part)
            for item in self._items
            for part in (item.built[0] if item.constraint is not None else item.built.pieces)
        ]
        terms, read_duals = self._terms_of(parts)
        terms += [_named(term, item.label) for item in objective for term in item.built.terms]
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

        limits = [(own.constraint, own.built) for own in self._items if own.constraint is not None]

        def set_duals(duals: list[Vector]) -> None:
            rest = iter(
                [
                    y
                    for (item, _), y in zip(parts, read_duals(duals), strict=True)
                    if item.constraint is not None
                ]
            )
            for constraint, (own, convert) in limits:
                values = convert([next(rest) for _ in own])
                for variable, value in zip(constraint.dual_variables, values, strict=False):
                    if len(values) == 1 and np.size(value) == constraint.size:
                        value = np.reshape(value, constraint.shape)
                    variable.save_value(float(value) if np.shape(value) == () else value)

        return ps.Problem(terms, sum(total.constant for total in totals)), set_duals

    def _terms_of(
        self, parts: list[tuple[_Item, Any]]
    ) -> tuple[list[ps.Term], Callable[[list[Vector]], list[Vector]]]:
        """Return the terms, and a function from their duals to the dual of each part."""
        places = [k for k, (_, part) in enumerate(parts) if type(part) is Piece]
        groups = groups_of(
            [parts[k][1] for k in places],
            [(parts[k][0].constraint is None, bool(parts[k][0].parameters)) for k in places],
        )
        keys = [tuple(places[k] for k in group) for group in groups]
        joints = {key: join([parts[k][1] for k in key], self._joints.get(key)) for key in keys}
        self._joints = joints
        keys += [(k,) for k, (_, part) in enumerate(parts) if type(part) is not Piece]
        keys.sort(key=lambda key: (parts[key[0]][0].constraint is None, key[0]))

        def read_duals(duals: list[Vector]) -> list[Vector]:
            found: dict[int, Vector] = {}
            for key, y in zip(keys, duals, strict=False):
                found.update(zip(key, joints[key].duals(y) if key in joints else [y], strict=True))
            return [found[k] for k in range(len(parts))]

        terms = []
        for key in keys:
            label = parts[key[0]][0].label if len(key) == 1 else None
            terms.append(_named(joints[key].term if key in joints else parts[key[0]][1], label))
        return terms, read_duals


def _named(term: ps.Term, label: str | None) -> ps.Term:
    return term if label is None else term.named(label)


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
