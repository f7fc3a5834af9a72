"""Refusing work that cannot fit in memory."""

from __future__ import annotations

import psutil
import torch

FILL_BYTES_PER_CELL = 450
_ADVICE = "Crop or coarsen the data, or fill it in tiles: pass a Dask-backed DataArray, or use --tile."


def require_memory(needed: float, what: str, device: torch.device | None = None) -> None:
    """Refuse work that cannot fit, before starting it."""
    free = (
        torch.cuda.mem_get_info(device)[0] if device is not None and device.type == "cuda" else free_memory()
    )
    if needed > free:
        raise MemoryError(
            f"{what} needs about {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB is free. {_ADVICE}"
        )


def require_room_to_fill(cells: int) -> None:
    require_memory(FILL_BYTES_PER_CELL * cells, f"Filling {cells:,} cells")


def free_memory() -> float:
    free = float(psutil.virtual_memory().available)
    try:  # a container's limit is not in the system's figure
        with open("/sys/fs/cgroup/memory.max") as limit:
            return min(free, int(limit.read()) - psutil.Process().memory_info().rss)
    except (OSError, ValueError):
        return free
