"""The nodes of the search tree, and the station whose antennas and access points they choose among."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import choose
from torch_qmimo.algorithms.bound.cut import ROUNDING, Demand
from torch_qmimo.algorithms.bound.sets import Sets, any_of
from torch_qmimo.algorithms.bound.uplink import PowerLimits, demand_of, first_powers, power_limits
from torch_qmimo.model.goal import FLOOR_TOLERANCE
from torch_qmimo.model.limits import LIMIT_TOLERANCE
from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import shannon_for


class Station(NamedTuple):
    demand: Demand
    limits: PowerLimits
    fixed_watts: Tensor  # [B]
    amplifier_watts: Tensor  # [B]
    antenna_watts: Tensor  # [B, N]
    point_watts: Tensor  # [B, L]; a station that names no points is one
    point_of: Tensor  # [B, N]

    def by_point(self, x: Tensor) -> Tensor:
        """The sums `[B, L]` of `x [B, N]`."""
        return torch.zeros_like(self.point_watts).scatter_add(-1, self.point_of, x)

    def by_antenna(self, x: Tensor) -> Tensor:
        return x.gather(-1, self.point_of)

    def circuits(self, points: Tensor, antennas: Tensor) -> Tensor:
        return (
            self.fixed_watts + (self.point_watts * points).sum(-1) + (self.antenna_watts * antennas).sum(-1)
        )


def lenient_station(link: Link, floors: Tensor) -> Station:
    """With the tolerances on floors and limits, so that a bound holds for all that counts as `feasible`."""
    floors, budget, limits = floors * (1 - FLOOR_TOLERANCE), 1 + LIMIT_TOLERANCE, power_limits(link)
    channel, coupling, sinr = demand_of(link, shannon_for(link.code, floors))
    sinr = sinr if link.code is None else sinr.masked_fill(floors > link.code.max_rate, torch.inf)
    point_of = limits.groups[:, 1].long()
    point_watts = floors.new_zeros(len(floors), int(point_of.max()) + 1)
    if link.point_power is not None:
        point_watts = point_watts.scatter_add(-1, point_of, link.point_power)
    demand = Demand(channel * budget**0.5, coupling * budget, sinr)
    watts = (link.fixed_power, link.amplifier_power * budget, link.antenna_power, point_watts)
    return Station(demand, limits, *watts, point_of)


class Node(NamedTuple):
    """No antenna is fixed `on` until the points are decided."""

    sample: Tensor  # [B]
    points: Sets
    antennas: Sets
    bound: Tensor  # [B], in watts
    # The relaxation's iterate, from which the children go on.
    amplitude: Tensor  # [B, N]
    powers: Tensor  # [B, K]
    multipliers: Tensor  # [B, 3, N], of the power limits
    threshold: Tensor  # [B]: the multiplier of the antennas' count

    @property
    def is_leaf(self) -> Tensor:
        return self.points.decided & self.antennas.decided

    def tightened(self, station: Station) -> "Node":
        """With the bound ∞ where it holds no set."""
        points = self.points.tightened(station.point_watts)
        awake = self.antennas._replace(free=self.antennas.free & station.by_antenna(points.allowed))
        antennas = awake.tightened(station.antenna_watts)
        bound = self.bound.masked_fill(points.empty | antennas.empty, torch.inf)
        return self._replace(points=points, antennas=choose(points.decided, antennas, awake), bound=bound)

    def split(self, point_priority: Tensor, priority: Tensor) -> list["Node"]:
        """Two children, by the points first. A leaf is its own first child, and its second is empty."""
        decided = self.points.decided
        first, second = (
            self._replace(points=choose(decided, self.points, a), antennas=choose(decided, b, self.antennas))
            for a, b in zip(self.points.split(point_priority), self.antennas.split(priority), strict=True)
        )
        return [first, second._replace(bound=self.bound.masked_fill(self.is_leaf, torch.inf))]


def root(station: Station, max_antennas: Tensor | None) -> Node:
    demand, watts = station.demand, station.antenna_watts
    # Each |Yₖₖ|²/‖Y[k]‖² exceeds γₖ/(1 + γₖ), and together they are at most the rank of Y.
    shares = (1 / (1 + 1 / demand.sinr)).sum(-1) * (1 - ROUNDING)
    fewest = shares.long() + (shares > 0)
    every = torch.full_like(fewest, watts.shape[-1])
    most = every if max_antennas is None else torch.minimum(max_antennas, every).long()
    q = first_powers(demand, torch.ones_like(watts))
    return Node(
        sample=torch.arange(len(q), device=q.device),
        points=any_of(station.point_watts, fewest.clamp_max(1), every),
        antennas=any_of(watts, fewest, most),
        bound=torch.zeros_like(shares),
        amplitude=(q.sum(-1, keepdim=True) / watts.shape[-1]).sqrt().expand_as(watts),
        powers=q,
        multipliers=torch.zeros_like(station.limits.share),
        threshold=torch.zeros_like(shares),
    ).tightened(station)
