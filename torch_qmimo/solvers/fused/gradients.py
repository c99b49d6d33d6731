"""The backward pass of a kernel's operation, through its torch definition where the kernel cannot serve."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_qmimo.solvers import backend


def kernel_or_torch(
    by_kernel: Callable[[], Sequence[Tensor | None]],
    definition: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    bars: Sequence[Tensor | None],
) -> Sequence[Tensor | None]:
    """A second backward pass needs a graph, and a vectorised Jacobian sends gradients that have no memory."""
    functorch, create_graph = torch._C._functorch, torch.is_grad_enabled()
    batched = any(
        x is not None and (functorch.is_batchedtensor(x) or functorch.is_legacy_batchedtensor(x))
        for x in bars
    )
    if not (create_graph or batched or backend.has_given_up()):
        try:
            return by_kernel()
        except backend.KernelFailure as failure:
            backend.give_up(failure)
    with torch.enable_grad():
        # Views keep an input that was given twice, or that another depends on, from being counted twice.
        views = [x.view_as(x) for x in inputs]
        pairs = [
            (x, bar)
            for x, bar in zip(definition(*views), bars, strict=True)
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
