"""How many threads to use, and keeping BLAS from adding its own."""

from __future__ import annotations

import contextvars
import functools
import math
import os
import threading
from pathlib import Path
from typing import Any

import threadpoolctl

from psplit import _core

# Set while an executor's worker runs its share of a batch.
allowance: contextvars.ContextVar[int | None] = contextvars.ContextVar("allowance", default=None)


def _quota_in(folder: Path) -> float:
    for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
        try:
            quota, period = " ".join((folder / name).read_text() for name in names).split()
            return int(quota) / int(period) if int(quota) > 0 else math.inf
        except (OSError, ValueError, ZeroDivisionError):
            continue
    return math.inf


@functools.cache
def container_quota(root: str = "/sys/fs/cgroup", membership: str = "/proc/self/cgroup") -> float:
    """Return the cores that this process's control groups allow, in either version's layout."""
    try:
        lines = Path(membership).read_text().splitlines()
    except OSError:
        lines = []
    groups = {Path(line.split(":", 2)[-1].lstrip("/")) for line in lines} | {Path()}
    folders = {folder for group in groups for folder in (group, *group.parents)}
    return min(_quota_in(Path(root, base, folder)) for base in ("", "cpu") for folder in folders)


def default_threads() -> int:
    """Return the least of the affinity mask, the container's quota and OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    limit = int(asked) if asked.isdecimal() and int(asked) > 0 else math.inf
    most = min(cores or 1, container_quota(), limit, _core.openmp_limit(), allowance.get() or limit)
    return max(1, math.ceil(most))


def threads_for(entries: int) -> int:
    """Return the threads for one pass over so many entries, without asking if they are few."""
    return default_threads() if entries > 16_000 else 1


@functools.cache
def _blas_libraries() -> list[Any]:
    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


class BlasLimit:
    """Caps every BLAS for a scope. Scopes may overlap, from any threads; the least cap holds."""

    _lock = threading.RLock()
    _caps: list[int] = []  # noqa: RUF012
    _usual: list[int] = []  # noqa: RUF012

    def __init__(self, cap: int) -> None:
        self._cap = cap

    def __enter__(self) -> None:
        with self._lock:
            if not self._caps:
                self._usual[:] = [library.get_num_threads() or 1 for library in _blas_libraries()]
            self._caps.append(self._cap)
            self._apply()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            if self._cap in self._caps:  # not so if this process was forked within the scope
                self._caps.remove(self._cap)
            self._apply()

    @classmethod
    def _apply(cls) -> None:
        for library, usual in zip(_blas_libraries(), cls._usual, strict=True):
            if usual > 1:
                library.set_num_threads(min([usual, *cls._caps]))

    @classmethod
    def _forget_other_threads(cls) -> None:
        cls._lock = threading.RLock()
        if cls._caps:
            cls._caps.clear()
            cls._apply()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=BlasLimit._forget_other_threads)
