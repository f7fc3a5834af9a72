"""A simulated accelerator, for testing device handling on a machine that has only a CPU.

    with second_device() as counts:
        torch.ones(3, device=DEVICE, requires_grad=True).square().sum().backward()

Tensors report ``sim:0`` and compute on CPU storage. As on CUDA, it is an error to mix them with CPU
tensors that have dimensions, to call ``numpy()``, or to draw with the other device's generator.
They round float32 products to TF32 when CUDA would. The simulator says nothing about speed, and code
that tests ``is_cuda`` takes its other branch.

Importing this makes it torch's accelerator for the rest of the process, which breaks every backward pass
on CUDA. So it refuses to load beside a GPU. Import it before the process's first backward pass, when
autograd counts the devices.
"""

from __future__ import annotations

import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any
from unittest.mock import patch
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

from torch_golf.statespace import choice
from torch_golf.statespace.fused import launch


class _Backend(_DummyBackendModule):
    """Once registered it is the process's accelerator, which `fork_rng` and `checkpoint` ask in any test."""

    def get_rng_state(self, device: Any) -> Tensor:
        return torch.get_rng_state()

    def set_rng_state(self, state: Tensor, device: Any) -> None:
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self) -> list[torch.dtype]:
        return [torch.float16, torch.bfloat16]


if torch.cuda.is_available():
    raise ImportError("The simulator would break CUDA. To use it, hide the GPUs: CUDA_VISIBLE_DEVICES=''.")
_setup_privateuseone_for_python_backend("sim", _Backend())
DEVICE = torch.device("sim", 0)

_HOST = attrgetter("host")
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_FREE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}
_WAITING = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"}
_WAITING |= {"_unique2", "unique_dim", "unique_consecutive", "repeat_interleave"}
_WAITING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd"}  # these read a status code
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}
_GENERATORS: WeakValueDictionary[int, Any] = WeakValueDictionary()  # by address: dispatch rewraps them


@dataclass
class Counts:
    """``launches`` counts operations other than views; on CUDA one may be several kernels."""

    launches: int = 0
    synchronisations: int = 0
    bytes_to_host: int = 0
    uploads: int = 0
    places: Counter[str] = field(default_factory=Counter, repr=False)  # of the synchronisations

    def wait(self, size: int = 0) -> None:
        self.synchronisations += 1
        self.bytes_to_host += size
        frame = sys._getframe(1)
        while frame.f_back and f"{frame.f_globals.get('__name__')}.".startswith(("torch.", __name__)):
            frame = frame.f_back
        self.places[f"{frame.f_globals.get('__name__')}:{frame.f_lineno}"] += 1


