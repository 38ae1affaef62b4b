"""Norms and other penalties."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psplit import _core
from psplit._inputs import arrays
from psplit._inputs.arrays import IndexArray, Vector
from psplit._inputs.each import Each, aligned, is_uniform, is_vector, kept, own_shape, varies, width
from psplit._inputs.labels import vector_index
from psplit._maps.linear_map import LinearMap, Selection
from psplit._maps.structured import Gradient
from psplit._terms.pieces import Piece, Role, make_piece
from psplit._terms.term import Term

_L1 = Role.L1 | Role.CONIC
_UNIFORM_L1 = _L1 | Role.UNIFORM


class L1(Term):
    """`sum w_j |v_j|`. A zero weight leaves a coordinate free.

    Args:
        weight: `w`: one number, or one for each entry. It must not be negative.

    Example:
        >>> import psplit as ps
        >>> print(ps.solve(ps.SquaredError([3.0, 0.5, -2.0]) + ps.L1(1.0)).x)
        [ 2.  0. -1.]
    """

    _separable = True

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        w = self._weights(weight)
        self._define(_UNIFORM_L1 if is_uniform(w) else _L1, "l1", w, 0.0)

    def _rewritten_behind(self, G: LinearMap) -> tuple[Piece, ...] | None:
        """Behind first differences, this is total variation, which has a direct prox."""
        steps = G._difference_weights()
        if steps is None or not steps.size:
            return None

        def to_dual(y: Vector) -> Vector:
            flow = -np.cumsum(y[..., :-1], axis=-1)
            dual: Vector = np.divide(flow, steps, out=np.zeros_like(flow), where=steps != 0)
            return dual

        op = _core.make_operator("variation_1d", self.weight * np.abs(steps))
        return (Piece(op, Role.VARIATION, None, to_dual),)


class ElasticNet(Term):
    """`sum l1_j |v_j| + l2_j v_j^2 / 2`.

    Args:
        l1: the weight of the absolute values: one number, or one for each entry.
        l2: the weight of half the squares, likewise.
    """

    _separable = True

    def __init__(self, l1: ArrayLike = 1.0, l2: ArrayLike = 1.0) -> None:
        super().__init__()
        a, b = self._weights(l1, "l1"), self._weights(l2, "l2")
        self._define(Role.PROX, "elastic_net", a, b)
        ridge = Piece(_core.make_operator("squared_error", 0.0, b), Role.FORWARD)
        self._apart = (*L1(a)._pieces, ridge)

    def _expand(self, n: int, rewrite: bool) -> tuple[Piece, ...]:
        pieces = self._pieces  # which reads the arguments, if they were left unread
        return self._apart if rewrite else pieces


class L2(Term):
    """`w norm(v)`: the Euclidean norm, not squared.

    Args:
        weight: `w`, one number that is not negative.
    """

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__()
        self._number("weight", weight, least=0)

    def _expand(self, n: int, rewrite: bool) -> tuple[Piece, ...]:
        return (make_piece(Role.GROUPS, "group_l2", np.array([0, n]), np.arange(n), self.weight),)


class LInf(Term):
    """`w max_j |v_j|`.

    Args:
        weight: `w`, one number that is not negative.
    """

    def __init__(self, weight: float = 1.0) -> None:
        super().__init__()
        self._define(Role.PROX, "max_norm", self._number("weight", weight, least=0))


class SortedL1(Term):
    """The SLOPE penalty: the largest `|v_j|` gets the first weight, and so on down.

    Args:
        weight: one for each rank, from the largest down. They must not rise, nor be negative.
    """

    _per_coordinate = ()

    def __init__(self, weight: ArrayLike) -> None:
        super().__init__()
        w = self._weights(
            weight if varies(weight) else arrays.real_array(weight, "SortedL1: weight")
        )
        self._labels = None  # the weights go by rank
        rises = np.diff(np.atleast_1d(w)) > 0
        self._refuse(rises, "SortedL1: weight must not increase, or the term is not convex")
        self._define(Role.PROX, "sorted_l1", w)


class NegEntropy(Term):
    """`sum w_j v_j log v_j`, on `v >= 0`.

    Args:
        weight: `w`: one number, or one for each entry. It must not be negative.
    """

    _separable = True

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        self._define(Role.SLOPED, "entropy", self._weights(weight))


class Monomial(Term):
    """`sum w_j v_j^p` on `v >= 0`, negated for `0 < p < 1`; for `p = 0`, `-sum w_j log v_j`.

    Args:
        p: the exponent: any one number but 1.
        weight: `w`: one number, or one for each entry. It must not be negative.
    """

    _separable = True

    def __init__(self, p: float, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        power = self._number("p", p)
        self._refuse(np.equal(power, 1), "Monomial: p must not be 1")
        self._define(Role.SLOPED, "monomial", power, self._weights(weight))


class GroupL2(Term):
    """`sum_g w_g norm(v_g)`, which sets whole groups to zero.

    Args:
        groups: one integer label for each coordinate, with -1 for no group; or a list of lists of
            indices, which may overlap.
        weight: `w`: one number, or one for each group, in the order of the sorted labels or of the
            list.

    Example:
        >>> import psplit as ps
        >>> print(ps.GroupL2([0, 0, 1], weight=2.5).prox([3.0, 4.0, 1.0]))
        [1.5 2.  0. ]
    """

    _per_coordinate = ("groups",)

    def __init__(self, groups: Any, weight: ArrayLike = 1.0) -> None:
        super().__init__()
        if isinstance(groups, Each):
            raise TypeError("GroupL2: groups must be the same for all problems, not an Each")
        if isinstance(groups, str) or not hasattr(groups, "__len__"):
            raise TypeError(
                "GroupL2: groups must be one label per coordinate, or a list of index lists"
            )
        if getattr(groups, "shape", ())[1:] == (1,) and np.unique(groups).size < len(groups):
            groups = groups.iloc[:, 0] if hasattr(groups, "iloc") else np.ravel(groups)  # labels
        is_frame = hasattr(groups, "columns")
        listed = not is_frame and (not len(groups) or hasattr(next(iter(groups)), "__len__"))
        sizes, self._members = self._from_lists(groups) if listed else self._from_labels(groups)
        if (index := vector_index(weight)) is not None:
            names = np.arange(sizes.size) if listed else np.unique(self.groups[self.groups >= 0])
            if not listed or index.dtype.kind in "iu":  # other labels of lists name nothing
                weight = aligned(weight, sys.modules["pandas"].Index(names), "GroupL2: weight")
        w = self._checked(weight, "GroupL2: weight", least=0)
        self._arguments["weight"] = kept(weight, w)
        if is_vector(self.weight) and width(w) != sizes.size:
            raise ValueError(
                f"GroupL2: weight has length {width(w)}, but there are {sizes.size} groups"
            )
        self._overlap = listed and np.unique(self._members).size < self._members.size
        # Overlapping groups act on a vector that repeats the shared coordinates.
        positions = np.arange(self._members.size) if self._overlap else self._members
        self._starts = np.append(0, np.cumsum(sizes))
        self._define(Role.GROUPS, "group_l2", self._starts, positions, w)

    def _from_labels(self, groups: Any) -> tuple[IndexArray, IndexArray]:
        self._arguments["groups"] = labels = arrays.integers(groups, "GroupL2: groups", least=-1)
        self._labels = vector_index(groups)
        self._fix_size(labels.size, "groups")
        # NumPy sorts short integers by radix, several times faster.
        keys = labels.astype(np.int16) if labels.max() < 2**15 else labels
        order = np.argsort(keys, kind="stable")[np.count_nonzero(labels < 0) :]
        starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
        return np.diff(starts, append=order.size), order

    def _from_lists(self, groups: Any) -> tuple[IndexArray, IndexArray]:
        lists = [
            arrays.integers(
                sorted(g) if isinstance(g, set | frozenset) else g, f"GroupL2: groups[{k}]"
            )
            for k, g in enumerate(groups)
        ]
        for k, group in enumerate(lists):
            if len(set(group.tolist())) < group.size:
                raise ValueError(f"GroupL2: groups[{k}] repeats an index")
        self._arguments["groups"] = lists
        members = np.concatenate([np.zeros(0, np.int64), *lists])
        self._least_size = int(members.max(initial=-1)) + 1
        return np.array([group.size for group in lists], dtype=np.int64), members

    def _expand(self, n: int, rewrite: bool) -> tuple[Piece, ...]:
        if not self._overlap:
            return self._pieces
        copies = Selection(self._members, n)
        return (Piece(self._pieces[0].op, Role.PROX, copies, copies._pull),)


class TotalVariation(Term):
    """The norms of the forward differences of `v`, read as a C-ordered array of this shape.

    Differences do not wrap around.

    Args:
        shape: that of the signal or image.
        weight: one number, or one for each point.
        isotropic: whether the differences at one point combine in a Euclidean norm. Otherwise their
            absolute values add.
        channel_axis: an axis along which each channel is an image of its own, as in scikit-image.

    Example:
        >>> import psplit as ps
        >>> print(ps.TotalVariation(4, 1.0).prox([0.0, 0.2, 3.0, 3.2]).round(3))
        [0.6 0.6 2.6 2.6]
    """

    def __init__(
        self,
        shape: Any,
        weight: ArrayLike = 1.0,
        isotropic: bool = True,
        channel_axis: int | None = None,
    ) -> None:
        super().__init__()
        extents = self._shape(shape)
        channels = arrays.channel_axis(channel_axis, "TotalVariation: channel_axis", extents)
        if isinstance(weight, Each) and own_shape(weight) == extents and len(extents) > 1:
            weight = weight._flattened()
        elif len(extents) > 1 and not varies(weight) and np.shape(weight) == extents:
            weight = np.ravel(weight)
        w: Any = self._weights(weight)
        self._arguments.update(
            isotropic=arrays.flag(isotropic, "TotalVariation: isotropic"), channel_axis=channels
        )
        axes = tuple(extent for extent in extents if extent > 1)
        if channels is not None and extents[channels] > 1:
            gradient = Gradient(extents, channels)
        elif len(axes) > 1:
            gradient = Gradient(axes)
        else:
            self._define(Role.VARIATION, "variation_1d", w if is_uniform(w) else w[..., :-1])
            return
        components = gradient.shape[0] // gradient.shape[1]
        if isotropic:
            op = _core.make_operator("field_norm", components, gradient.shape[1], w)
        else:
            op = _core.make_operator("l1", w if is_uniform(w) else np.tile(w, components), 0.0)
        self._pieces = (Piece(op, Role.PROX, gradient, gradient._pull),)
