"""What the layer switches off: an antenna, or a whole access point, as far as the watts are the point's.

Where the points draw nothing, every function here leaves an antenna on its own.
"""

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import widened
from torch_qmimo.algorithms.steps.flips import rate_changes, solved_uplink
from torch_qmimo.model.link import Link
from torch_qmimo.model.points import point_mean, point_sum
from torch_qmimo.model.tensors import or_one

# A circuit that draws nothing is gated as if it drew this share of the watts.
MIN_PORTION = 1e-6


def group_watts(link: Link) -> Tensor:
    """An antenna's watts, with its part of its point's."""
    return link.antenna_power if link.point_power is None else link.antenna_power + link.point_power


def points_portion(link: Link) -> Tensor:
    """Of `group_watts`."""
    assert link.point_power is not None
    return link.point_power / or_one(group_watts(link))


def blended(link: Link, own: Tensor, whole: Tensor | None = None) -> Tensor:
    """Between an antenna's `own [..., N]` and its `whole` point's, which by default is their mean."""
    if link.point_power is None:
        return own
    return own + points_portion(link) * ((point_mean(link.points, own) if whole is None else whole) - own)


def gate_ratio(link: Link, strength: Tensor, threshold: Tensor) -> Tensor:
    """Above 1 where an antenna stays on. It and its point each need their portion of the threshold."""
    if link.point_power is None:
        return strength / threshold
    portion = points_portion(link).clamp(MIN_PORTION, 1 - MIN_PORTION)
    return torch.minimum(strength / (1 - portion), point_mean(link.points, strength) / portion) / threshold


def rates_of_groups(link: Link, active: Tensor, dual_powers: Tensor) -> Tensor:
    """What each antenna does for each user's rate, alone or as part of its point, `[B, N, K]`."""
    link = widened(link)
    uplink = solved_uplink(link, active, widened(dual_powers))
    own = rate_changes(link, uplink).abs().transpose(0, 1)
    if link.points is not None:
        whole = rate_changes(link, uplink, link.points).abs().transpose(0, 1)
        own = blended(link, own, whole / point_sum(link.points, torch.ones_like(link.points)))
    return own.movedim(0, 2)
