"""What a device can do, and the few operations whose best form depends on the device."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

_FEW_COORDINATES = 4  # the differences of more would take too much memory


def has_float64(device: torch.device) -> bool:
    """Tell whether the device can hold float64 tensors. Apple's GPUs cannot."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


@contextmanager
def needing_float64(device: torch.device) -> Iterator[None]:
    """Explain the failure if the block needs float64 and the device has none.

    torch's own message asks for float32, which the user has already chosen.
    """
    try:
        yield
    except TypeError as error:
        if has_float64(device):
            raise
        raise ValueError(
            f"This computation needs float64 inside, which the device {str(device)!r} does not have. "
            "Move the model and its data to the CPU, with .cpu()."
        ) from error


def rounds_float32_products(device: torch.device) -> bool:
    """Tell whether the user has let float32 matrix products run in TF32 or bfloat16 on this device.

    Those keep three digits at most, as after ``torch.set_float32_matmul_precision("medium")``.
    """
    backend = torch.backends.mkldnn if device.type == "cpu" else torch.backends.cuda
    return backend.matmul.fp32_precision in ("tf32", "bf16")


def is_capturing(tensor: Tensor) -> bool:
    """Tell whether work on this tensor is being recorded as a CUDA graph, which must not wait for it."""
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def distances(a: Tensor, b: Tensor) -> Tensor:
    """Compute the ``[..., n, m]`` distances between ``[..., n, dims]`` and ``[..., m, dims]`` points.

    Matrix products would lose the digits of near points. Without them, ``torch.cdist`` on CUDA spends a
    whole block of threads on each distance.
    """
    if a.is_cpu or a.shape[-1] > _FEW_COORDINATES:
        return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
    return torch.linalg.vector_norm(a[..., :, None, :] - b[..., None, :, :], dim=-1)