class DeviceTensor(Tensor):
    host: Tensor
    __torch_function__: Any = torch._C._disabled_torch_function_impl

    def __new__(cls, host: Tensor) -> DeviceTensor:
        steps, at = (host.stride(), host.storage_offset()) if host.layout == torch.strided else (None, None)
        self = cls._make_wrapper_subclass(cls, host.shape, steps, at, dtype=host.dtype, device=DEVICE)
        self.host = host
        return self

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any, kwargs: Any = None) -> Any:  # type: ignore[override]
        return _run(func, args, kwargs or {}, Counts())

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "data":  # as in Module.double
            self.host = value.host

    def __repr__(self) -> str:  # type: ignore[override]
        return f"DeviceTensor({self.host})"

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError(f"can't convert {DEVICE} device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def tolist(self) -> Any:
        return self.detach().cpu().tolist()


class _AnyGenerator(type(torch._C.Generator)):  # type: ignore[misc]
    def __instancecheck__(cls, other: Any) -> bool:
        return isinstance(other, torch._C.Generator)


class _Generator(torch._C.Generator, metaclass=_AnyGenerator):
    """Stands in for ``torch.Generator``, which cannot be made for a backend written in Python."""

    device: torch.device = torch.device("cpu")
    _cdata: int

    def __new__(cls, device: torch.device | str = "cpu") -> _Generator:
        self = super().__new__(cls)
        if torch.device(device).type == DEVICE.type:
            self.device, _GENERATORS[self._cdata] = DEVICE, self
        return self


def _mapped(change: Callable[[Any], Any], value: Any, kind: type = DeviceTensor) -> Any:
    if isinstance(value, list | tuple):
        return type(value)([_mapped(change, part, kind) for part in value])
    return change(value) if isinstance(value, kind) else value


def _check(name: str, args: Any, leaves: list[Any], on_device: bool) -> None:
    for leaf in leaves:
        if isinstance(leaf, _Generator) and (leaf._cdata in _GENERATORS) != on_device:
            raise RuntimeError(f"Expected a generator on {DEVICE if on_device else 'cpu'}.")
    if name == "copy_" or not any(isinstance(leaf, DeviceTensor) for leaf in leaves):
        return
    if name in _INDEXING and isinstance(args[0], DeviceTensor):
        leaves = list(args[2:])  # indices may stay on the CPU
    for leaf in leaves:
        written = name.endswith("_") and leaf is args[0]
        if isinstance(leaf, Tensor) and leaf.is_cpu and (leaf.dim() or written):
            raise RuntimeError(f"Expected all tensors to be on the same device in {name}: {DEVICE} and cpu.")


def _as_tf32(tensor: Tensor) -> Tensor:
    """It keeps 10 of float32's 23 bits."""
    if tensor.dtype != torch.float32 or tensor.layout != torch.strided:
        return tensor
    return ((tensor.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


def _run(func: Any, args: Any, kwargs: dict[str, Any], counts: Counts) -> Any:
    name, leaves = func.overloadpacket.__name__, list[Any]()
    _mapped(leaves.append, (args, *kwargs.values()), object)
    given = {id(leaf.host): leaf for leaf in leaves if isinstance(leaf, DeviceTensor)}
    target = args[0].device if name == "copy_" else kwargs.get("device")
    on_device = bool(given) if target is None else target.type == DEVICE.type
    _check(name, args, leaves, on_device)
    if not (given or on_device):
        return func(*args, **kwargs)
    source = args[name == "copy_"] if name in ("copy_", "_to_copy") else None
    masks = [i for i in args[1] if i is not None and i.dtype == torch.bool] if name in _INDEXING else []
    fills = name != "index" and len(masks) == 1 and args[2].is_cpu  # CUDA makes this a masked_fill
    if isinstance(source, DeviceTensor) and not on_device:
        counts.wait(source.numel() * source.element_size())
    elif isinstance(source, Tensor) and source.is_cpu:
        counts.uploads += 1
    elif name in _WAITING or (not fills and any(isinstance(mask, DeviceTensor) for mask in masks)):
        counts.wait(args[0].element_size() if name == "_local_scalar_dense" else 0)
    counts.launches += not (func.is_view or name in _FREE)
    options = {key: "cpu" if key == "device" else _mapped(_HOST, value) for key, value in kwargs.items()}
    if name == "_to_copy":  # a sparse tensor's wrapper reports a strided layout
        options.pop("layout", None)
    hosts = _mapped(_HOST, args)
    if name in _PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        hosts = (*hosts[:-2], *map(_as_tf32, hosts[-2:]))
    result = func(*hosts, **options)

    def wrap(host: Tensor) -> Tensor:
        if id(host) not in given or not func._schema.is_mutable:
            return DeviceTensor(host)
        tensor = given[id(host)]
        if (tensor.shape, tensor.stride()) != (host.shape, host.stride()):  # as after squeeze_
            tensor.data = DeviceTensor(host)
        return tensor

    return _mapped(wrap, result, Tensor) if on_device else result


class _Mode(TorchDispatchMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _run(func, args, kwargs or {}, self.counts)


@contextmanager
def second_device() -> Iterator[Counts]:
    """Make `DEVICE` usable, and count what is done on it."""
    counts, library, sparse = Counts(), torch.library.Library("aten", "IMPL"), torch.sparse_csr_tensor

    # torch.tensor and its kin build their result with Python's dispatch switched off.
    def empty(size: Any, stride: Any, dtype: Any = None, **_: Any) -> Tensor:
        with _disable_current_modes():
            return DeviceTensor(torch.empty_strided(size, stride, dtype=dtype, device="cpu"))

    def copy(source: Tensor, target: Tensor, non_blocking: bool = False) -> Tensor:
        _run(torch.ops.aten.copy_.default, (target, source), {}, counts)
        return target

    def sparse_csr(*args: Any, **kwargs: Any) -> Tensor:
        """On the device the result multiplies, but it reports a strided layout and has no gradient."""
        if not any(isinstance(part, DeviceTensor) for part in args):
            return sparse(*args, **kwargs)
        _check("sparse_csr_tensor", args, list(args), True)
        return DeviceTensor(sparse(*_mapped(_HOST, args), **kwargs))

    library.impl("empty_strided", empty, "PrivateUse1")
    library.impl("_copy_from", copy, "PrivateUse1")
    patched = patch.multiple(torch, Generator=_Generator, sparse_csr_tensor=sparse_csr)
    try:
        with patched, torch.autograd.set_multithreading_enabled(False), _Mode(counts):
            yield counts
    finally:
        library._destroy()


@contextmanager
def interpreted_kernels(counts: Counts) -> Iterator[None]:
    """Let the device take the fused engine, whose kernels then run in Triton's interpreter."""
    real = launch.launch

    def interpreted(recursion: Any, lanes: int, arrays: Any, integers: Any) -> None:
        counts.launches += 1
        # Triton 3.6's interpreter turns integer arguments into arrays that NumPy 2.4 refuses as loop bounds.
        bounds = [triton.language.constexpr(each) for each in integers]
        with _disable_current_modes():
            real(recursion, lanes, [each.host for each in arrays], bounds)

    with (
        patch.dict(os.environ, TRITON_INTERPRET="1"),
        patch.object(choice, "FUSED_DEVICES", (DEVICE.type,)),
        patch.object(launch, "launch", interpreted),
    ):
        import triton

        yield
