"""Chooses between the torch path and the fused CPU path."""

from collections.abc import Iterable
from importlib.util import find_spec
from typing import Literal

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

Backend = Literal["auto", "torch", "fused"]

HAVE_NUMBA = find_spec("numba") is not None


def check_backend(backend: Backend) -> Backend:
    if backend not in ("auto", "torch", "fused"):
        raise ValueError(f"backend must be 'auto', 'torch' or 'fused', got {backend!r}")
    return backend


def use_fused(backend: Backend, h: Tensor, *inputs: object) -> bool:
    """Whether a call takes the fused path. `inputs` are its other tensors and modules."""
    if backend == "torch":
        return False
    obstacle = _obstacle(h, inputs)
    if obstacle and backend == "fused":
        raise ValueError(f"backend='fused' cannot run: {obstacle}")
    return not obstacle


def _obstacle(h: Tensor, inputs: Iterable[object]) -> str | None:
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
    return None


def _needs_gradient(value: object) -> bool:
    if isinstance(value, nn.Module):
        # Several times quicker than `parameters()` and `buffers()`, which matters for one channel.
        settings = (x for x in vars(value).values() if type(x) is Tensor)
        members = (*settings, *value._parameters.values(), *value._buffers.values(), *value._modules.values())
        return any(map(_needs_gradient, members))
    return isinstance(value, Tensor) and value.requires_grad
