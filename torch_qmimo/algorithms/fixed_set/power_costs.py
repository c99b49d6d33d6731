"""What power costs on each antenna. That carries its amplifier's slope and its limits into the dual uplink.

The Lagrangian charges antenna n the slope of its amplifier, plus a multiplier for the sum budget, plus one
for each of its local limits. At given costs, the best beams are those of the plain problem with that much
noise at the antenna. Each multiplier then grows or shrinks with the usage of its constraint.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.steps.power import limit_factor
from torch_qmimo.model.axes import PerAntenna, PerSample
from torch_qmimo.model.link import Link
from torch_qmimo.model.points import point_any, point_mean, point_sum, switched
from torch_qmimo.model.tensors import or_one
from torch_qmimo.model.watts import PowerCurve, amplifier_draw, amplifier_slope, consumed_power

# A cost moves by its constraint's usage to this power. An antenna's power falls about as its cost squared.
COST_EXPONENT = 0.4
# It hardly falls where its users have no other. So steps in one direction grow, up to a point.
FASTER, MAX_PACE, MAX_LOG_USAGE = 1.5, 8.0, 2.0
UNBOUNDED = 1e6
# The multipliers aim this far below the limits, so that iterates come to lie within them.
LIMIT_MARGIN = 2e-4
# Where floors are out of reach, multipliers would grow for ever. They stop at this many times the slope.
MAX_MULTIPLIER = 300.0
# A concave amplifier's slope is infinite at 0, so it is taken at no less than this share of the mean power.
MIN_RADIATED = 1e-6


class PowerCosts(NamedTuple):
    """In units of `link.amplifier_power`."""

    slope: PerAntenna
    budget: PerSample
    limits: tuple[PerAntenna, ...]  # one for each of `Limits.local`, and equal within a group
    paces: tuple[PerAntenna, ...]  # factors on their next steps: positive over the limit, negative within it

    @property
    def total(self) -> Tensor:
        return sum(self.limits, self.slope + self.budget[:, None])


def needs_costs(link: Link) -> bool:
    return link.limits.any_local or link.amplifiers is not None


def flat_costs(link: Link) -> PowerCosts | None:
    if not needs_costs(link):
        return None
    limits = tuple(torch.zeros_like(link.dac_gain) for _ in link.limits.local)
    return PowerCosts(torch.ones_like(link.dac_gain), torch.zeros_like(link.fixed_power), limits, limits)


def power_at_costs(
    link: Link, active: Tensor, radiated: Tensor, costs: PowerCosts
) -> tuple[PowerCurve, Tensor]:
    """The tangent of the true watts along the priced power, and the most of it that the limits allow."""
    priced = or_one((costs.total * radiated).sum(-1))
    climb = link.amplifier_power * or_one((_slope(link, active, radiated) * radiated).sum(-1))
    headroom = 1 / or_one(radiated.sum(-1))
    if link.limits.any_local:
        # One limit stands for all: their sum, weighted by the multipliers.
        used = allowed = torch.zeros_like(priced)
        for limit, multiplier in zip(link.limits.local, costs.limits, strict=True):
            used = used + (multiplier * active * radiated).sum(-1)
            allowed = allowed + (
                multiplier * active * limit.share / or_one(point_sum(limit.groups, active.to(priced.dtype)))
            ).sum(-1)
        headroom = torch.where(
            used > 0, torch.minimum(headroom, allowed * (1 - LIMIT_MARGIN) / or_one(used)), headroom
        )
    circuit = (consumed_power(link, active, radiated) - climb).clamp_min(0)
    return PowerCurve(circuit, climb / priced), headroom * priced


def next_costs(
    link: Link, active: Tensor, radiated: Tensor, costs: PowerCosts, demand: Tensor, hasty: bool
) -> PowerCosts:
    """`demand [B]` is the factor by which the goal would bid all costs up or down, were there no ceiling.

    Only `hasty` steps grow. The few that finish a run of the layers do not.
    """
    slope = _slope(link, active, radiated)
    typical = or_one(mean_of_active(slope, active)[:, 0])
    budget = (typical + costs.budget) * demand * or_one(radiated.sum(-1)) ** COST_EXPONENT - typical
    old, new = PowerCosts(slope, costs.budget, (), ()), PowerCosts(slope, budget.clamp_min(0), (), ())
    for limit, multiplier, pace in zip(link.limits.local, costs.limits, costs.paces, strict=True):
        # Each limit moves the cost that it and the wider limits make together.
        old = old._replace(limits=(*old.limits, multiplier))
        usage = (limit.usage(radiated) / (1 - LIMIT_MARGIN)).clamp_min(MIN_RADIATED)
        side = (usage - 1).sign()
        pace = side * (side * pace * FASTER).clamp(1, MAX_PACE if hasty else 1)
        reach = (MAX_LOG_USAGE / pace.abs()).where(pace.abs() > 1, UNBOUNDED)
        wanted = (
            old.total * demand[:, None] * limit_factor(usage, COST_EXPONENT * pace.abs().clamp_min(1), reach)
        )
        moved = point_mean(limit.groups, wanted - new.total).clamp_min(0)
        moved = torch.where(point_any(limit.groups, active), moved, mean_of_active(moved, active))
        new = new._replace(limits=(*new.limits, moved), paces=(*new.paces, pace))
    # One factor for all, so that the multiplier of a slack constraint still dies away beside the others.
    highest = sum(new.limits, new.budget[:, None]).amax(-1)
    excess = (highest / (MAX_MULTIPLIER * typical)).clamp_min(1)
    return PowerCosts(slope, new.budget / excess, tuple(x / excess[:, None] for x in new.limits), new.paces)


def with_idle_costs(link: Link, active: Tensor, radiated: Tensor, costs: PowerCosts) -> PowerCosts:
    """What is off gets the typical costs of what is on, as in `next_costs`."""
    limits = tuple(
        multiplier.where(point_any(limit.groups, active), mean_of_active(multiplier, active))
        for limit, multiplier in zip(link.limits.local, costs.limits, strict=True)
    )
    return PowerCosts(
        costs.slope.where(active, _slope(link, active, radiated)), costs.budget, limits, costs.paces
    )


def hidden_cost(
    link: Link, active: Tensor, radiated: Tensor, costs: PowerCosts, flipped: Tensor | None
) -> Tensor:
    """The watts of having each group on that its cost of power leaves out, `[B, N]`.

    A concave amplifier draws more than its tangent, and a group at its limit brings room with it.
    """
    cost = amplifier_draw(link, radiated) - costs.slope * radiated
    cost = switched(None, flipped, active, torch.where(active, cost, mean_of_active(cost, active)))
    for limit, multiplier in zip(link.limits.local, costs.limits, strict=True):
        cost = cost - switched(limit.groups, flipped, active, multiplier * limit.share)
    return link.amplifier_power[:, None] * cost


def _slope(link: Link, active: Tensor, radiated: Tensor) -> Tensor:
    """An antenna that is off gets the slope at the mean power of those that are on."""
    typical = or_one(mean_of_active(radiated, active))
    return amplifier_slope(
        link, torch.where(active, torch.maximum(radiated, MIN_RADIATED * typical), typical)
    )


def mean_of_active(values: Tensor, active: Tensor) -> Tensor:
    return values.where(active, 0).sum(-1, keepdim=True) / active.sum(-1, keepdim=True).clamp_min(1)
