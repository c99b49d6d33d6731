"""What switching a group of antennas on or off does to each user's rate, at fixed dual uplink powers q.

With the antennas' weights d = 1/(1 + noise_cost) and E = (diag(1/q) + channel·diag(d·on)·channelᴴ)⁻¹, user
k's mean squared error is affine in Eₖₖ, and its rate is −log₂ of that error. Flipping antenna n adds
±dₙ·aₙ·aₙᴴ to the inverse of E, where aₙ is its column of the channel. So with the response R = E·channel,
Sherman–Morrison gives

    E ← E − s·Rₙ·Rₙᴴ,      s = ±dₙ / (1 ± dₙ·aₙᴴ·Rₙ),

in O(KN), and several flips need only one solve. A group of M antennas changes E by rank M. All this is exact,
beams included. `groups [B, N]` are access points, or None where each antenna is a group of its own.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.steps.uplink import mmse_receivers
from torch_qmimo.model.link import Link
from torch_qmimo.model.points import point_any, point_members
from torch_qmimo.model.rates import LN2, spread_by_adcs
from torch_qmimo.model.tensors import abs2


class Uplink(NamedTuple):
    active: Tensor  # [B, N]
    dual_powers: Tensor  # [B, S, K]: q
    costs: Tensor | None  # [B, N]: in place of the 1 in d
    weights: Tensor  # [B, S or 1, N]: d
    response: Tensor  # [B, S, K, N]
    error: Tensor  # [B, S, K]: 1/(1 + SINR)
    error_slope: Tensor  # [B, S, K]: its derivative in Eₖₖ


def solved_uplink(link: Link, active: Tensor, dual_powers: Tensor, costs: Tensor | None = None) -> Uplink:
    solved, weights, slope, error = mmse_receivers(link, active, dual_powers, costs)
    return Uplink(active, dual_powers, costs, weights, solved.inverse @ link.channel, error, slope)


def sinr_per_power(link: Link, uplink: Uplink) -> Tensor:
    """Each user's SINR over its q, `[B, S, K]`. Unlike 1/error − 1, it is accurate for a silent user."""
    gain = (
        (uplink.response * link.channel.conj()).real * (uplink.weights * uplink.active[:, None])[:, :, None]
    ).sum(-1)
    return (
        gain * (1 - link.adc_distortion[:, None]) / (spread_by_adcs(link, uplink.dual_powers) * uplink.error)
    ).clamp_min(0)


def rate_changes(link: Link, uplink: Uplink, groups: Tensor | None = None) -> Tensor:
    """How each user's rate changes if antenna n's group is flipped, `[B, K, N]`. A group comes on whole."""
    eps, steps = torch.finfo(uplink.error.dtype).eps, _steps(uplink, groups)
    if groups is None:
        leverage = (uplink.response.conj() * link.channel).real.sum(-2)
        fall = (steps / (1 + steps * leverage).clamp_min(eps))[:, :, None] * abs2(uplink.response)
    else:
        fall = _fall_by_group(link, uplink.response, steps, groups).nan_to_num(-1 / eps)
    change = fall * -(uplink.error_slope / uplink.error)[..., None]
    return change.clamp_min(eps - 1).log1p().mean(1) / -LN2


def flipped(link: Link, uplink: Uplink, chosen: Tensor, groups: Tensor | None = None) -> Uplink:
    """With the group flipped that `chosen [B, N]` marks by one of its antennas, if it marks any."""
    active = uplink.active.where(~point_any(groups, chosen), ~point_any(groups, uplink.active))
    if groups is not None:
        return solved_uplink(link, active, uplink.dual_powers, uplink.costs)
    index = chosen.to(torch.uint8).argmax(-1)[:, None, None, None]
    step = (_steps(uplink, None) * chosen[:, None]).sum(-1)[..., None, None]
    column = uplink.response.take_along_dim(index, -1)
    row = column.mH @ link.channel
    scale = step / (1 + step * row.take_along_dim(index, -1).real).clamp_min(torch.finfo(step.dtype).eps)
    error = uplink.error - uplink.error_slope * (scale * abs2(column))[..., 0]
    response = torch.addcmul(uplink.response, column * -scale, row)
    return uplink._replace(
        active=active, response=response, error=error.clamp(torch.finfo(step.dtype).tiny, 1)
    )


def _steps(uplink: Uplink, groups: Tensor | None) -> Tensor:
    """±d, and 0 for an antenna that is off in a group that is on."""
    return uplink.weights * torch.where(point_any(groups, uplink.active), -1 * uplink.active, 1)[:, None]


def _fall_by_group(link: Link, response: Tensor, steps: Tensor, groups: Tensor) -> Tensor:
    """Of Eₖₖ, `[B, S, K, N]`, by Woodbury's identity."""
    members, present = point_members(groups)

    def by_group(x: Tensor) -> Tensor:
        """`[B, S, ·, N]` as `[B, S, L, ·, M]`."""
        return (
            x.take_along_dim(members.flatten(1)[:, None, None], -1)
            .unflatten(-1, members.shape[1:])
            .movedim(3, 2)
        )

    steps, response = by_group(steps[:, :, None]) * present[:, None, :, None], by_group(response)
    identity = torch.eye(members.shape[-1], dtype=steps.dtype, device=steps.device)
    inner = torch.linalg.inv_ex(identity + steps.mT * (by_group(link.channel).mH @ response)).inverse * steps
    fall = ((response @ inner) * response.conj()).sum(-1).real
    return fall.mT.take_along_dim(groups.long()[:, None, None], -1)
