"""Caching and threading for compiled code."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numba
import torch

from .numba_cache import SturdyCache

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_STOP_THREADS = 2  # omp_pause_hard


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile without the GIL, cached on disk if any cache folder is writable."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(function, **options)
    with suppress(RuntimeError):
        compiled._cache = SturdyCache(function)
    return compiled


loop = partial(jit, fastmath={"contract", "reassoc"})  # its sums may be reordered, and so vectorised
# It allocates nothing, and counting references would dominate it. Only compiled code may call it.
inner_loop = partial(loop, _nrt=False, no_cpython_wrapper=True)


@cache
def _openmp(name: str) -> Any:
    """Find a function of the OpenMP library that torch uses, if it has one of that name."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name)
    except (OSError, AttributeError):
        return None


def _stop_threads() -> None:
    """A forked child would wait for ever for its parent's OpenMP threads. They start again when needed."""
    if (pause := _openmp("omp_pause_resource_all")) is not None:
        pause(_STOP_THREADS)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_stop_threads)


def in_parallel(work: Callable[[int], None], parts: int) -> None:
    """Run ``work(0)`` to ``work(parts - 1)`` on torch's own OpenMP threads, if it has them.

    Those threads spin for a while after each torch operation, so a second pool, such as numba's,
    would fight them for the cores.
    """
    if parts == 1:
        return work(0)
    on_every_thread = _openmp("GOMP_parallel")
    if on_every_thread is None:
        with ThreadPoolExecutor(parts) as pool:
            list(pool.map(work, range(parts)))
        return None
    waiting = iter(range(parts))
    finished: list[int] = []
    errors: list[BaseException] = []

    def drain(_: int) -> None:
        try:
            for part in waiting:
                work(part)
                finished.append(part)
        except BaseException as error:  # nothing can propagate through the C frames
            errors.append(error)

    on_every_thread(_CALLBACK(drain), None, parts, 0)
    if errors:
        raise errors[0]
    if len(finished) < parts:
        raise RuntimeError("A worker thread was interrupted.")
    return None
