"""The one place where a user's numbers become arrays, and are checked."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from psplit import _core

Vector: TypeAlias = NDArray[np.float64]
IndexArray: TypeAlias = NDArray[np.int64]
Values: TypeAlias = float | Vector  # one number, or one for each coordinate

_FLOAT64 = np.dtype(np.float64)
_MOST_AXES = 4  # of any argument
_NOT_REAL = {"c": "complex numbers", "U": "text", "S": "text", "M": "dates", "m": "durations"}


def check_real(dtype: np.dtype[Any], what: str) -> None:
    if dtype.kind not in "biuf":
        found = _NOT_REAL.get(dtype.kind, f"values of type {dtype}")
        raise TypeError(f"{what} must hold real numbers, not {found}")


def _holds_a_mask(value: Any, depth: int = 0) -> bool:
    if not isinstance(value, list | tuple) or depth > _MOST_AXES:
        return isinstance(value, np.ma.MaskedArray)
    kinds = set(map(type, value))
    if any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in kinds):
        return any(_holds_a_mask(item, depth + 1) for item in value)
    return False


def real_array(value: Any, what: str) -> NDArray[Any]:
    """Return `value` as an array of any real type, without a copy where there need be none.

    Args:
        value: what the user gave.
        what: its name in an error.
    """
    if type(value) is np.ndarray and value.dtype is _FLOAT64:
        return value
    if not isinstance(value, np.ndarray) and hasattr(value, "dask"):
        value = value.compute()
    if _holds_a_mask(value):
        raise TypeError(f"{what} is a masked array: fill or drop the masked entries first")
    if scipy.sparse.issparse(value):
        raise TypeError(f"{what} must be dense, not a sparse matrix")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{what} is not a rectangular array of numbers") from error
    except TypeError as error:
        raise TypeError(f"{what} cannot be read: {error}") from None
    if array.dtype.kind == "O":
        for entry in array.flat:
            if not isinstance(entry, numbers.Real | np.bool_):
                found = type(entry).__name__.replace("NAType", "missing values (NA)")
                raise TypeError(f"{what} must hold real numbers, not {found}")
        array = array.astype(np.float64)
    check_real(array.dtype, what)
    return array


def flat(array: NDArray[Any], what: str) -> NDArray[Any]:
    """Accept a single row or column as a vector."""
    if array.ndim == 1:
        return array
    if array.ndim == 0 or (array.ndim == 2 and 1 in array.shape):
        return array.reshape(-1)
    raise ValueError(
        f"{what} must be a vector, not of shape {array.shape}: flatten it with ravel()"
    )


def values(value: Any, what: str, *, least: float = -math.inf, infinite: bool = False) -> Values:
    """Return a float, or a read-only copy as a vector.

    Args:
        value: what the user gave.
        what: its name in an error.
        least: the least that is allowed.
        infinite: whether infinity is allowed.
    """
    result: Values
    if type(value) is float:
        result = low = high = value
    else:
        array = real_array(value, what)
        if array.ndim == 0:
            result = low = high = float(array)
        else:
            result = np.array(flat(array, what), dtype=_FLOAT64)
            result.setflags(write=False)
            if not result.size:
                return result
            low, high = _core.extremes(result)
    if math.isnan(low):
        raise ValueError(f"{what} must be finite, but holds NaN{place(value, np.isnan(result))}")
    if not infinite and (math.isinf(low) or math.isinf(high)):
        where = place(value, np.isinf(result))
        raise ValueError(f"{what} must be finite, but holds an infinity{where}")
    if low < least:
        kind = "not be negative" if least == 0 else f"be at least {least:g}"
        raise ValueError(f"{what} must {kind}, but holds {low:g}{place(value, result == low)}")
    return result


def place(given: Any, faults: Any) -> str:
    """Return where the first fault is, as a clause. If pandas gave it, that is by label."""
    if not np.ndim(faults) or not np.any(faults):
        return ""
    shape = np.shape(given) if hasattr(given, "iloc") else np.shape(faults)
    axes = given.axes if hasattr(given, "iloc") else map(np.arange, shape)
    first = np.unravel_index(np.argmax(faults), shape)
    names = [repr(axis[k : k + 1].tolist()[0]) for axis, k in zip(axes, first, strict=True)]
    more = int(np.count_nonzero(faults)) - 1
    where = f" at {names[0]}" if len(names) == 1 else " in row {}, column {}".format(*names)
    return where + f" (and {more} more)" * (more > 0)


def vector(value: Any, what: str, size: int | None = None) -> Vector:
    """Return a finite, read-only vector; a single number counts as one of length 1.

    Args:
        value: what the user gave.
        what: its name in an error.
        size: the length that it must have, if any.
    """
    result = np.atleast_1d(values(value, what))
    if size is not None and result.size != size:
        raise ValueError(f"{what} has length {result.size}, where {size} is needed")
    return result


def number(value: Any, what: str, *, least: float = -math.inf, infinite: bool = False) -> float:
    """Return a single number as a float.

    Args:
        value: what the user gave.
        what: its name in an error.
        least: the least that is allowed.
        infinite: whether infinity is allowed.
    """
    result = values(value, what, least=least, infinite=infinite)
    if isinstance(result, float):
        return result
    if result.size != 1:
        raise ValueError(f"{what} must be a single number, not {result.size} of them")
    return float(result[0])


def positive(value: Any, what: str, *, below: float = math.inf) -> float:
    """Return a float that is above 0 and below `below`.

    Args:
        value: what the user gave.
        what: its name in an error.
        below: the least that is too large.
    """
    result = number(value, what)
    if not 0 < result < below:
        bounds = "positive" if below == math.inf else f"between 0 and {below:g}, exclusive"
        raise ValueError(f"{what} must be {bounds}, not {result:g}")
    return result


def count(value: Any, what: str, *, least: int = 0) -> int:
    """Return a whole number as an int.

    Args:
        value: what the user gave.
        what: its name in an error.
        least: the least that is allowed.
    """
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool):
        raise TypeError(f"{what} must be an integer, not {value!r}")
    if not least <= value < 2**63:
        raise ValueError(f"{what} must be at least {least} and below 2**63, not {value}")
    return int(value)


def depth(inner: int, what: str, most: int) -> int:
    """Return the nesting of something that wraps what has this much."""
    if inner >= most:
        raise ValueError(f"{what} is nested more than {most} deep: combine the steps first")
    return inner + 1


def flag(value: Any, what: str) -> bool:
    """Return a bool or an integer as a bool.

    Args:
        value: what the user gave.
        what: its name in an error.
    """
    if not isinstance(value, numbers.Integral | np.bool_):
        raise TypeError(f"{what} must be True or False, not {value!r}")
    return bool(value)


def suggestion(name: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(name.lower(), known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def choice(value: Any, what: str, known: Collection[str]) -> str:
    """Return one of the known strings; the error suggests the nearest.

    Args:
        value: what the user gave.
        what: its name in an error.
        known: the strings that are allowed.
    """
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"{what} cannot be {value!r}: {suggestion(str(value), known)}")
    return value


def keywords(given: Iterable[str], what: str, known: Collection[str]) -> None:
    """Refuse a keyword argument that is not known; the error suggests the nearest.

    Args:
        given: the names that the user gave.
        what: what to call one in an error, such as "option".
        known: the names that are allowed.
    """
    for name in given:
        if name not in known:
            raise TypeError(f"unknown {what} {name!r}: {suggestion(name, known)}")


def integers(value: Any, what: str, *, least: int = 0) -> IndexArray:
    """Return a read-only copy as int64. Floats are taken if they are whole.

    Args:
        value: what the user gave.
        what: its name in an error.
        least: the least that is allowed.
    """
    array = flat(real_array(value, what), what)
    if array.dtype.kind == "b" or (array.dtype.kind == "f" and (array != np.floor(array)).any()):
        raise ValueError(f"{what} must hold integers")
    if array.size and not (least <= array.min() and array.max() < 2**62):
        bad = array.min() if array.min() < least else array.max()
        raise ValueError(f"{what} holds {bad}, which is out of range")
    result = array.astype(np.int64)
    result.setflags(write=False)
    return result


def shape(value: Any, what: str, *, ndim: int | None = None) -> tuple[int, ...]:
    extents = value if isinstance(value, tuple | list | np.ndarray) else (value,)
    result = tuple(count(extent, what, least=1) for extent in extents)
    if not result or (ndim is not None and len(result) != ndim):
        raise ValueError(f"{what} must have {ndim or 'one or more'} entries, not {len(result)}")
    if math.prod(result) >= 2**48:
        raise ValueError(f"{what} describes more entries than any machine holds")
    return result


def channel_axis(value: Any, what: str, extents: tuple[int, ...]) -> int | None:
    if value is None:
        return None
    axis = count(value, what, least=-len(extents))
    if axis >= len(extents) or len(extents) == 1:
        raise ValueError(f"{what} is {axis}, which leaves no image in the shape {extents}")
    return axis % len(extents)


def returned(value: Any, what: str, size: int, *, infinite: bool = False) -> Vector:
    """Check what a user's function gave back."""
    if value is None:
        raise TypeError(f"{what} returned None instead of a vector")
    array = real_array(value, f"what {what} returned")
    if array.size != size or (array.ndim > 1 and size not in array.shape):
        raise ValueError(f"{what} returned shape {array.shape}, where ({size},) is needed")
    result = np.ascontiguousarray(array, dtype=_FLOAT64).reshape(-1)
    low, high = _core.extremes(result)
    if math.isnan(low) or (size and not infinite and (math.isinf(low) or math.isinf(high))):
        raise ValueError(f"{what} returned a value that is not finite (NaN or infinity)")
    return result
