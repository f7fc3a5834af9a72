"""Refusing work that cannot fit in memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

FILL_BYTES_PER_CELL = 450
_ADVICE = "Crop or coarsen the data, or fill it in tiles: pass a Dask-backed DataArray, or use --tile."
# By the type of the mount: a group's limit, its usage, and the cache that the kernel can take back.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", "inactive_file"),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def require_memory(needed: float, what: str, device: Any = None, advice: str = _ADVICE) -> None:
    """Refuse work that cannot fit, before starting it."""
    if device is not None and device.type == "cuda":
        from torch import cuda  # reading a file does not import torch

        free = float(
            cuda.mem_get_info(device)[0] + cuda.memory_reserved(device) - cuda.memory_allocated(device)
        )
    else:
        free = free_memory()
    if needed > free:
        raise MemoryError(
            f"{what} needs about {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB is free. {advice}"
        )


def require_room_to_fill(cells: int) -> None:
    require_memory(FILL_BYTES_PER_CELL * cells, f"Filling {cells:,} cells")


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _groups(process: Path) -> Iterator[tuple[Path, str]]:
    """The folder of the process's memory cgroup and of each above it, with the type of their mount."""
    members = [line.split(":", 2) for line in _lines(process / "cgroup")]
    own = {
        "cgroup" if controllers else "cgroup2": Path(path)
        for _, controllers, path in members
        if not controllers or "memory" in controllers.split(",")
    }
    for line in _lines(process / "mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        if system and system[0] in own and (system[0] == "cgroup2" or "memory" in system[-1].split(",")):
            root, point, group = Path(mount[3]), Path(mount[4]), own[system[0]]
            # A container may see only its own part of the tree.
            inside = group.relative_to(root) if group.is_relative_to(root) else Path()
            yield from ((point / each, system[0]) for each in (inside, *inside.parents))


def _headroom(folder: Path, kind: str) -> float:
    limit, usage = ("".join(_lines(folder / name)) for name in _CGROUP_FILES[kind][:2])
    if not limit.isdigit():
        return math.inf
    if not usage.isdigit():
        return int(limit) - psutil.Process().memory_info().rss
    counts = dict(line.split()[:2] for line in _lines(folder / "memory.stat") if " " in line)
    return int(limit) - int(usage) + int(counts.get(_CGROUP_FILES[kind][2], 0))


def free_memory(process: Path = Path("/proc/self")) -> float:
    """The limits of a container or a batch job are not in the system's figure."""
    limits = [_headroom(*group) for group in _groups(process)]
    return max(0.0, min([float(psutil.virtual_memory().available), *limits]))
