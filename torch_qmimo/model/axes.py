"""The axes that a field has after its batch axes: S subcarriers, K users and N antennas.

Each tensor field of a link, a goal or a candidate declares them in its type. Taking some subcarriers, users
or antennas follows from that, so a new field needs no word anywhere else.
"""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, get_args

import torch
from torch import Tensor

from torch_qmimo.model.trees import Tree

PerSample = Annotated[Tensor, ""]
PerUser = Annotated[Tensor, "K"]
PerAntenna = Annotated[Tensor, "N"]
PerSubcarrierAndUser = Annotated[Tensor, "SK"]
ChannelLike = Annotated[Tensor, "SKN"]
PrecoderLike = Annotated[Tensor, "SNK"]


def along(axis: str, function: Callable[[Tensor, int], Tensor], tree: Tree, axes: str | None = None) -> Tree:
    """`function(x, place of the axis)` for each tensor of a flat batch that has the `axis`."""
    if isinstance(tree, Tensor):
        if tree.ndim != 1 + len(axes or ""):
            raise TypeError(
                f"a field of shape {tuple(tree.shape)} must declare its axes, as in model/axes.py"
            )
        return function(tree, 1 + axes.index(axis)) if axes and axis in axes else tree  # type: ignore[return-value]
    parts: Any = tree
    if hasattr(tree, "_fields"):
        kind: Any = type(parts)
        fields = zip(parts, _declared(kind), strict=True)
        return kind(*(along(axis, function, x, own) for x, own in fields))
    return type(parts)(along(axis, function, x, axes) for x in parts) if isinstance(tree, tuple) else tree


def taken(axis: str, index: Tensor, tree: Tree) -> Tree:
    """With the entries `index [B, M]` along the `axis`."""
    return along(axis, lambda x, place: x.gather(place, _like(index, x, place)), tree)


def spread(axis: str, index: Tensor, length: int, tree: Tree) -> Tree:
    """The way back from `taken`, with zeros in the other places."""

    def one(x: Tensor, place: int) -> Tensor:
        whole = x.new_zeros(*x.shape[:place], length, *x.shape[place + 1 :])
        return torch.scatter(whole, place, _like(index, x, place), x)

    return along(axis, one, tree)


def _like(index: Tensor, x: Tensor, place: int) -> Tensor:
    ones = [1] * (x.ndim - 1 - place)
    return index.view(len(index), *[1] * (place - 1), -1, *ones).expand(
        *x.shape[:place], -1, *x.shape[place + 1 :]
    )


@cache
def _declared(kind: Any) -> list[str | None]:
    def axes(hint: Any) -> str | None:
        return hint if isinstance(hint, str) else next((x for x in map(axes, get_args(hint)) if x), None)

    return [axes(kind.__annotations__.get(name)) for name in kind._fields]
