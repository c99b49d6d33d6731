"""Refines on the access points that are on only. In a large network, most of them sleep."""

from torch_qmimo.algorithms.batching import largest
from torch_qmimo.algorithms.fixed_set.candidate import Candidate
from torch_qmimo.algorithms.fixed_set.power_costs import with_idle_costs
from torch_qmimo.algorithms.fixed_set.refine import Refinement, refine
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.model.axes import spread, taken
from torch_qmimo.model.points import first_antennas, point_any
from torch_qmimo.model.tensors import band_mean, row_power


def refine_on_active_points(problem: Problem, start: Candidate, how: Refinement) -> Candidate:
    """The same as `refine`, but for rounding."""
    link, goal = problem
    if link.points is None:
        return refine(problem, start, how)
    on, order = point_any(link.points, start.active).sort(descending=True, stable=True)
    # Samples with fewer antennas in those points than others are filled up with some that are off.
    kept = order[:, : largest(on.sum(-1), order.shape[1])]
    points = first_antennas(link.points.gather(1, order))[:, : kept.shape[1]].to(link.points.dtype)
    part = taken("N", kept, link)
    limits = part.limits if link.limits.points is None else part.limits._replace(points=points)
    found = refine(Problem(part._replace(points=points, limits=limits), goal), taken("N", kept, start), how)
    found = spread("N", kept, order.shape[1], found)
    if (downlink := found.downlink) is None or downlink.costs is None:
        return found
    costs = with_idle_costs(link, found.active, band_mean(row_power(downlink.u)), downlink.costs)
    return found._replace(downlink=downlink._replace(costs=costs))
