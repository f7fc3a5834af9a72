"""What torch is doing to a tensor, and so which shortcuts are safe."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

from .devices import is_capturing


def is_recording() -> bool:
    """Under ``torch.compile`` or ``torch.jit.trace``, a decision taken on values would be baked in."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_transforming() -> bool:
    """Under ``torch.func``, or in forward mode."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def _layers(tensor: Tensor) -> list[Tensor]:
    layers = [tensor]
    while _functorch.is_functorch_wrapped_tensor(layers[-1]):
        layers.append(_functorch.get_unwrapped(layers[-1]))
    return layers


def is_readable(tensor: Tensor) -> bool:
    """Whether Python may branch on its values, at the price of waiting for its device."""
    if is_recording() or tensor.is_meta or is_capturing(tensor):
        return False
    return not any(map(_functorch.is_batchedtensor, _layers(tensor)))


def as_array(tensor: Tensor) -> np.ndarray:
    """Its values on the host, also inside ``torch.func.grad``."""
    if any(map(_functorch.is_batchedtensor, _layers(tensor))):
        raise RuntimeError(
            "Neighbours cannot be found for inputs that vmap maps over. Loop over them instead."
        )
    with torch._C._DisableFuncTorch():
        return _layers(tensor)[-1].detach().cpu().numpy()


def is_tracked(*tensors: Tensor) -> bool:
    """Whether a derivative may flow through any of them, in either mode."""
    if torch.compiler.is_compiling() or not is_transforming():
        return torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
    if any(torch.is_grad_enabled() and layer.requires_grad for each in tensors for layer in _layers(each)):
        return True
    if forward_ad._current_level < 0:
        return False
    # A tangent of an outer transform cannot be seen from here.
    return any(len(_layers(each)) > 1 or forward_ad.unpack_dual(each).tangent is not None for each in tensors)


def interchangeable(a: Tensor, b: Tensor) -> bool:
    """Equal in value, and in where their derivatives go. Views of one tensor need not be read."""
    if a is b:
        return True
    if a.shape[-1:] != b.shape[-1:] or torch.compiler.is_compiling():
        return False
    try:
        a, b = torch.broadcast_tensors(a, b)
    except RuntimeError:
        return False
    views = [(each.stride(), each.storage_offset(), each.requires_grad) for each in (a, b)]
    if views[0] == views[1] and (a if a._base is None else a._base) is (b if b._base is None else b._base):
        return True
    return not is_tracked(a, b) and is_readable(a) and is_readable(b) and torch.equal(a, b)


def exactly_joined(parts: list[Tensor], dim: int) -> Tensor:
    """Concatenated. Integers, such as timestamps, are not rounded to a float32 beside them."""
    mixed = len({part.is_floating_point() for part in parts}) > 1
    return torch.cat([part.double() for part in parts] if mixed else parts, dim)


def batched_solve(matrices: Tensor, sides: Tensor) -> Tensor:
    """torch's own solver has wrong higher derivatives in forward mode, and its inverse does not."""
    if not torch.compiler.is_compiling() and is_transforming():
        return torch.linalg.inv_ex(matrices).inverse @ sides
    return torch.linalg.solve_ex(matrices, sides).result
