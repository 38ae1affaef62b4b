"""How many threads to use."""

from __future__ import annotations

import contextvars
import functools
import math
import os
import threading
from pathlib import Path

from psplit import _core

# Set while an executor's worker runs its share of a batch.
allowance: contextvars.ContextVar[int | None] = contextvars.ContextVar("allowance", default=None)

# Limiting a BLAS that is built on OpenMP lowers OpenMP's own limit. This has it as it was.
outside_blas_limit = threading.local()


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
    entries = [line.split(":", 2) for line in lines if line.count(":") >= 2]
    own = [path for _, controllers, path in entries if "cpu" in controllers.split(",")]
    own = own or [path for _, controllers, path in entries if not controllers]
    groups = {Path(path.lstrip("/")) for path in own} | {Path()}
    folders = {folder for group in groups for folder in (group, *group.parents)}
    bases = ("", "cpu", "cpu,cpuacct", "cpuacct,cpu")
    return min(_quota_in(Path(root, base, folder)) for base in bases for folder in folders)


def default_threads() -> int:
    """Return the least of the affinity mask, the container's quota and OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = _core.bound_processors() or cores  # OMP_PROC_BIND has pinned this thread to one
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    limit = int(asked) if asked.isdecimal() and int(asked) > 0 else math.inf
    openmp = getattr(outside_blas_limit, "openmp", None) or _core.openmp_limit()
    most = min(cores or 1, container_quota(), limit, openmp, allowance.get() or limit)
    return max(1, math.ceil(most))


def threads_for(entries: int) -> int:
    """Return the threads for one pass over so many entries, without asking if they are few."""
    return default_threads() if entries > 16_000 else 1
