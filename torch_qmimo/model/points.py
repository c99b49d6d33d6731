"""Access points: groups of antennas that share a limit on their power, and a circuit.

Inside a `Link`, `points [..., N]` is each antenna's point, as a real number. What belongs to a point is kept
once for each of its antennas, so everything has the shape `[..., N]` whatever the points' sizes.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_qmimo.model.settings import can_read


def point_sum(points: Tensor | None, x: Tensor) -> Tensor:
    """For each antenna, the sum of `x [..., N]` over its point. With None, each antenna is a point."""
    if points is None:
        return x
    index, x = torch.broadcast_tensors(points.long(), x if x.is_floating_point() else x.to(points.dtype))
    return torch.zeros_like(x).scatter_add(-1, index, x).gather(-1, index)


def point_mean(points: Tensor | None, x: Tensor) -> Tensor:
    return x if points is None else point_sum(points, x) / point_sum(points, torch.ones_like(points))


def point_any(points: Tensor | None, mask: Tensor) -> Tensor:
    return mask if points is None else point_sum(points, mask) > 0


def first_antennas(points: Tensor) -> Tensor:
    """For each antenna, the index of the first one of its point."""
    index, order = points.long(), torch.arange(points.shape[-1], device=points.device).expand_as(points)
    return order.scatter_reduce(-1, index, order, "amin", include_self=False).gather(-1, index)


def first_of_point(points: Tensor | None, like: Tensor) -> Tensor:
    """A mask `[..., N]` of one antenna for each point, so that a sum counts the point once."""
    if points is None:
        return torch.ones_like(like, dtype=torch.bool)
    return first_antennas(points) == torch.arange(points.shape[-1], device=points.device)


def point_members(points: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's antennas `[..., L, M]`, and a mask that is false where they only fill a small point up."""
    index, antennas = points.long(), points.shape[-1]
    sizes = torch.zeros_like(index).scatter_add(-1, index, torch.ones_like(index))
    count, largest = (int(index.max()) + 1, int(sizes.max())) if can_read(index) else (antennas, antennas)
    sizes, slots = sizes[..., :count, None], torch.arange(largest, device=index.device)
    places = (sizes.cumsum(-2) - sizes + slots).clamp_max(antennas - 1)
    return index.argsort(stable=True).gather(-1, places.flatten(-2)).view_as(places), slots < sizes


def switched(groups: Tensor | None, flipped: Tensor | None, active: Tensor, x: Tensor) -> Tensor:
    """The sum of the `groups`' `x` that comes or goes when antenna n's unit is switched.

    Both are either the points, or None for single antennas. A point comes on with all its antennas.
    """
    if groups is None:
        return x if flipped is None else point_sum(flipped, x * (active | ~point_any(flipped, active)))
    return x * (point_sum(groups, active) == active) if flipped is None else x


def as_points(value: Tensor | np.ndarray | Sequence[int]) -> Tensor:
    """A user's `access_points`, checked."""
    array = np.asarray(value.numpy(force=True) if isinstance(value, Tensor) else value)
    meaning = "access_points must give each antenna's point, as N whole numbers such as [0, 0, 1, 1]"
    if array.ndim != 1 or not array.size or array.dtype.kind not in "iuf":
        found = f"shape {array.shape}" if array.ndim > 1 else repr(value)
        raise ValueError(f"{meaning}, got {found}")
    if len(bad := array[~np.isfinite(array) | (array < 0) | (array != np.floor(array))]):
        raise ValueError(f"{meaning}, got {bad[0]:g} among them")
    named = np.unique(array)
    if len(missing := np.flatnonzero(named != np.arange(len(named)))):
        raise ValueError(
            f"access_points names point {named[-1]:g}, but gives point {missing[0]} no antenna; "
            "number the points from 0, without gaps"
        )
    points = torch.from_numpy(array.astype(np.int64))
    return points.to(value.device) if isinstance(value, Tensor) else points
