"""`MaxEE`'s work on one set of antennas: refining the precoder, and pricing each antenna."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import LN2, Reception, rate_slope, sinr_for
from torch_qmimo.model.tensors import matvec, or_one
from torch_qmimo.model.watts import circuit_power
from torch_qmimo.solvers.batching import choose, iterate
from torch_qmimo.solvers.problem import Problem
from torch_qmimo.solvers.search.allocation import Allocation, allocate
from torch_qmimo.solvers.steps.power import MIN_TAU
from torch_qmimo.solvers.steps.uplink import (
    Uplink,
    downlink_powers,
    uplink_interference,
)


class Candidate(NamedTuple):
    active: Tensor  # [B, N]
    loads: Tensor  # [B, K]: the powers of the dual uplink
    score: Tensor  # as in `Allocation`
    steps: Tensor


class _Progress(NamedTuple):
    last: Allocation
    best: Allocation
    steps: Tensor


def refine(
    uplink: Uplink, problem: Problem, active: Tensor, loads: Tensor, limit: int, tolerance: float
) -> Candidate:
    """Alternates MMSE beams and power control until the score settles, and keeps the best iterate."""

    def step(context: tuple[Problem, Tensor], progress: _Progress) -> tuple[_Progress, Tensor]:
        (link, floors), active = context
        last, best, steps = progress
        coupling = uplink.mmse_coupling(link, active, last.loads)
        new = allocate(coupling, last.loads, circuit_power(link, active), link.amplifier_power, floors)
        # A missed floor has a score near −1 or −2, and must not look settled while it still closes in.
        settled = (new.score - last.score).abs() <= tolerance * torch.where(new.score < 0, 0.01, new.score)
        return _Progress(new, choose(new.score > best.score, new, best), steps + 1), settled

    start = Allocation(loads, torch.full_like(loads[:, 0], -torch.inf))
    steps = torch.zeros_like(start.score, dtype=torch.long)
    (_, best, steps), _ = iterate(step, (problem, active), _Progress(start, start, steps), limit)
    return Candidate(active, best.loads, best.score, steps)


def least_loads(uplink: Uplink, problem: Problem, active: Tensor, steps: int) -> Tensor:
    """Approaches, from below, the least power that gives every user its floor."""
    assert problem.goal.user_rate is not None
    sinr = sinr_for(problem.goal.user_rate).clamp(max=1 / MIN_TAU)
    loads = torch.full_like(sinr, MIN_TAU)
    for _ in range(steps):
        coupling = uplink.mmse_coupling(problem.link, active, loads)
        needed = sinr * uplink_interference(coupling, loads) / or_one(coupling.signal)
        loads = torch.where(coupling.signal > 0, needed, 0).clamp(MIN_TAU, 1)
    return loads


def antenna_worth(uplink: Uplink, link: Link, candidate: Candidate) -> Tensor:
    """The amplifier watts that each antenna saves, or would save, at unchanged rates, `[B, N]`."""
    active, loads, score, _ = candidate
    coupling = uplink.mmse_coupling(link, active, loads)
    interference = uplink_interference(coupling, loads)
    signal = coupling.signal * loads
    # By duality, the downlink powers are the prices of the users' SINRs.
    tau_per_rate = (
        LN2 * downlink_powers(coupling, loads) * interference * (interference + signal) / or_one(signal)
    )
    tau = loads.sum(-1)
    slope = rate_slope(Reception(signal[:, None], interference[:, None] - 1), torch.ones_like(tau)) / tau
    # At the end of the budget, power is worth the rate that it would buy.
    watts_per_tau = torch.maximum(link.amplifier_power, torch.where(score > 0, slope / or_one(score), 0))
    return watts_per_tau[:, None] * matvec(
        uplink.rates_of_antennas(link, active, loads[:, None]), tau_per_rate
    )
