"""Convolution with a kernel, which the core slides or applies by FFT."""

from __future__ import annotations

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from psplit import _core
from psplit._inputs import arrays
from psplit._inputs.each import PerProblem, kept, loaded, varies
from psplit._maps.linear_map import LinearMap

_BOUNDARIES = ("zero", "wrap", "reflect")  # in the order of the core's Boundary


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
        what = "Convolution: kernel"
        given = loaded(kernel) if varies(kernel) else np.atleast_1d(arrays.real_array(kernel, what))  # type: ignore[arg-type]
        leading = given.shape[: isinstance(given, PerProblem)]
        sizes = given.shape[len(leading) :]
        taps: Any = self._checked(given.reshape(*leading, math.prod(sizes)), what)
        shape = arrays.shape(shape, "Convolution: shape", ndim=len(sizes))
        arrays.choice(mode, "Convolution: mode", ("same", "full", "valid"))
        arrays.choice(boundary, "Convolution: boundary", _BOUNDARIES)
        widths = [
            {"same": (k // 2, (k - 1) // 2), "full": (k - 1, k - 1), "valid": (0, 0)}[mode]
            for k in sizes
        ]
        extents = [extent + sum(width) for extent, width in zip(shape, widths, strict=True)]
        if 0 in sizes or any(np.greater(sizes, extents)):
            raise ValueError(f"Convolution: a kernel of shape {sizes} does not fit in {shape}")
        self._widths = widths
        before, after = np.array(widths).T.copy()
        native = _core.make_map(
            "convolution",
            np.array(shape),
            before,
            after,
            float(_BOUNDARIES.index(boundary)),
            np.array(sizes),
            taps,
        )
        places = [extent - k + 1 for extent, k in zip(extents, sizes, strict=True)]
        self._define(
            native,
            math.prod(places),
            math.prod(shape),
            kernel=kept(kernel, taps.reshape(given.shape)),
            shape=shape,
            mode=mode,
            boundary=boundary,
        )
