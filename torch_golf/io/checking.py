"""Reading a draft back before it replaces anything. Some libraries report no error on a full disk."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


def confirm(draft: Path, is_as_written: Callable[[], Any]) -> None:
    """``is_as_written`` opens the draft with its format's library, and compares it with what was meant."""
    try:
        if is_as_written():
            return
        cause = "it differs from what was written"
    except Exception as error:  # each library has errors of its own
        cause = str(error).replace(str(draft), draft.name).rstrip(".")
    raise OSError(
        f"{draft.name} could not be read back ({cause}), so nothing was replaced. The disk may be full."
    )


def are_equal(found: Any, meant: Any) -> bool:
    return np.array_equal(found, meant, equal_nan=True)
