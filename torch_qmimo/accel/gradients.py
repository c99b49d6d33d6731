"""The backward pass of a kernel's operation, through its torch definition where the kernel cannot serve."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_qmimo.accel.compiling import Permission, attempt
from torch_qmimo.algorithms.replaceable import call_with


def kernel_or_torch(
    permission: Permission,
    by_kernel: Callable[[], Sequence[Tensor | None]],
    definition: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    bars: Sequence[Tensor | None],
) -> Sequence[Tensor | None]:
    """A second backward pass needs a graph, and a vectorised Jacobian sends gradients that have no memory."""
    create_graph = torch.is_grad_enabled()
    batched = not all(_has_memory(x) for x in bars if x is not None)
    if not (create_graph or batched) and (computed := attempt(permission, by_kernel)) is not NotImplemented:
        return computed
    with torch.enable_grad():
        # Views keep an input that was given twice, or that another depends on, from being counted twice.
        views = [x.view_as(x) for x in inputs]
        pairs = [
            (x, bar)
            for x, bar in zip(call_with({}, definition, *views), bars, strict=True)
            if x.requires_grad and bar is not None
        ]
    wanted = [x for x in views if x.requires_grad]
    outputs, given = [x for x, _ in pairs], [bar for _, bar in pairs]
    found = iter(
        torch.autograd.grad(outputs, wanted, given, create_graph=create_graph, allow_unused=True)
        if pairs
        else ()
    )
    return [next(found, None) if x.requires_grad else None for x in views]


def _has_memory(x: Tensor) -> bool:
    try:
        x.untyped_storage()
    except RuntimeError:
        return False
    return True
