"""Keeping BLAS from adding threads of its own to psplit's, and leaving it as it was found."""

from __future__ import annotations

import ctypes
import functools
import itertools
import os
import re
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import threadpoolctl

from psplit import _core
from psplit._threads import outside_blas_limit


class _Library(NamedTuple):
    get: Callable[[], Any]
    set: Callable[[int], Any]
    called_by_core: bool
    per_thread: bool


def _openblas_function(library: Any, name: str) -> Any:
    spellings = itertools.product(("", "scipy_"), ("", "64_", "_64"))
    found = (
        getattr(library.dynlib, f"{before}openblas_{name}{after}", None)
        for before, after in spellings
    )
    return next(filter(None, found), None)


def _without_waking(library: Any, put: Callable[[int], Any]) -> Callable[[int], Any]:
    """After a fork, OpenBLAS's setter starts its workers, which then spin for a tenth of a second.

    So while it has none, only the count is stored. It starts them itself when it needs them.
    The build in NumPy 2.6 hides its counts, and is set in the usual way.
    """
    try:
        running, count, most = (
            ctypes.c_int.in_dll(library.dynlib, f"blas_{name}")
            for name in ("server_avail", "cpu_number", "num_threads")
        )
    except ValueError:
        return put

    def set_threads(wanted: int) -> None:
        if running.value or wanted > most.value:
            put(wanted)
        else:
            count.value = wanted

    return set_threads


def _describe(library: Any, called_by_core: bool) -> _Library:
    """OpenBLAS is set directly: threadpoolctl lets only the first thread that asks ever do so."""
    get, put, per_thread = library.get_num_threads, library.set_num_threads, False
    if library.internal_api == "mkl":
        put, per_thread = library.dynlib.MKL_Set_Num_Threads_Local, True
        get = lambda: (put(own := put(0)), own)[1]  # noqa: E731
    elif getattr(library, "threading_layer", "") == "openmp" and hasattr(
        library.dynlib, "omp_set_num_threads"
    ):
        get, put, per_thread = (
            library.dynlib.omp_get_max_threads,
            library.dynlib.omp_set_num_threads,
            True,
        )
    else:
        put = _without_waking(library, _openblas_function(library, "set_num_threads") or put)
    if called_by_core and per_thread:
        _core.limit_workers_by(ctypes.cast(put, ctypes.c_void_p).value or 0)
    if called_by_core and (configuration := _openblas_function(library, "get_config")):
        configuration.restype = ctypes.c_char_p
        built_for = re.search(rb"MAX_THREADS=(\d+)", configuration())
        _core.bound_blas_callers(int(built_for[1]) if built_for else 1)
    return _Library(get, put, called_by_core, per_thread)


@functools.cache
def _libraries() -> list[_Library]:
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    bundled = [
        library for library in found if re.search(r"scipy(\.libs|/\.dylibs)", library.filepath)
    ]
    return [_describe(library, library in (bundled or found)) for library in found]


class BlasLimit:
    """Holds the core's BLAS to one thread for a scope, and any other to `cap`.

    Scopes may overlap, from any threads; the least cap holds.
    """

    _lock = threading.RLock()
    _caps: list[int] = []  # noqa: RUF012
    _changed: dict[int, tuple[int, int]] = {}  # noqa: RUF012  # by library: its usual count, and ours

    def __init__(self, cap: int = 1) -> None:
        self._cap = cap

    def __enter__(self) -> None:
        self._outer = getattr(outside_blas_limit, "openmp", None)
        outside_blas_limit.openmp = self._outer or _core.openmp_limit()
        with self._lock:
            self._own = [(library, library.get()) for library in _libraries() if library.per_thread]
            self._caps.append(self._cap)
            self._apply()
        for library, usual in self._own:
            library.set(1 if library.called_by_core else min(self._cap, usual or self._cap))

    def __exit__(self, *_: object) -> None:
        for library, usual in reversed(self._own):
            library.set(usual)
        outside_blas_limit.openmp = self._outer
        with self._lock:
            if self._cap in self._caps:  # not so if this process was forked within the scope
                self._caps.remove(self._cap)
            self._apply()

    @classmethod
    def _apply(cls) -> None:
        for k, library in enumerate(_libraries()):
            if library.per_thread:
                continue
            now = library.get() or 1
            usual, ours = cls._changed.pop(k, (now, now))
            usual = usual if now == ours else now  # someone else has set it since
            wanted = min([usual, *(1 if library.called_by_core else cap for cap in cls._caps)])
            if wanted != now:
                library.set(wanted)
            if wanted != usual:
                cls._changed[k] = usual, wanted

    @classmethod
    def _forget_other_threads(cls) -> None:
        cls._lock = threading.RLock()
        if cls._caps:
            cls._caps.clear()
            cls._apply()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=BlasLimit._forget_other_threads)
