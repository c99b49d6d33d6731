"""Branch and bound over access points and antennas, best bound first, with nodes and samples as the batch.

Every set is at all times in an open node, or in a closed one whose bound has been noted. The least of all
those bounds is therefore true wherever the search stops.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import in_pieces, take
from torch_qmimo.algorithms.bound.cut import ROUNDING
from torch_qmimo.algorithms.bound.nodes import Node, lenient_station, root
from torch_qmimo.algorithms.bound.relaxation import Relaxed, relax
from torch_qmimo.algorithms.bound.uplink import demand_of, least_power
from torch_qmimo.algorithms.problem import Problem, project_and_evaluate, without_iterations
from torch_qmimo.model.goal import FLOOR_TOLERANCE
from torch_qmimo.model.rates import shannon_for
from torch_qmimo.model.trees import Tree, map_tensors

# A round takes this many of a sample's open nodes, or an eighth of them if that is more.
NODES_A_ROUND = 128
# Of those, so many are rounded to a set, in search of a better precoder.
ROUNDED = 8
ENTRIES_AT_ONCE = 2**17


class Proof(NamedTuple):
    u: Tensor  # [B, 1, N, K]: the best precoder, or zero where none beat the first `watts`
    watts: Tensor  # [B]: the best precoder's, and ∞ while none meets the floors
    bound: Tensor  # [B]: the least of the closed nodes'
    nodes: Tensor  # [B]


class _Tree:
    """The incumbents and the closed nodes of a batch. The open nodes pass through its methods."""

    def __init__(self, exact: Problem, problem: Problem, watts: Tensor, tolerance: float) -> None:
        link, floors = exact.link, exact.goal.min_user_rate
        assert floors is not None
        self.problem, self.tolerance, self.station = problem, tolerance, lenient_station(link, floors)
        self.aim = demand_of(link, shannon_for(link.code, floors) * (1 + FLOOR_TOLERANCE))
        self.size = max(1, ENTRIES_AT_ONCE // link.channel[0].numel())
        unbounded, none = torch.full_like(watts, torch.inf), torch.zeros_like(watts, dtype=torch.long)
        self.proof = Proof(torch.zeros_like(link.channel.mT), watts.clone(), unbounded, none)

    def cutoff(self, sample: Tensor) -> Tensor:
        return self.proof.watts[sample] / (1 + self.tolerance)

    def close(self, sample: Tensor, bound: Tensor) -> None:
        self.proof.bound.scatter_reduce_(0, sample, bound, "amin")

    def next_round(self, pool: Node, max_nodes: int) -> tuple[Node, Node]:
        """The nodes to visit now, and those that wait. A node whose turn would never come is closed."""
        sample, visited = pool.sample, self.proof.nodes
        rank, open_nodes = _ranks(sample, pool.bound)
        over = (pool.bound >= self.cutoff(sample)) | (rank + visited[sample] >= max_nodes)
        self.close(sample[over], pool.bound[over])
        now = ~over & (rank < (open_nodes // 8).clamp_min(NODES_A_ROUND))
        visited += sample[now].bincount(minlength=len(visited))
        return _where(pool, now), _where(pool, ~now & ~over)

    def relax(self, node: Node) -> Relaxed:
        return relax(take(self.station, node.sample), node, self.cutoff(node.sample))

    def try_sets(self, relaxed: Relaxed) -> Tensor:
        """Solves the sets nearest to the degrees, and keeps any better precoder. Returns a leaf's bound."""
        node, station = relaxed.node, take(self.station, relaxed.node.sample)
        awake = node.points.cheapest(0.5 - relaxed.point_degrees)[0]
        usable = station.by_antenna(awake)
        wish = relaxed.degrees - station.by_antenna(relaxed.point_degrees) / 2
        on = node.antennas.cheapest(-wish.where(usable, -1))[0] & usable
        sample, circuits, accuracy = node.sample, station.circuits(awake, on), self.tolerance / 4

        enough = (self.proof.watts[sample] - circuits) / station.amplifier_watts
        u = least_power(take(self.aim, sample), station.limits, on, enough, accuracy).u[:, None]
        solution = project_and_evaluate(take(self.problem, sample), without_iterations(u))
        watts = solution.power.to(circuits).where(solution.feasible, torch.inf)
        better = (_ranks(sample, watts)[0] == 0) & (watts < self.proof.watts[sample])
        self.proof.u[sample[better]], self.proof.watts[sample[better]] = u[better], watts[better]

        enough = ((self.cutoff(sample) - circuits) / station.amplifier_watts).where(node.is_leaf, 0)
        radiated = least_power(station.demand, station.limits, on, enough * (1 + accuracy), accuracy).bound
        return torch.maximum(node.bound, (circuits + station.amplifier_watts * radiated) * (1 - ROUNDING))

    def children(self, relaxed: Relaxed) -> Node:
        """Fixes the units whose margin would reach the cutoff, and splits the sets that are left."""
        node, best, parts = relaxed.node, relaxed.best, []
        for sets, margins in ((node.points, best.point_margins), (node.antennas, best.antenna_margins)):
            against = best.watts[:, None] + margins.abs() * (1 - ROUNDING)
            settled = sets.free & (against >= self.cutoff(node.sample)[:, None])
            self.close(node.sample, against.where(settled, torch.inf).amin(-1))
            parts.append(sets.fixed(settled & (margins < 0), settled & (margins > 0)))
        station = take(self.station, node.sample)
        node = node._replace(points=parts[0], antennas=parts[1]).tightened(station)
        return _joined(*(x.tightened(station) for x in node.split(relaxed.point_degrees, relaxed.degrees)))

    def visit(self, nodes: Node) -> list[Node]:
        """Closes each node, or returns its children."""
        relaxed = in_pieces(self.relax, nodes, self.size)
        sample, bound, leaf = nodes.sample, relaxed.node.bound.clone(), nodes.is_leaf
        tried = (bound < self.cutoff(sample)) & (leaf | (_ranks(sample, bound)[0] < ROUNDED))
        if tried.any():
            bound[tried & leaf] = in_pieces(self.try_sets, _where(relaxed, tried), self.size)[leaf[tried]]
        over = leaf | (bound >= self.cutoff(sample))
        self.close(sample[over], bound[over])
        return [] if over.all() else [in_pieces(self.children, _where(relaxed, ~over), self.size)]


