"""How large a table may be. The manual has the same numbers."""

from __future__ import annotations

from pathlib import Path

MOST = {"rows": 20_000_000, "columns": 20_000, "cells": 200_000_000, "bytes": 4_000_000_000}


def check_size(path: Path, where: str = "", **counts: int) -> None:
    """Refuse a table with more of anything than `MOST` allows. ``where`` may say how it came to that."""
    for name, count in counts.items():
        if count > MOST[name]:
            raise ValueError(
                f"{path} has more than {MOST[name]:,} {name}, which is the limit for a table. {where}"
                "Split the table, or save its numbers as a grid, in NetCDF or NPY."
            )
