"""What a batch returns, and its one warning."""

from __future__ import annotations

import collections
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from psplit._inputs.arrays import Vector
from psplit._options import Options
from psplit._solving.result import Result
from psplit._solving.status import ConvergenceWarning, Status, deserves_warning
from psplit._storage import Stored


class BatchResult(Stored, Sequence[Result]):
    """The results of a batch in input order, and their main fields as arrays."""

    def __init__(self, results: Iterable[Result]) -> None:
        self._results = list(results)

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> BatchResult: ...
    def __getitem__(self, index: int | slice) -> Result | BatchResult:
        if isinstance(index, slice):
            return BatchResult(self._results[index])
        return self._results[index]

    @property
    def x(self) -> Any:
        """The solutions as the rows of an array; as a list if their lengths differ."""
        rows = [result.x for result in self]
        if len({row.size for row in rows}) > 1:
            return rows
        return np.array(rows) if rows else np.zeros((0, 0))

    @property
    def objective(self) -> Vector:
        """The objectives, with NaN where a term has no value."""
        return np.array([result.objective for result in self], dtype=np.float64)

    @property
    def lower_bound(self) -> Vector:
        """The proven lower bounds on the optima, with NaN where there is none."""
        return np.array([result.lower_bound for result in self], dtype=np.float64)

    @property
    def status(self) -> NDArray[np.str_]:
        """The statuses, as strings."""
        return np.array([result.status.name for result in self], dtype=str)

    @property
    def success(self) -> NDArray[np.bool_]:
        """Which problems were solved."""
        return np.array([result.success for result in self], dtype=bool)

    @property
    def iterations(self) -> NDArray[np.int64]:
        """The iterations of each problem."""
        return np.array([result.iterations for result in self], dtype=np.int64)

    def __repr__(self) -> str:
        counts = collections.Counter(result.status for result in self)
        return f"<BatchResult of {len(self)}: {_listing(counts) or 'empty'}>"

    def _data(self) -> dict[str, Any]:
        return {"results": self._results}


def _listing(counts: collections.Counter[Status]) -> str:
    return ", ".join(f"{count} {status}" for status, count in counts.most_common())


class Tally:
    """Counts the unsolved problems of a batch or a stream, to warn about them once."""

    def __init__(self, options: Options) -> None:
        self._options, self._seen, self._first = options, 0, ""
        self._unsolved: collections.Counter[Status] = collections.Counter()

    def add(self, results: Iterable[Result]) -> None:
        for result in results:
            if result.status is not Status.solved and deserves_warning(
                result.status, self._options
            ):
                self._unsolved[result.status] += 1
                self._first = self._first or f"problem {self._seen}: {result.message}"
            self._seen += 1

    def report(self, stacklevel: int) -> None:
        unsolved = self._unsolved.total()
        if self._options.verbose:
            print(f"psplit: {self._seen} problems, {_listing(self._unsolved) or 'none unsolved'}")
        if unsolved:
            message = (
                f"{unsolved} of {self._seen} problems were not solved "
                f"({_listing(self._unsolved)}); the first is {self._first}"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
