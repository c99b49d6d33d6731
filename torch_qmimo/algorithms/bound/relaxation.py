"""A lower bound on the watts of all the sets of antennas in a node.

By the cut of `cut.py`, and with multipliers λ ≥ 0 on the power limits, a set draws at least

    fixed + A·(2·s·need − λ_budget) + Σ points on (watts − A·λ·limit)
                                    + Σ antennas on (watts − A·λ·limit − A·s²·gain²/cost),

where A is `amplifier_power`. Two sorts minimise that over the node. To find a good cut, the free units are
on in part, to the degrees that suit their amplitudes. The dual uplink then gives new amplitudes, and so on:
this is iteratively reweighted least squares on the perspective relaxation. It affects only how tight the
bound is, and never whether it is true.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import choose, iterate
from torch_qmimo.algorithms.bound.cut import ROUNDING, Cut, cut_from, water_level
from torch_qmimo.algorithms.bound.nodes import Node, Station
from torch_qmimo.algorithms.bound.sets import Sets
from torch_qmimo.algorithms.bound.uplink import newton_step
from torch_qmimo.model.tensors import or_one

STEPS = 6
# A free unit stays on this far, so that it can grow back in a few steps.
LEAST_DEGREE = 0.02


class Bound(NamedTuple):
    """A set draws at least `watts`, plus the size of any free unit's margin that it goes against."""

    watts: Tensor  # [B]
    point_margins: Tensor  # [B, L]: negative for the units that are better on
    antenna_margins: Tensor  # [B, N]
    antennas: Tensor  # [B, N]: a set that attains it


def linear_bound(station: Station, node: Node, base: Tensor, point_costs: Tensor, costs: Tensor) -> Bound:
    """The least of `base` plus the costs of a set's points and antennas. It is −∞ after an overflow."""
    points, antennas = node.points, node.antennas
    threshold = antennas.cheapest(costs)[1]
    size = base.abs() + point_costs.abs().sum(-1)
    size = size + (costs.abs() + threshold.abs()[:, None]).where(antennas.allowed, 0).sum(-1)
    margins = costs - threshold[:, None]
    taken = antennas.on | (antennas.free & (margins <= 0))
    point_costs = point_costs + station.by_point(margins.where(taken, 0))
    awake, point_threshold = points.cheapest(point_costs)
    watts = base + antennas.count_term(threshold) + point_costs.where(awake, 0).sum(-1) - ROUNDING * size
    return Bound(
        watts.where(watts.isfinite(), -torch.inf),
        point_costs - point_threshold[:, None],
        margins * points.decided[:, None],
        taken & station.by_antenna(awake),
    )


def _credits(station: Station, node: Node) -> tuple[Tensor, Tensor, Tensor]:
    """λ·limit of the budget `[B]`, the points `[B, L]` and the antennas `[B, N]`, rounded up."""
    budget, points, antennas = (node.multipliers * station.limits.share * (1 + ROUNDING)).unbind(1)
    points = torch.zeros_like(station.point_watts).scatter_reduce(-1, station.point_of, points, "amax")
    return budget.amax(-1), points, antennas


def bound_from(station: Station, node: Node, cut: Cut) -> Bound:
    """The better of s = 1 and the s that suits the set which that picks; or ∞ if the budget is too small."""
    (budget, points, antennas), watts = _credits(station, node), station.amplifier_watts
    need, worth = cut.need * (1 - ROUNDING), cut.gains.square() / (1 + node.multipliers.sum(1))

    def at(s: Tensor) -> Bound:
        base = station.fixed_watts + watts * (2 * s * need - budget)
        savings = watts[:, None] * (antennas + s[:, None].square() * worth)
        point_costs = station.point_watts - watts[:, None] * points
        return linear_bound(station, node, base, point_costs, station.antenna_watts - savings)

    first = at(torch.ones_like(watts))
    second = at(need / or_one((worth * first.antennas).sum(-1)))
    best = choose(second.watts > first.watts, second, first)
    radiated = linear_bound(station, node, 2 * need - budget, -points, -antennas - worth).watts
    return best._replace(watts=best.watts.masked_fill(radiated > 1, torch.inf))


class Relaxed(NamedTuple):
    node: Node
    best: Bound
    point_degrees: Tensor  # [B, L]
    degrees: Tensor  # [B, N]


