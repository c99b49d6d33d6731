"""Chooses between the torch path and the fused CPU path, and falls back where the fused one breaks."""

import warnings
from collections.abc import Callable, Iterable
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

Backend = Literal["auto", "torch", "fused"]
Result = TypeVar("Result")

HAVE_NUMBA = find_spec("numba") is not None
# Why the kernels cannot run in this process, once that is known.
_breakage: str | None = None


class KernelFailure(Exception):
    """A kernel could not be loaded, compiled or stored."""


def check_backend(backend: Backend) -> Backend:
    if backend not in ("auto", "torch", "fused"):
        raise ValueError(f"backend must be 'auto', 'torch' or 'fused', got {backend!r}")
    return backend


def run_fused(
    backend: Backend,
    call: Callable[[Any], Result],
    h: Tensor,
    *inputs: object,
    unsupported: Iterable[str] = (),
) -> Result | None:
    """`call(fused)` with the package of kernels, or None where the torch path is to run.

    `inputs` are the call's other tensors and modules, and `unsupported` names what its kernel lacks.
    """
    global _breakage
    if backend == "torch":
        return None
    obstacle = _obstacle(h, inputs, unsupported)
    if obstacle is None:
        try:
            return call(_kernels()) if h.numel() else None
        except KernelFailure as failure:
            obstacle = _breakage = " ".join(str(failure).split())[:300]
            if backend == "auto":
                warnings.warn(
                    f"the slower torch path is used, because {obstacle}", RuntimeWarning, stacklevel=1
                )
    if backend == "fused":
        raise ValueError(f"backend='fused' cannot run: {obstacle}")
    return None


def _kernels() -> Any:
    try:
        if import_module("numba").config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")
        return import_module("torch_qmimo.solvers.fused")
    except Exception as error:
        raise KernelFailure(f"Numba cannot be used ({type(error).__name__}: {error})") from error


def _obstacle(h: Tensor, inputs: Iterable[object], unsupported: Iterable[str]) -> str | None:
    if torch.compiler.is_compiling():
        return "torch.compile traces the torch path"
    if (
        torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
    ):
        return "a trace or a function transform follows torch operations only"
    if not HAVE_NUMBA:
        return "Numba is missing; install the 'fast' extra"
    if not h.is_cpu:
        return f"h is on {h.device}, not the CPU"
    if torch.is_grad_enabled() and (h.requires_grad or any(map(_needs_gradient, inputs))):
        return "a gradient is needed; call it under torch.no_grad()"
    for name in unsupported:
        return f"its kernels do not support {name}; backend='auto' runs this problem in torch"
    return _breakage


def _needs_gradient(value: object) -> bool:
    if isinstance(value, nn.Module):
        # Several times quicker than `parameters()` and `buffers()`, which matters for one channel.
        settings = (x for x in vars(value).values() if type(x) is Tensor)
        members = (*settings, *value._parameters.values(), *value._buffers.values(), *value._modules.values())
        return any(map(_needs_gradient, members))
    return isinstance(value, Tensor) and value.requires_grad
