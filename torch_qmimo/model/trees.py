"""Nested named tuples of tensors, which is what links, goals and the solvers' states are."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_qmimo.model.torch_private import transforms_active

Tree = TypeVar("Tree")


def map_tensors(function: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Applies `function` to the matching tensors of equally nested tuples. Anything else stays."""
    if isinstance(tree, Tensor):
        return function(tree, *others)  # type: ignore[return-value]
    if not isinstance(tree, tuple):
        return tree
    if others:
        mapped = [
            x[0] if x[0] is None else map_tensors(function, *x) for x in zip(tree, *others, strict=True)
        ]
    else:
        mapped = [x if x is None else map_tensors(function, x) for x in tree]
    kind: Any = type(tree)
    return kind(*mapped) if hasattr(tree, "_fields") else kind(mapped)


def tensors_of(tree: object) -> list[Tensor]:
    """In the order in which `map_tensors` meets them."""
    if isinstance(tree, tuple):
        return [tensor for part in tree for tensor in tensors_of(part)]
    return [tree] if isinstance(tree, Tensor) else []


def needs_gradient(tree: object) -> bool:
    """Under a function transform, tensors may hide that they do."""
    return torch.is_grad_enabled() and (transforms_active() or any(x.requires_grad for x in tensors_of(tree)))
