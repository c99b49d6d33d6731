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
    parts: Any = tree
    mapped = [map_tensors(function, *group) for group in zip(parts, *others, strict=True)]
    return type(parts)(*mapped) if hasattr(parts, "_fields") else type(parts)(mapped)


def tensors_of(tree: object) -> list[Tensor]:
    """In the order in which `map_tensors` meets them."""
    if isinstance(tree, tuple):
        return [tensor for part in tree for tensor in tensors_of(part)]
    return [tree] if isinstance(tree, Tensor) else []


def needs_gradient(tree: object) -> bool:
    """Under a function transform, tensors may hide that they do."""
    return torch.is_grad_enabled() and (transforms_active() or any(x.requires_grad for x in tensors_of(tree)))
