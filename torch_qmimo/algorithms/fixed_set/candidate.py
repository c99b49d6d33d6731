"""What the search keeps of one set of antennas."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.fixed_set.allocation import keep_alive
from torch_qmimo.algorithms.fixed_set.power_costs import PowerCosts, flat_costs, needs_costs
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.score import Score, no_score
from torch_qmimo.model.axes import PerAntenna, PerSubcarrierAndUser, PerUser, PrecoderLike
from torch_qmimo.model.link import Link
from torch_qmimo.model.tensors import abs2, band_mean, or_one

# A level so high that water-filling gives every subcarrier the same power.
FLAT_LEVEL = 1e30
# A user is served if it has this share of the largest dual uplink power.
SERVED_SHARE = 1e-4


class Downlink(NamedTuple):
    """The precoder, and what the next step needs of it. Powers are weighted by the antennas' prices."""

    u: PrecoderLike
    powers: PerUser
    disturbance: PerSubcarrierAndUser
    rates: PerUser  # Shannon's
    levels: PerUser  # the power that one more bit/s/Hz of those would take
    costs: PowerCosts | None  # None where all antennas cost the same
    hoped: Score  # of the power control, which sees the local limits only through their multipliers


class Candidate(NamedTuple):
    active: PerAntenna
    dual_powers: PerSubcarrierAndUser  # the powers of the dual uplink
    score: Score
    steps: Tensor
    downlink: Downlink | None  # None where the uplink decides all


def uplink_decides(link: Link) -> bool:
    """Whether K uplink powers give the exact rates and watts, so that no precoder need be formed."""
    return link.subcarriers == 1 and link.converters is None and not needs_costs(link)


def new_candidate(
    problem: Problem, active: Tensor, dual_powers: Tensor, costs: PowerCosts | None = None
) -> Candidate:
    """A start from `dual_powers [B, S or 1, K]`, not yet scored."""
    link = problem.link
    dual_powers, zeros = dual_powers.expand(link.channel.shape[:-1]), torch.zeros_like(link.fixed_power)
    downlink = None
    if not uplink_decides(link):
        downlink = _new_downlink(
            link, link.channel.new_zeros(()).expand(link.channel.mT.shape), band_mean(dual_powers), costs
        )
    return Candidate(active, dual_powers, no_score(zeros), zeros.long(), downlink)


def from_precoder(problem: Problem, u: Tensor, dual_powers: Tensor) -> Candidate:
    """A start that holds `u`, whether or not the problem needs a precoder."""
    powers = abs2(u).mean(1)
    downlink = _new_downlink(problem.link, u, keep_alive(powers.sum(-2)), None)
    return new_candidate(problem, powers.any(-1), dual_powers)._replace(downlink=downlink)


def _new_downlink(link: Link, u: Tensor, powers: Tensor, costs: PowerCosts | None) -> Downlink:
    disturbance, levels = torch.ones_like(link.distortion[..., 0]), torch.full_like(powers, FLAT_LEVEL)
    return Downlink(
        u,
        powers,
        disturbance,
        torch.zeros_like(powers),
        levels,
        costs or flat_costs(link),
        no_score(link.fixed_power),
    )


def carried_over(problem: Problem, candidate: Candidate) -> Candidate:
    """A start for `problem` from a candidate of a similar one, which may have other subcarriers."""
    costs = None if candidate.downlink is None else candidate.downlink.costs
    start = new_candidate(problem, candidate.active, band_mean(candidate.dual_powers, keepdim=True), costs)
    return start._replace(steps=candidate.steps)


def served_users(problem: Problem, dual_powers: Tensor) -> Tensor:
    """`[B, K]`. A user with a floor always is."""
    dual_powers, floors = band_mean(dual_powers), problem.goal.min_user_rate
    served = dual_powers > SERVED_SHARE * dual_powers.amax(-1, keepdim=True)
    return served if floors is None else served | (floors > 0)


def revived(candidate: Candidate) -> Candidate:
    """Gives users whose fields are all zero next to no power, so that they have a beam to return with."""
    downlink = candidate.downlink and candidate.downlink._replace(
        powers=keep_alive(candidate.downlink.powers), disturbance=or_one(candidate.downlink.disturbance)
    )
    return candidate._replace(dual_powers=keep_alive(candidate.dual_powers), downlink=downlink)


def unscored(candidate: Candidate) -> Candidate:
    return candidate._replace(
        score=no_score(candidate.score.objective), steps=torch.zeros_like(candidate.steps)
    )
