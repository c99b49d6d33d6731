"""The parts of a proof against enumeration. A bound must hold for any iterate, however wrong."""

import itertools

import pytest
import torch

from scripts.references.optima import conic_least_power
from scripts.references.proof_cases import proof_case
from torch_qmimo.algorithms.batching import choose, repeated
from torch_qmimo.algorithms.bound.cut import cut_from
from torch_qmimo.algorithms.bound.nodes import lenient_station, root
from torch_qmimo.algorithms.bound.relaxation import bound_from, relax
from torch_qmimo.algorithms.bound.sets import Sets
from torch_qmimo.algorithms.bound.uplink import demand_of, least_power, newton_step, power_limits
from torch_qmimo.algorithms.calls import prepare
from torch_qmimo.algorithms.problem import project_and_evaluate, without_iterations
from torch_qmimo.model.rates import shannon_for


def every_set(units):
    return torch.tensor(list(itertools.product((False, True), repeat=units)))[:, None]


def holds(sets, candidates):
    count = candidates.sum(-1)
    within = ((candidates >= sets.on) & (candidates <= sets.allowed)).all(-1)
    return within & (sets.fewest <= count) & (count <= sets.most)


def problem_of(case):
    return prepare(case.system, case.h, {"min_user_rate": case.floors}, (len(case.h),))


def solved(problem, on):
    link, floors = problem.link, problem.goal.min_user_rate
    demand = demand_of(link, shannon_for(link.code, floors) * (1 + 2e-6))
    found = least_power(demand, power_limits(link), on, torch.full_like(floors[:, 0], torch.inf), 1e-5)
    return found, project_and_evaluate(problem, without_iterations(found.u[:, None]))


def test_sets_are_tightened_split_and_minimised_as_by_enumeration():
    torch.manual_seed(0)
    state, counts, costs = torch.randint(4, (500, 6)), torch.randint(7, (2, 500)), torch.randn(500, 6)
    loose, every = Sets(state == 0, state > 1, *counts.sort(0).values), every_set(6)
    sets, inside = loose.tightened(torch.ones(6)), holds(loose, every)
    assert torch.equal(sets.empty, ~inside.any(0))
    assert torch.equal(holds(sets, every), inside)
    first, second = (holds(x, every) for x in sets.split(costs))
    assert torch.equal(first | second, inside)
    assert not (first & second)[:, ~sets.decided].any()
    least = (costs * every).sum(-1).where(inside, torch.inf).amin(0)
    torch.testing.assert_close((costs * sets.cheapest(costs)[0]).sum(-1)[~sets.empty], least[~sets.empty])


def test_least_power_with_limits_matches_a_conic_solver():
    pytest.importorskip("cvxpy")
    case = proof_case(("mixed bits", "channel error", "antenna limits", "point limits"), 1, 12, 8, 3)
    case = case._replace(floors=1.25 * case.floors)
    found, solution = solved(problem_of(case), torch.ones(12, 8, dtype=torch.bool))
    pairs = zip(case.dense_models(), 2 ** case.floors.numpy() - 1, strict=True)
    least = torch.tensor([conic_least_power(model, sinr[None]) for model, sinr in pairs])
    assert torch.equal(solution.feasible, least.isfinite())
    torch.testing.assert_close(found.bound, least, rtol=1e-3, atol=0)
    torch.testing.assert_close(
        found.u.norm(dim=(1, 2))[found.reached] ** 2, least[least < 2], rtol=1e-3, atol=0
    )


def excess_of_node_bounds(features, seed, count=24, antennas=6, users=2, noises=(0.0, 0.01, 0.3)):
    """The highest ratio of a bound with its margins to the watts of a node's set, down a random path."""
    torch.manual_seed(seed)
    problem, every = problem_of(proof_case(features, seed, count, antennas, users)), every_set(antennas)
    station = lenient_station(problem.link, problem.goal.min_user_rate)
    on = every.expand(-1, count, -1)
    solution = solved(repeated(problem, len(every)), on.flatten(0, 1))[1]
    watts = solution.power.where(solution.feasible & (solution.active == on.flatten(0, 1)).all(-1), torch.inf)
    awake = repeated(station, len(every)).by_point(on.flatten(0, 1).double()).unflatten(0, (-1, count)) > 0

    def excess(node, bound):
        claim = bound.watts
        for sets, margins, units in zip(node[1:3], bound[1:3], (awake, on), strict=True):
            against = (margins.abs() * (sets.free & (units != (margins < 0)))).amax(-1)
            claim = torch.fmax(claim, bound.watts + against)
        inside = holds(node.points, awake) & holds(node.antennas, on) & watts.view(-1, count).isfinite()
        return (claim / watts.view(-1, count)).where(inside, 0).max().item()

    def shaken(x, noise):
        return x * (noise * torch.randn_like(x)).exp()

    node, ratios = root(station, None), []
    for _ in range(8):
        node, best, *degrees = relax(station, node, torch.full((count,), torch.inf, dtype=torch.float64))
        ratios.append(excess(node, best))
        for noise in noises:
            free, cost = (node.antennas.free, node.antennas.room.double()), 1 + node.multipliers.sum(1)
            beams = newton_step(station.demand, degrees[1], cost, node.powers, node.powers.sum(-1))
            iterate = (shaken(x, noise) for x in (beams.mixing, node.powers, node.amplitude))
            cut = cut_from(station.demand, *iterate, node.antennas.on, free)
            ratios.append(excess(node, bound_from(station, node, cut)))
        child = node.split(*map(torch.rand_like, degrees))
        child = choose(torch.rand(count) < 0.5, *child).tightened(station)
        node = choose(child.points.empty | child.antennas.empty, node, child)
    return max(ratios)


@pytest.mark.parametrize(
    "features",
    [
        ("uneven gains", "very high SNR"),
        ("mixed bits", "channel error", "antenna limits"),
        ("access points", "point limits", "own power model", "no demand"),
    ],
    ids=", ".join,
)
def test_no_set_of_a_node_beats_its_bound(features):
    assert 0.99 < excess_of_node_bounds(features, seed=0) <= 1
