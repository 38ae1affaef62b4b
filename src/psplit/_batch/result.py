"""What a batch returns, and its one warning."""

from __future__ import annotations

import collections
import importlib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from psplit._batch.table import CODE, Table, has_record
from psplit._inputs.arrays import Vector
from psplit._inputs.labels import Labels, index_of
from psplit._options import Options
from psplit._planning.captions import Price
from psplit._solving.result import Result
from psplit._solving.status import STATUSES, ConvergenceWarning, Status, deserves_warning
from psplit._storage import Stored


class BatchResult(Stored, Sequence[Result]):
    """The results of a batch in input order, and their main fields as arrays.

    Args:
        results: a `Result` for each problem.
        labels: a pandas index of the problems, as a stack's `Each` may have. The fields are then
            pandas objects. Results are still numbered by position.
        variables: a pandas index for the columns of `x`.
    """

    def __init__(
        self, results: Iterable[Result], labels: Labels = None, variables: Labels = None
    ) -> None:
        self._results: Sequence[Result] = (
            results.blanked() if isinstance(results, Table) else list(results)
        )
        self.labels, self._variables = labels, variables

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
            labels = None if self.labels is None else self.labels[index]
            return BatchResult(self._results[index], labels, self._variables)
        return self._results[index]

    def _labelled(self, values: NDArray[Any], name: str) -> Any:
        if self.labels is None:
            return values
        pandas = importlib.import_module("pandas")
        if values.ndim == 1:
            return pandas.Series(values, self.labels, name=name, copy=False)
        return pandas.DataFrame(
            values, self.labels, self._variables if len(self) else None, copy=False
        )

    def _numbers(self, name: str) -> Vector:
        if isinstance(self._results, Table):
            return self._results.column(name)
        return np.array([getattr(result, name) for result in self], dtype=np.float64)

    def _codes(self) -> NDArray[np.int64]:
        if isinstance(self._results, Table):
            return np.subtract(self._results.numbers[:, CODE], 1, dtype=np.int64, casting="unsafe")
        return np.array([STATUSES.index(result.status) for result in self], dtype=np.int64)

    @property
    def x(self) -> Any:
        """The solutions as the rows of an array; as a list if their lengths differ."""
        if isinstance(self._results, Table):
            return self._labelled(self._results.x, "x")
        rows = [result.x for result in self]
        if len({row.size for row in rows}) > 1:
            return rows
        return self._labelled(np.array(rows) if rows else np.zeros((0, 0)), "x")

    @property
    def objective(self) -> Any:
        """The objectives, with NaN where a term has no value."""
        return self._labelled(self._numbers("objective"), "objective")

    @property
    def lower_bound(self) -> Any:
        """The proven lower bounds on the optima, with NaN where there is none."""
        bounds = self._numbers("lower_bound")
        return self._labelled(np.where(np.isfinite(bounds), bounds, np.nan), "lower_bound")

    @property
    def prices(self) -> dict[str, Any]:
        """The prices of each named constraint, as in `Result.prices`, with a row for each problem.

        In a list, that is of the names which all the problems have, with equally many rows.
        """
        if isinstance(self._results, Table):
            return {name: own.shown(self.labels) for name, own in self._results.prices().items()}
        each = [result.prices for result in self]
        return {
            name: Price(
                np.reshape([own[name] for own in each], (len(each), -1)),
                not np.ndim(first),
                index_of(first),
            ).shown(self.labels)
            for name, first in (each[0] if each else {}).items()
            if all(name in own and np.shape(own[name]) == np.shape(first) for own in each)
        }

    @property
    def status(self) -> Any:
        """The statuses, as strings."""
        return self._labelled(
            np.array([status.name for status in STATUSES])[self._codes()], "status"
        )

    @property
    def success(self) -> Any:
        """Which problems were solved."""
        return self._labelled(self._codes() == 0, "success")

    @property
    def iterations(self) -> Any:
        """The iterations of each problem."""
        return self._labelled(self._numbers("iterations").astype(np.int64), "iterations")

    def __repr__(self) -> str:
        return f"<BatchResult of {len(self)}: {_listing(_counted(self._codes())) or 'empty'}>"

    def _data(self) -> dict[str, Any]:
        labelled = (
            {} if self.labels is None else {"labels": self.labels, "variables": self._variables}
        )
        return {"results": self._results, **labelled}


def _counted(codes: NDArray[np.int64]) -> collections.Counter[Status]:
    counts = np.bincount(codes).tolist()
    return collections.Counter(
        {STATUSES[code]: count for code, count in enumerate(counts) if count}
    )


def _listing(counts: collections.Counter[Status]) -> str:
    return ", ".join(f"{count} {status}" for status, count in counts.most_common())


class Tally:
    """Counts the unsolved problems of a batch or a stream, to warn about them once."""

    def __init__(self, options: Options) -> None:
        self._options, self._seen, self._first = options, 0, ""
        self._unsolved: collections.Counter[Status] = collections.Counter()

    def add(self, results: BatchResult) -> None:
        table = results._results
        if isinstance(table, Table) and not table.others and not any(map(has_record, table.notes)):
            self._seen += len(results)  # the short cut solved them all
            return
        codes = results._codes()
        deserving = np.array([deserves_warning(status, self._options) for status in STATUSES])
        unsolved = np.flatnonzero(codes)
        if (unsolved := unsolved[deserving[codes[unsolved]]]).size:
            self._unsolved += _counted(codes[unsolved])
            k = int(unsolved[0])
            label = "" if results.labels is None else f" ({results.labels[k]})"
            self._first = self._first or f"problem {self._seen + k}{label}: {results[k].message}"
        self._seen += len(results)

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
