"""Solutions as differentiable functions of JAX's arrays. It needs the extra `jax`.

There are three primitives: the solve, its derivative, and the transpose of that. The last two take
the arguments of the solve first.
"""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

try:
    import jax
    import jax.numpy as jnp
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir
except ImportError as error:
    raise ImportError("psplit.jax needs JAX: install projective-splitting[jax]") from error

from psplit._parametric import layer as _shared

__all__ = ["layer"]

_REMEMBERED = 4  # solves of a layer, whose derivatives then need no second one


class _Call:
    """A primitive must be a pure function, so a derivative finds its solve by the arguments."""

    def __init__(
        self, call: _shared.Call, dtype: Any, n: int, recent: collections.deque[Any]
    ) -> None:
        self.shared, self.dtype, self.n, self._recent = call, dtype, n, recent

    def solved(self, depth: int, arrays: Sequence[Any], may_recall: bool = True) -> Any:
        batch = _shared.batch_of([own.shape for own in arrays], depth)
        form = [extent for extent in batch if extent != 1]
        for call, before, known, found in list(self._recent) * may_recall:
            is_same = call is self and before == form
            if is_same and all(
                np.array_equal(a, b.ravel(), True) for a, b in zip(known, arrays, strict=True)
            ):
                return found
        found = self.shared.solve(depth, arrays)
        self._recent.appendleft((self, form, [own.flatten() for own in arrays], found))
        return found


def _x_like(*arrays: Any, call: _Call, depth: int, **_: Any) -> list[Any]:
    batch = _shared.batch_of([own.shape for own in arrays], depth)
    return [jax.core.ShapedArray((*batch, call.n), call.dtype)]


def _gradients_like(*arrays: Any, shapes: Any, **_: Any) -> list[Any]:
    wanted = zip(arrays, shapes, strict=False)
    return [jax.core.ShapedArray(shape, own.dtype) for own, shape in wanted if shape is not None]


def _solve(*arrays: Any, call: _Call, depth: int) -> list[Any]:
    return [call.solved(depth, arrays, may_recall=False)[0]]


def _push(*both: Any, call: _Call, depth: int, moving: tuple[bool, ...]) -> list[Any]:
    arrays, given = both[: len(moving)], iter(both[len(moving) :])
    changes = [next(given) if is_moving else None for is_moving in moving]
    return [call.shared.push(call.solved(depth, arrays)[1], depth, arrays, changes)]


def _pull(*both: Any, call: _Call, depth: int, shapes: Any) -> list[Any]:
    *arrays, g = both
    gradients = call.shared.pull(call.solved(depth, arrays)[1], depth, arrays, g, shapes)
    return [own for own in gradients if own is not None]


def _primitive(compute: Callable[..., list[Any]], like: Callable[..., list[Any]]) -> Any:
    primitive = Primitive(f"psplit{compute.__name__}")
    primitive.multiple_results = True

    def on_host(*arrays: Any, **settings: Any) -> list[Any]:
        found = compute(*map(np.asarray, arrays), **settings)
        return [
            own.astype(kind.dtype)
            for own, kind in zip(found, like(*arrays, **settings), strict=True)
        ]

    def called_back(*arrays: Any, **settings: Any) -> Any:
        kinds = [jax.ShapeDtypeStruct(own.shape, own.dtype) for own in like(*arrays, **settings)]
        return jax.pure_callback(functools.partial(on_host, **settings), kinds, *arrays)

    def batched(arrays: Any, axes: Any, *, depth: int, **settings: Any) -> Any:
        pairs = zip(arrays, axes, strict=True)
        arrays = [own[None] if axis is None else jnp.moveaxis(own, axis, 0) for own, axis in pairs]
        if "shapes" in settings:
            count = _shared.batch_of([own.shape for own in arrays], 1)
            settings["shapes"] = tuple(
                own if own is None else count + own for own in settings["shapes"]
            )
        found = primitive.bind(*arrays, depth=depth + 1, **settings)
        return found, [0] * len(found)

    def no_derivative(*_: Any, **__: Any) -> Any:
        raise NotImplementedError("psplit's layers have only first derivatives")

    primitive.def_impl(
        lambda *arrays, **settings: [*map(jnp.asarray, on_host(*arrays, **settings))]
    )
    primitive.def_abstract_eval(like)
    mlir.register_lowering(primitive, mlir.lower_fun(called_back, multiple_results=True))
    batching.primitive_batchers[primitive], ad.primitive_jvps[primitive] = batched, no_derivative
    return primitive


_SOLVE, _PUSH = _primitive(_solve, _x_like), _primitive(_push, _x_like)
_PULL = _primitive(_pull, _gradients_like)


def _differentiate(arrays: Any, changes: Any, **settings: Any) -> Any:
    moving = tuple(type(own) is not ad.Zero for own in changes)
    given = [own for own in changes if type(own) is not ad.Zero]
    x = _SOLVE.bind(*arrays, **settings)
    # The derivative does not read x, but must come after it to find its solve.
    arrays, _ = jax.lax.optimization_barrier((list(arrays), x))
    return x, _PUSH.bind(*arrays, *given, moving=moving, **settings)


def _transpose(g: Any, *both: Any, moving: tuple[bool, ...], **settings: Any) -> list[Any]:
    arrays, changes = both[: len(moving)], both[len(moving) :]
    wanted = [tuple(own.aval.shape) if ad.is_undefined_primal(own) else None for own in changes]
    each = iter(wanted)
    shapes = tuple(next(each) if is_moving else None for is_moving in moving)
    gradients = iter(_PULL.bind(*arrays, ad.instantiate_zeros(g[0]), shapes=shapes, **settings))
    return [None] * len(arrays) + [own if own is None else next(gradients) for own in wanted]


ad.primitive_jvps[_SOLVE], ad.primitive_transposes[_PUSH] = _differentiate, _transpose


def layer(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Return a function that maps arrays to the solution of `function(*arrays)`.

    It has first derivatives, in reverse and forward mode, and works under `jax.jit`. Under
    `jax.vmap`, or with an `Each` of an array, the problems are solved as one stack. The work is
    done on the CPU in float64, and the result has the type of the arguments. A problem that is not
    solved raises an error, or in a stack gives a row of NaN and a warning.

    Args:
        function: as for `psplit.Parametric`.
        options: those of `psplit.solve`.

    Example:
        >>> import jax, psplit as ps
        >>> shrink = ps.jax.layer(lambda b: ps.SquaredError(b) + ps.L1(1.0))
        >>> jax.grad(lambda b: shrink(b).sum())(jax.numpy.array([3.0, 0.5])).tolist()
        [1.0, 0.0]
    """
    model = _shared.make_model(function, options)
    recent: collections.deque[Any] = collections.deque(maxlen=_REMEMBERED)

    def solution(*arguments: Any) -> Any:
        call, depth, arrays = _shared.Call.read(model, options, arguments, jnp.asarray)
        dtype = jnp.result_type(float, *arrays)
        own = _Call(call, dtype, call.length(depth, arrays), recent)
        return _SOLVE.bind(*arrays, call=own, depth=depth)[0]

    return solution