def _degrees(sets: Sets, spent: Tensor, price: Tensor, before: Tensor) -> Tensor:
    """The z that makes price·z + spent/z least, at most twice what it was, scaled to a count of the node."""
    wish = torch.fmin((spent / price.clamp_min(0)).sqrt(), 2 * before) * sets.free
    wanted, on = wish.clamp_max(1).sum(-1, keepdim=True), sets.on.sum(-1, keepdim=True)
    count = wanted.clamp(sets.fewest[:, None] - on, sets.most[:, None] - on)
    level = water_level(wish, count).where(count != wanted, 1)
    return torch.where(sets.free, (wish / level).nan_to_num(1).clamp(LEAST_DEGREE, 1), sets.on)


def _reweight(context: tuple[Station, Tensor], state: Relaxed) -> tuple[Relaxed, Tensor]:
    (station, cutoff), (node, best, y, z) = context, state
    demand, limits, watts = station.demand, station.limits, station.amplifier_watts[:, None]
    points, antennas, cost = node.points, node.antennas, 1 + node.multipliers.sum(1)
    _, point_credit, credit = _credits(station, node)

    # An antenna that would be further on than its point is tied to it.
    spent = watts * cost * node.amplitude.square() * antennas.allowed
    price = station.antenna_watts - watts * credit + node.threshold[:, None]
    z = _degrees(antennas, spent, price, z)
    tied = z >= station.by_antenna(y)
    point_price = station.point_watts - watts * point_credit + station.by_point(price * tied)
    y = _degrees(points, station.by_point(spent * tied), point_price, y)
    z = torch.minimum(z, station.by_antenna(y))

    # Each user's distortion has degrees of its own, as `cut_from` bounds it for each user.
    heard, room = (
        demand.coupling.sqrt() * (node.amplitude * antennas.free)[:, None],
        antennas.room.to(z.dtype),
    )
    spread = (water_level(heard, room[:, None, None]) / heard).nan_to_num(1, 1).clamp(1, 1 / LEAST_DEGREE)
    relaxed = demand._replace(coupling=demand.coupling * spread * z[:, None])
    affordable = ((cutoff - station.circuits(points.on, antennas.on)) / watts[:, 0]).clamp(ROUNDING**2, 1)
    ceiling = 2 * (limits.credit(node.multipliers, antennas.allowed) + affordable)
    beams = newton_step(relaxed, z, cost, node.powers, ceiling)
    amplitude = z * beams.amplitude
    cut = cut_from(demand, beams.mixing, node.powers, amplitude, antennas.on, (antennas.free, room))
    found = bound_from(station, node, cut)
    best = choose(found.watts > best.watts, found, best)

    # At the optimum, all antennas that are on in part save the same, which is the count's multiplier.
    partly = z * (1 - z) * (points.decided & (antennas.fewest == antennas.most))[:, None]
    savings = watts * (cost * beams.amplitude.square() + credit) - station.antenna_watts
    degrees = or_one(torch.stack([torch.ones_like(z), station.by_antenna(y), z], 1))
    ascent = limits.ascent(amplitude * beams.amplitude, beams.softness, degrees)
    moved = node._replace(
        amplitude=amplitude,
        powers=beams.next_powers,
        multipliers=(node.multipliers + ascent).clamp_min(0),
        threshold=(partly * savings).sum(-1) / or_one(partly.sum(-1)),
    )
    sound = (amplitude[:, None] + ascent).sum((1, 2)).isfinite()
    return Relaxed(choose(sound, moved, node), best, y, z), best.watts >= cutoff


def relax(station: Station, node: Node, cutoff: Tensor) -> Relaxed:
    """Raises the node's bound for a few steps, or until it reaches `cutoff [B]`."""
    best = linear_bound(station, node, station.fixed_watts, station.point_watts, station.antenna_watts)
    hopeless = station.demand.out_of_reach(node.antennas.allowed)
    best = best._replace(watts=best.watts.masked_fill(hopeless, torch.inf))
    start = Relaxed(node, best, torch.ones_like(station.point_watts), torch.ones_like(node.amplitude))
    found = iterate(_reweight, (station, cutoff), start, STEPS)[0]
    return found._replace(node=found.node._replace(bound=torch.maximum(node.bound, found.best.watts)))
