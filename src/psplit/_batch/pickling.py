"""Packing chunks of a batch for other processes, with what they share set aside."""

from __future__ import annotations

import collections
import importlib.util
import io
import pickle
from collections.abc import Iterator, Sequence
from typing import Any

from psplit._maps.linear_map import LinearMap
from psplit._planning.blocks import Block
from psplit._terms.problem import Problem
from psplit._terms.registered import Definition
from psplit._terms.term import Term


def _parts(value: Any) -> Iterator[Term | LinearMap]:
    """Yield every term and map that a problem is made of."""
    if isinstance(value, Term | LinearMap):
        yield value
        value = list(value._arguments.values())
    elif isinstance(value, Block):
        value = [value.prox, value.smooth, value.G]
    if isinstance(value, Problem | list | tuple):
        for item in value:
            yield from _parts(item)


def find_shared(chunks: Sequence[Any]) -> list[Any]:
    """Return the terms and maps that appear in more than one chunk."""
    seen: dict[int, Any] = {}
    uses: collections.Counter[int] = collections.Counter()
    for chunk in chunks:
        own = {id(part): part for part in _parts(chunk.problems())}
        seen.update(own)
        uses.update(own.keys())
    return [part for key, part in seen.items() if uses[key] > 1]


def pack(value: Any, shared: Sequence[Any] = ()) -> bytes:
    """Pickle `value`, naming each member of `shared` by its position."""
    # cloudpickle, which comes with Dask, also takes lambdas and functions from notebooks.
    cloud = importlib.util.find_spec("cloudpickle") is not None
    base: Any = importlib.import_module("cloudpickle").Pickler if cloud else pickle.Pickler
    positions = {id(part): k for k, part in enumerate(shared)}

    class Packer(base):  # type: ignore[misc]
        def persistent_id(self, item: Any) -> int | None:
            return positions.get(id(item))

        def reducer_override(self, item: Any) -> Any:
            if not cloud:
                return NotImplemented
            travels = isinstance(item, Definition) and not item._compiled
            return item._by_value() if travels else super().reducer_override(item)

    file = io.BytesIO()
    try:
        Packer(file, protocol=pickle.HIGHEST_PROTOCOL).dump(value)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(f"the batch cannot be sent to other processes: {error}") from error
    return file.getvalue()


def unpack(pickled: bytes, shared: Sequence[Any] = ()) -> Any:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, position: Any) -> Any:
            return shared[position]

    return Unpacker(io.BytesIO(pickled)).load()
