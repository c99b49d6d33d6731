"""The best precoder on one set of antennas."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.rates import sinr_for
from torch_qmimo.model.tensors import or_one
from torch_qmimo.model.watts import PowerCurve, circuit_power
from torch_qmimo.solvers.batching import choose, iterate
from torch_qmimo.solvers.fixed_set.allocation import Allocation, allocate
from torch_qmimo.solvers.fixed_set.candidate import Candidate, unscored
from torch_qmimo.solvers.fixed_set.downlink import downlink_step
from torch_qmimo.solvers.problem import Problem
from torch_qmimo.solvers.steps.power import MIN_TAU
from torch_qmimo.solvers.steps.uplink import couple, downlink_powers, mmse_coupling, priced_beams, unit_beams

# A missed floor has a score near −1 or −2, and must not look settled while it still closes in.
MISSED_SCORE_SCALE = 0.01
# A sum floor's multiplier that ends a step below this share of itself is still falling.
FALLING = 0.98


class Refinement(NamedTuple):
    steps: int
    tolerance: float  # on the score's relative change
    slack: float = 0.0  # the share by which a floor may be missed, where a step cannot meet it exactly


def refine(problem: Problem, start: Candidate, how: Refinement) -> Candidate:
    """Alternates MMSE beams and power control until the score settles, and keeps the best iterate.

    The result counts its own steps only.
    """
    link, goal = problem
    plain = goal.user_rate is None and goal.weights is None and not goal.least_power
    if link.kernels is not None and start.downlink is None and plain:
        loads, score, steps = link.kernels.refine_uplink(
            link, goal.sum_rate, start.active, start.loads, how.steps, how.tolerance
        )
        return Candidate(start.active, loads, score, steps, None, None)

    def step(
        problem: Problem, state: tuple[Candidate, Candidate]
    ) -> tuple[tuple[Candidate, Candidate], Tensor]:
        last, best = state
        new = (
            _uplink_step(problem, last) if last.downlink is None else downlink_step(problem, last, how.slack)
        )
        best = choose(new.score > best.score, new, best)._replace(steps=best.steps + 1)
        return (new, best), _has_settled(problem, last, new, how.tolerance)

    return iterate(step, problem, (unscored(start),) * 2, how.steps)[0][1]


def _has_settled(problem: Problem, last: Candidate, new: Candidate, tolerance: float) -> Tensor:
    scale = new.score
    if problem.goal.least_power:
        # Static watts would hide the change.
        scale = scale * (1 - scale * problem.link.fixed_power).clamp_min(MIN_TAU)
    scale = torch.where(new.score < 0, MISSED_SCORE_SCALE, scale)
    settled = (new.score - last.score).abs() <= tolerance * scale
    if new.urgency is None or last.urgency is None:
        return settled
    # A user that the multiplier keeps out may yet come back, however still the score is.
    return settled & (new.urgency >= FALLING * last.urgency)


def _uplink_step(problem: Problem, state: Candidate) -> Candidate:
    link, goal = problem
    start = Allocation(state.loads[:, 0], state.score, state.urgency)
    power = PowerCurve(circuit_power(link, state.active), link.amplifier_power)
    loads, score, urgency = allocate(link, mmse_coupling(link, state.active, start.loads), start, power, goal)
    return state._replace(loads=loads[:, None], score=score, urgency=urgency)


def precoder_of(problem: Problem, candidate: Candidate) -> Tensor:
    """`u [B, S, N, K]`."""
    if candidate.downlink is not None:
        return candidate.downlink.u
    beams = unit_beams(problem.link, candidate.active, candidate.loads)
    powers = downlink_powers(couple(problem.link, beams), candidate.loads[:, 0])
    return beams * (powers / powers.sum(-1, keepdim=True).clamp_min(1)).sqrt()[:, None, None]


def least_loads(problem: Problem, active: Tensor, floors: Tensor, steps: int) -> Tensor:
    """Approaches, from below, the least power that gives every user its floor on every subcarrier."""
    sinr = sinr_for(floors).clamp(max=1 / MIN_TAU)[:, None]
    loads = torch.full_like(problem.link.distortion[..., 0], MIN_TAU)
    for _ in range(steps):
        quality = priced_beams(problem.link, active, loads, None)[2]
        loads = torch.where(quality > 0, sinr / or_one(quality), 0).clamp(MIN_TAU, 1)
    return loads