def prove(
    exact: Problem,
    problem: Problem,
    watts: Tensor,
    tolerance: float,
    max_nodes: int,
    on_round: Callable[[int], object],
) -> Proof:
    """Bounds the watts of the users' floors, from an incumbent that draws `watts [B]`.

    `exact` is `problem` in double precision. Bounds hold for the first, and the second scores the precoders.
    `on_round` hears how many samples are still open.
    """
    tree = _Tree(exact, problem, watts, tolerance)
    nodes, waiting = tree.next_round(root(tree.station, exact.goal.max_antennas), max_nodes)
    while len(nodes.sample):
        nodes, waiting = tree.next_round(_joined(waiting, *tree.visit(nodes)), max_nodes)
        on_round(len(nodes.sample.unique()))
    return tree.proof


def _ranks(sample: Tensor, key: Tensor) -> tuple[Tensor, Tensor]:
    """Each node's place among its sample's nodes by `key`, and how many those are."""
    order = key.argsort(stable=True)
    order = order[sample[order].argsort(stable=True)]
    sizes = sample.bincount()
    return order.argsort() - (sizes.cumsum(0) - sizes)[sample], sizes[sample]


def _where(tree: Tree, mask: Tensor) -> Tree:
    return take(tree, mask.nonzero()[:, 0])


def _joined(*trees: Tree) -> Tree:
    return map_tensors(lambda *parts: torch.cat(parts), *trees)
