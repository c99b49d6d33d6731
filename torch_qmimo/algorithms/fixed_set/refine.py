"""The best precoder on one set of antennas."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import choose, iterate
from torch_qmimo.algorithms.fixed_set.candidate import Candidate, unscored
from torch_qmimo.algorithms.fixed_set.coded import allocate_carried, with_gap
from torch_qmimo.algorithms.fixed_set.downlink import aimed, downlink_step
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.score import Score, score_of
from torch_qmimo.algorithms.steps.power import MIN_TAU
from torch_qmimo.algorithms.steps.uplink import (
    beams_at_costs,
    couple,
    downlink_powers,
    mmse_coupling,
    unit_beams,
    uplink_rates,
)
from torch_qmimo.model.rates import (
    carried_rates,
    offered_rates,
    shannon_for,
    sinr_for,
    true_reception,
    user_rates,
)
from torch_qmimo.model.tensors import band_mean, or_one, row_power
from torch_qmimo.model.watts import PowerCurve, circuit_power, consumed_power

# The tolerance is this much finer for a missed floor, which must not look settled while it still closes in.
MISSED_SCORE_SCALE = 0.01
HOPEFUL_STEPS = 5
_Iterates = tuple[Candidate, Candidate]


class Refinement(NamedTuple):
    steps: int
    tolerance: float  # on the score's relative change
    margin: float = 0.0  # steps aim this share above the floors, and are scored on the floors themselves
    gives_up: bool = False  # once `HOPEFUL_STEPS` at the last one's pace would not reach the start's score


@replaceable
def refine(problem: Problem, start: Candidate, how: Refinement) -> Candidate:
    """Alternates MMSE beams and power control until the score settles, and keeps the best iterate.

    The result counts its own steps only.
    """

    def step(context: tuple[Problem, Score], state: _Iterates) -> tuple[_Iterates, Tensor]:
        (problem, rival), (last, best) = context, state
        new = (_uplink_step if last.downlink is None else downlink_step)(problem, last, how.margin)
        best = choose(new.score.beats(best.score), new, best)._replace(steps=best.steps + 1)
        settled = _has_settled(problem, last, new, how.tolerance)
        if how.gives_up:
            settled = settled | _is_hopeless(_outlook(last), _outlook(new), rival)
        return (new, best), settled

    return iterate(step, (problem, start.score), (unscored(start),) * 2, how.steps)[0][1]


def _has_settled(problem: Problem, last: Candidate, new: Candidate, tolerance: float) -> Tensor:
    scale = new.score.objective.abs()
    if problem.goal.least_power:
        # Static watts would hide the change.
        scale = scale * (1 - scale * problem.link.fixed_power).clamp_min(MIN_TAU)
    scale = scale.where(new.score.feasible, MISSED_SCORE_SCALE * new.score.objective)
    settled = (new.score.objective - last.score.objective).abs() <= tolerance * scale
    return settled & (new.score.status == last.score.status)


def _outlook(candidate: Candidate) -> Score:
    """One that was scaled down to its limits misses floors that it may meet once the multipliers settle."""
    score = candidate.score
    return (
        score
        if candidate.downlink is None
        else choose(score.feasible | (score.status == 0), score, candidate.downlink.hoped)
    )


def _is_hopeless(last: Score, new: Score, rival: Score) -> Tensor:
    needed = rival.objective.where(new.status == rival.status, 1)
    behind = (new.status == last.status) & (new.status <= rival.status)
    return behind & (new.objective + HOPEFUL_STEPS * (new.objective - last.objective).abs() < needed)


def _uplink_step(problem: Problem, state: Candidate, margin: float) -> Candidate:
    link, goal = aimed(problem, margin)
    dual_powers, power = (
        state.dual_powers[:, 0],
        PowerCurve(circuit_power(link, state.active), link.amplifier_power),
    )
    coupling = with_gap(link.code, mmse_coupling(link, state.active, dual_powers))
    dual_powers, score = allocate_carried(coupling, dual_powers, power, goal, link.code)
    if margin:
        rates = offered_rates(problem.link.code, uplink_rates(coupling, dual_powers))
        score = score_of(problem.goal, rates, power.watts(dual_powers.sum(-1)))
    return state._replace(dual_powers=dual_powers[:, None], score=score)


def rescored(problem: Problem, candidate: Candidate) -> Candidate:
    """One that was found for another objective, with its score under this one."""
    (link, goal), u = problem, precoder_of(problem, candidate)
    rates = carried_rates(link.code, user_rates(true_reception(link, u)))
    objective = goal.objective(rates, consumed_power(link, candidate.active, band_mean(row_power(u))))
    return candidate._replace(
        score=candidate.score._replace(
            objective=objective.where(candidate.score.feasible, candidate.score.objective)
        )
    )


def precoder_of(problem: Problem, candidate: Candidate) -> Tensor:
    """`u [B, S, N, K]`."""
    if candidate.downlink is not None:
        return candidate.downlink.u
    beams = unit_beams(problem.link, candidate.active, candidate.dual_powers)
    coupling, dual_powers = couple(problem.link, beams), candidate.dual_powers[:, 0]
    powers = downlink_powers(coupling, dual_powers)
    if problem.link.code is not None:
        powers = powers.where(carried_rates(problem.link.code, uplink_rates(coupling, dual_powers)) > 0, 0)
    return beams * (powers / powers.sum(-1, keepdim=True).clamp_min(1)).sqrt()[:, None, None]


def least_dual_powers(problem: Problem, active: Tensor, floors: Tensor, steps: int) -> Tensor:
    """Approaches, from below, the least power that gives every user its floor on every subcarrier."""
    sinr = sinr_for(shannon_for(problem.link.code, floors)).clamp(max=1 / MIN_TAU)[:, None]
    dual_powers = torch.full_like(problem.link.distortion[..., 0], MIN_TAU)
    for _ in range(steps):
        quality = beams_at_costs(problem.link, active, dual_powers, None)[2]
        dual_powers = torch.where(quality > 0, sinr / or_one(quality), 0).clamp(MIN_TAU, 1)
    return dual_powers
