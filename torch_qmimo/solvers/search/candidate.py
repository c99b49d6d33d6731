"""What the search keeps of one set of antennas."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.link import Link
from torch_qmimo.model.tensors import band_mean
from torch_qmimo.solvers.batching import choose
from torch_qmimo.solvers.problem import Problem
from torch_qmimo.solvers.search.prices import Prices, flat_prices

# A level so high that water-filling gives every subcarrier the same power.
FLAT_LEVEL = 1e30


class Downlink(NamedTuple):
    """The precoder, and what the next step needs of it. Powers are weighted by the antennas' prices."""

    u: Tensor  # [B, S, N, K]
    powers: Tensor  # [B, K]
    interference: Tensor  # [B, S, K]
    rates: Tensor  # [B, K]
    levels: Tensor  # [B, K]: the power that one more bit/s/Hz would take
    prices: Prices | None  # None where all antennas cost the same


class Candidate(NamedTuple):
    active: Tensor  # [B, N]
    loads: Tensor  # [B, S, K]: the powers of the dual uplink
    score: Tensor  # as in `Allocation`
    steps: Tensor
    urgency: Tensor | None  # as in `Allocation`
    downlink: Downlink | None  # None where the uplink decides all


def uplink_decides(link: Link) -> bool:
    """Whether K uplink powers give the exact rates and watts, so that no precoder need be formed."""
    extras = (link.antenna_limit, link.amplifier_exponent, link.converters)
    return link.subcarriers == 1 and all(extra is None for extra in extras)


def new_candidate(problem: Problem, active: Tensor, loads: Tensor, prices: Prices | None = None) -> Candidate:
    """A start from `loads [B, S or 1, K]`, not yet scored."""
    link, goal = problem
    loads, zeros = loads.expand(link.gain.shape[:-1]), torch.zeros_like(link.fixed_power)
    downlink = None
    if not uplink_decides(link):
        powers = band_mean(loads)
        downlink = Downlink(
            link.gain.new_zeros(()).expand(link.gain.mT.shape),
            powers,
            torch.ones_like(loads),
            torch.zeros_like(powers),
            torch.full_like(powers, FLAT_LEVEL),
            flat_prices(link) if prices is None else prices,
        )
    urgency = None if goal.weights is None else zeros
    return Candidate(active, loads, zeros - torch.inf, zeros.long(), urgency, downlink)


def carried_over(problem: Problem, candidate: Candidate) -> Candidate:
    """A start for `problem` from a candidate of a similar one, which may have other subcarriers."""
    prices = None if candidate.downlink is None else candidate.downlink.prices
    start = new_candidate(problem, candidate.active, band_mean(candidate.loads, keepdim=True), prices)
    return start._replace(steps=candidate.steps, urgency=candidate.urgency)


def with_precoder(problem: Problem, candidate: Candidate, u: Tensor) -> Candidate:
    """A start for `problem` from the precoder of a candidate for a similar one."""
    start = carried_over(problem, candidate)
    assert start.downlink is not None
    return start._replace(downlink=start.downlink._replace(u=u))


def better_of(best: Candidate, new: Candidate) -> Candidate:
    """The higher score, with the steps that both took."""
    return choose(new.score > best.score, new, best)._replace(steps=best.steps + new.steps)
