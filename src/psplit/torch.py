"""Solutions as differentiable functions of PyTorch's tensors. It needs the extra `torch`."""

from __future__ import annotations

import dataclasses
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

try:
    import torch
except ImportError as error:
    raise ImportError("psplit.torch needs PyTorch: install projective-splitting[torch]") from error

from psplit._parametric import layer as _shared

__all__ = ["layer"]


def _to_numpy(tensors: Sequence[Any]) -> list[Any]:
    return [
        own
        if own is None
        else (own.float() if own.dtype == torch.bfloat16 else own).numpy(force=True)
        for own in tensors
    ]


def _to_torch(array: Any, dtype: Any, beside: Sequence[Any]) -> Any:
    device = next((own.device for own in beside if own.device.type != "cpu"), "cpu")
    return None if array is None else torch.from_numpy(array).to(device, dtype)


def _in_front(tensors: Sequence[Any], axes: Sequence[int | None]) -> list[Any]:
    """Give each the axis of a `vmap` as its first."""
    return [
        own if own is None else own[None] if axis is None else own.movedim(axis, 0)
        for own, axis in zip(tensors, axes[-len(tensors) :], strict=False)
    ]


@dataclasses.dataclass
class _Run:
    """One call of a layer. A function may return only tensors, so its solution is left here."""

    call: _shared.Call
    dtype: Any
    solution: Any = None


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(run: _Run, depth: int, *tensors: Any) -> Any:
        x, run.solution = run.call.solve(depth, _to_numpy(tensors))
        return _to_torch(x, run.dtype, tensors)

    @staticmethod
    def setup_context(context: Any, inputs: Any, _: Any) -> None:
        run, context.depth, *tensors = inputs
        context.run = dataclasses.replace(run)
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)

    @staticmethod
    def vmap(_: Any, axes: Any, run: _Run, depth: int, *tensors: Any) -> Any:
        return _Solve.apply(run, depth + 1, *_in_front(tensors, axes)), 0

    @staticmethod
    def backward(context: Any, g: Any) -> Any:
        tensors = context.saved_tensors
        wanted = zip(tensors, context.needs_input_grad[2:], strict=True)
        shapes = [tuple(own.shape) if is_wanted else None for own, is_wanted in wanted]
        return None, None, *_Pull.apply(context.run, shapes, context.depth, g, *tensors)

    @staticmethod
    def jvp(context: Any, *changes: Any) -> Any:
        return _Push.apply(context.run, context.depth, *context.saved_tensors, *changes[2:])


class _FirstOrder(torch.autograd.Function):
    """A function of its own, so that `vmap` can batch it."""

    @staticmethod
    def setup_context(*_: Any) -> None:
        """There is nothing to keep."""

    @staticmethod
    def backward(*_: Any) -> Any:
        raise NotImplementedError("psplit's layers have only first derivatives")

    jvp = backward


class _Pull(_FirstOrder):
    @staticmethod
    def forward(run: _Run, shapes: Any, depth: int, g: Any, *tensors: Any) -> Any:
        gradients = run.call.pull(run.solution, depth, tensors, _to_numpy([g])[0], shapes)
        return tuple(
            _to_torch(own, like.dtype, [like]) for own, like in zip(gradients, tensors, strict=True)
        )

    @staticmethod
    def vmap(batch: Any, axes: Any, run: _Run, shapes: Any, depth: int, *tensors: Any) -> Any:
        wider = [None if own is None else (batch.batch_size, *own) for own in shapes]
        g, *tensors_in_front = _in_front(tensors, axes)
        g = g.expand(batch.batch_size, *g.shape[1:])
        gradients = _Pull.apply(run, wider, depth + 1, g, *tensors_in_front)
        return gradients, tuple(None if own is None else 0 for own in gradients)


class _Push(_FirstOrder):
    @staticmethod
    def forward(run: _Run, depth: int, *both: Any) -> Any:
        tensors, changes = both[: len(both) // 2], _to_numpy(both[len(both) // 2 :])
        return _to_torch(run.call.push(run.solution, depth, tensors, changes), run.dtype, tensors)

    @staticmethod
    def vmap(_: Any, axes: Any, run: _Run, depth: int, *both: Any) -> Any:
        return _Push.apply(run, depth + 1, *_in_front(both, axes)), 0


class _Layer(torch.nn.Module):
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__()
        self._model, self._options = _shared.make_model(function, options), options

    def _solve(self, *arguments: Any) -> Any:
        dtypes = []

        def convert(own: Any) -> Any:
            if not isinstance(own, torch.Tensor):
                return torch.from_numpy(np.array(own))
            dtypes.extend([own.dtype] * own.is_floating_point())
            return own

        call, depth, tensors = _shared.Call.read(self._model, self._options, arguments, convert)
        dtype = functools.reduce(torch.promote_types, dtypes or [torch.float64])
        return _Solve.apply(_Run(call, dtype), depth, *tensors)

    def forward(self, *arguments: Any) -> Any:
        # The compiler cannot follow a solve. It is slow to load, and until then cannot be running.
        may_compile = "torch._dynamo" in sys.modules
        return (torch.compiler.disable(self._solve) if may_compile else self._solve)(*arguments)


def layer(function: Callable[..., Any], **options: Any) -> Any:
    """Return a module that maps tensors to the solution of `function(*tensors)`.

    It has first derivatives, in reverse and forward mode. Under `torch.vmap`, or with an `Each` of
    a tensor, the problems are solved as one stack. The work is done on the CPU in float64, and the
    result has the type and device of the arguments. A problem that is not solved raises ValueError,
    or in a stack gives a row of NaN and a warning.

    Args:
        function: as for `psplit.Parametric`.
        options: those of `psplit.solve`.

    Example:
        >>> import psplit as ps, torch
        >>> shrink = ps.torch.layer(lambda b: ps.SquaredError(b) + ps.L1(1.0))
        >>> b = torch.tensor([3.0, 0.5], requires_grad=True)
        >>> shrink(b).sum().backward()
        >>> b.grad
        tensor([1., 0.])
    """
    return _Layer(function, options)
