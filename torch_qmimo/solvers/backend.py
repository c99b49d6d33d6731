"""Chooses between the torch path and the fused CPU path, and falls back where the fused one breaks."""

import warnings
from collections.abc import Callable, Iterable
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torch_qmimo.model.link import Link
from torch_qmimo.solvers.compilation import KernelSet, record_compiled, repays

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
    backend: Backend, kernels: KernelSet, call: Callable[[Any], Result], h: Tensor, gradient: bool = False
) -> Result | None:
    """`call(fused)` with the package of kernels, or None where the torch path is to run.

    `gradient` says that one is needed and that these kernels have none.
    """
    if backend == "torch":
        return None
    obstacle = _obstacle(h, gradient)
    if obstacle is None:
        if not (h.numel() and (backend == "fused" or repays(kernels, h.dtype, h.numel()))):
            return None
        try:
            result = call(_kernels())
        except KernelFailure as failure:
            obstacle = give_up(failure, warn=backend == "auto")
        else:
            record_compiled(kernels, h.dtype)
            return result
    if backend == "fused":
        raise ValueError(f"backend='fused' cannot run: {obstacle}")
    return None


def fused_where_possible(
    link: Link, function: Callable[..., Result], shared: Any, *arguments: Any, over_band: bool = True
) -> Result:
    """`function(shared, link, *arguments)`, as one traced operation if the link has kernels.

    With `over_band`, tensors of three axes or more have the band second, and it takes only means over that.
    """
    traced = None
    if link.kernels is not None:
        plain, subcarriers = link._replace(kernels=None), link.subcarriers if over_band else 1
        traced = link.kernels.per_sample(function, shared, (plain, *arguments), subcarriers)
    return function(shared, link, *arguments) if traced is None else traced


def give_up(failure: KernelFailure, warn: bool = True) -> str:
    """Leaves the kernels alone for the rest of this process."""
    global _breakage
    reason = " ".join(str(failure).split())[:300]
    if warn and _breakage is None:
        warnings.warn(f"the slower torch path is used, because {reason}", RuntimeWarning, stacklevel=1)
    _breakage = reason
    return reason


def has_given_up() -> bool:
    return _breakage is not None


def _kernels() -> Any:
    try:
        if import_module("numba").config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")
        return import_module("torch_qmimo.solvers.fused")
    except Exception as error:
        raise KernelFailure(f"Numba cannot be used ({type(error).__name__}: {error})") from error


def _obstacle(h: Tensor, gradient: bool) -> str | None:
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
    if gradient:
        return "a gradient is needed; call it under torch.no_grad()"
    return _breakage


def needs_gradient(*inputs: object) -> bool:
    """Whether autograd would follow any of these tensors or modules."""
    return torch.is_grad_enabled() and (torch.compiler.is_compiling() or _any_requires_grad(inputs))


def _any_requires_grad(values: Iterable[object]) -> bool:
    for value in values:
        if isinstance(value, nn.Module):
            # Several times quicker than `parameters()` and `buffers()`, which matters for one channel.
            own: list[object] = [x for x in vars(value).values() if type(x) is Tensor]
            own += [*value._parameters.values(), *value._buffers.values(), *value._modules.values()]
            if own and _any_requires_grad(own):
                return True
        elif isinstance(value, Tensor) and value.requires_grad:
            return True
    return False
