"""Convolution, as a padding followed by kernels that slide where they fit whole."""

from __future__ import annotations

import functools
import math
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from psplit import _core
from psplit._inputs import arrays
from psplit._inputs.arrays import Vector
from psplit._maps.linear_map import LinearMap
from psplit._maps.structured import Selection

_MOST_TAPS = 1024  # beyond which the FFT is faster, though it is called with the GIL


def _factors(kernel: Vector) -> list[Vector]:
    """Split a kernel that is an outer product, as a Gaussian is, into one for each axis."""
    peak = np.unravel_index(np.abs(kernel).argmax(), kernel.shape)
    if kernel[peak] == 0 or kernel.size <= 2 * sum(kernel.shape):
        return [kernel]
    through = [slice(k, k + 1) for k in peak]
    lines = [
        kernel[(*through[:axis], slice(None), *through[axis + 1 :])] for axis in range(kernel.ndim)
    ]
    lines[1:] = [line / kernel[peak] for line in lines[1:]]
    close = np.abs(math.prod(lines) - kernel).max() <= 1e-15 * abs(kernel[peak])
    return lines if close else [kernel]


def _sliding(kernel: Vector, shape: list[int]) -> tuple[_core.Map, list[int]]:
    places = [extent - width + 1 for extent, width in zip(shape, kernel.shape, strict=True)]
    flipped = np.flip(kernel).copy()
    if np.count_nonzero(kernel) <= _MOST_TAPS:
        return _core.make_map(
            "stencil", np.array(shape), np.array(kernel.shape), flipped.ravel()
        ), places
    from scipy.signal import fftconvolve

    return _core.python_map(
        math.prod(places),
        math.prod(shape),
        lambda x: fftconvolve(x.reshape(shape), kernel, "valid").ravel(),
        lambda y: fftconvolve(y.reshape(places), flipped, "full").ravel(),
    ), places


def _padding(shape: tuple[int, ...], widths: list[tuple[int, int]], boundary: str) -> _core.Map:
    at = np.arange(math.prod(shape)).reshape(shape)
    if boundary == "zero":
        inside = np.pad(at, widths, constant_values=-1).ravel() >= 0
        return Selection(inside, inside.size).T._native
    return Selection(
        np.pad(at, widths, "wrap" if boundary == "wrap" else "symmetric").ravel(), at.size
    )._native


class Convolution(LinearMap):
    """Convolves a C-ordered array with a kernel that has as many axes.

    Args:
        kernel: the kernel.
        shape: of the array.
        mode: the size of the result, as in `scipy.signal.convolve`.
        boundary: what lies outside the array: zeros, its other side, or its mirror image.
    """

    def __init__(
        self,
        kernel: ArrayLike,
        shape: Any,
        mode: Literal["same", "full", "valid"] = "same",
        boundary: Literal["zero", "wrap", "reflect"] = "zero",
    ) -> None:
        given = arrays.real_array(kernel, "Convolution: kernel")
        taps = arrays.vector(given.ravel(), "Convolution: kernel").reshape(given.shape or 1)
        shape = arrays.shape(shape, "Convolution: shape", ndim=taps.ndim)
        arrays.choice(mode, "Convolution: mode", ("same", "full", "valid"))
        arrays.choice(boundary, "Convolution: boundary", ("zero", "wrap", "reflect"))
        widths = [
            {"same": (k // 2, (k - 1) // 2), "full": (k - 1, k - 1), "valid": (0, 0)}[mode]
            for k in taps.shape
        ]
        extents = [extent + sum(width) for extent, width in zip(shape, widths, strict=True)]
        if not taps.size or any(np.greater(taps.shape, extents)):
            raise ValueError(f"Convolution: a kernel of shape {taps.shape} does not fit in {shape}")
        stages = [] if mode == "valid" else [_padding(shape, widths, boundary)]
        for factor in _factors(taps):
            stage, extents = _sliding(factor, extents)
            stages.append(stage)
        native = functools.reduce(
            lambda inner, outer: _core.make_map("product", outer, inner), stages
        )
        self._define(
            native,
            math.prod(extents),
            math.prod(shape),
            kernel=taps,
            shape=shape,
            mode=mode,
            boundary=boundary,
        )
