"""Caching and threading for compiled code."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numba
import torch

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PROCESS = os.getpid()


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile without the GIL, cached on disk if any cache folder is writable."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        return numba.njit(function, **options)


loop = partial(jit, fastmath={"contract", "reassoc"})  # its sums may be reordered, and so vectorised
# It allocates nothing, and counting references would dominate it. Only compiled code may call it.
inner_loop = partial(loop, _nrt=False, no_cpython_wrapper=True)


@cache
def _openmp_fork() -> Any:
    try:
        fork = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    fork.argtypes, fork.restype = [_CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return fork


def in_parallel(work: Callable[[int], None], parts: int) -> None:
    """Run ``work(0)`` to ``work(parts - 1)`` on torch's own OpenMP threads, if it has them.

    Those threads spin for a while after each torch operation, so a second pool, such as numba's,
    would fight them for the cores.
    """
    if parts == 1:
        return work(0)
    fork = _openmp_fork() if os.getpid() == _PROCESS else None  # OpenMP's threads do not survive a fork
    if fork is None:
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

    fork(_CALLBACK(drain), None, parts, 0)
    if errors:
        raise errors[0]
    if len(finished) < parts:
        raise RuntimeError("A worker thread was interrupted.")
    return None
