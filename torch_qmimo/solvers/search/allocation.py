"""Power control in the dual uplink, for fixed beams: the best EE subject to rate floors."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.goal import FLOOR_MARGIN, Goal, floor_score
from torch_qmimo.model.rates import LN2, Reception, interference_price, rate_slope, user_rates
from torch_qmimo.model.tensors import diagonal, matvec, off_diagonal, or_one, vecmat
from torch_qmimo.model.watts import PowerCurve
from torch_qmimo.solvers.batching import choose
from torch_qmimo.solvers.steps.power import MIN_TAU, efficient_power_step, water_fill
from torch_qmimo.solvers.steps.uplink import MIN_LOAD, Coupling, uplink_interference

RESPONSES = 2
POWER_STEPS = 2
BALANCING_STEPS = 8


class Allocation(NamedTuple):
    """`score` is the EE where the floors are met. Elsewhere it is negative, and rises as they come closer:
    from −1 to 0 for the sum floor, and from −2 to −1 for the users' floors, which come first."""

    loads: Tensor
    score: Tensor


class Spare(NamedTuple):
    """The problem that is left once every user has its floor. Its variables are `shares` of the spare
    power, each raising one user's rate while the others stay on their floors."""

    signal: Tensor  # [B, K]
    leakage: Tensor  # [B, K, K]: [k, j] is the interference at user k from share j
    circuit: Tensor  # watts before any spare power is spent
    amplifier: Tensor  # watts for all of the spare power
    base_rate: Tensor
    floor: Tensor  # what the sum floor asks beyond `base_rate`


def allocate(
    coupling: Coupling, loads: Tensor, circuit: Tensor, amplifier: Tensor, floors: Goal
) -> Allocation:
    """Improves `loads` for these beams."""
    sum_floor = floors.sum_rate * (1 + FLOOR_MARGIN)
    if floors.user_rate is None or not floors.user_rate.any():
        spare = Spare(
            coupling.signal, coupling.leakage.mT, circuit, amplifier, torch.zeros_like(circuit), sum_floor
        )
        shares, score = _spend(spare, loads, floors.sum_rate)
        return Allocation(_keep_alive(shares), score)

    # User floors are linear in the loads: (I − diag(need)·leakageᵀ)·loads ≥ need.
    user_floors = floors.user_rate * (1 + FLOOR_MARGIN)
    sinr = torch.expm1(LN2 * user_floors)
    need = sinr / or_one(coupling.signal)
    identity = torch.eye(need.shape[-1], dtype=need.dtype, device=need.device)
    constraint = identity - need[..., None] * coupling.leakage.mT
    spread, singular = torch.linalg.inv_ex(constraint)
    least = matvec(spread, need)
    room = 1 - least.sum(-1)
    reachable = (singular == 0) & (room > 0) & ((sinr == 0) | ((least > 0) & (coupling.signal > 0))).all(-1)
    spread, least, room = choose(
        reachable,
        (spread.clamp_min(0), least.clamp_min(0), room),
        (identity.expand_as(spread), torch.zeros_like(least), torch.ones_like(room)),
    )
    unit = room[:, None] / spread.sum(-2)
    spread = spread * unit[:, None]
    interference = uplink_interference(coupling, least)
    base_rate = user_floors.sum(-1)
    spare = Spare(
        signal=coupling.signal * unit / ((1 + sinr) * interference),
        leakage=coupling.leakage.mT @ spread / interference[..., None],
        circuit=circuit + amplifier * (1 - room),
        amplifier=amplifier * room,
        base_rate=base_rate,
        floor=sum_floor - base_rate,
    )
    shares, score = _spend(spare, (matvec(constraint, loads) - need).clamp_min(0) / unit, floors.sum_rate)
    result = Allocation(_keep_alive(least + matvec(spread, shares)), score)
    return (
        result if reachable.all() else choose(reachable, result, _balance(coupling, loads, floors.user_rate))
    )


def _keep_alive(loads: Tensor) -> Tensor:
    return torch.maximum(loads, MIN_LOAD * loads.sum(-1, keepdim=True).clamp_min(MIN_TAU))


def _spend(spare: Spare, shares: Tensor, sum_floor: Tensor) -> tuple[Tensor, Tensor]:
    """Alternates between how the spare power is shared and how much of it is spent."""
    tau = shares.sum(-1).clamp(MIN_TAU, 1)
    split = _keep_alive(shares)
    for _ in range(RESPONSES):
        shares = _keep_alive(_respond(spare, split / split.sum(-1, keepdim=True), tau))
        tau = shares.sum(-1).clamp(MIN_TAU, 1)
        split = shares / shares.sum(-1, keepdim=True)
        reception = Reception((spare.signal * split)[:, None], matvec(spare.leakage, split)[:, None])
        for _ in range(POWER_STEPS):
            tau = efficient_power_step(
                reception,
                tau,
                PowerCurve(spare.circuit, spare.amplifier),
                spare.floor,
                base_value=spare.base_rate,
            )
    rate = spare.base_rate + user_rates(reception, tau).sum(-1)
    return split * tau[:, None], floor_score(rate, spare.circuit + spare.amplifier * tau, rate, sum_floor)


def _respond(spare: Spare, split: Tensor, tau: Tensor) -> Tensor:
    """Water-filling in which each user also pays for the rate that it takes from the others."""
    reception = Reception((spare.signal * split)[:, None], matvec(spare.leakage, split)[:, None])
    shares = split * tau[:, None]
    cross, own = off_diagonal(spare.leakage), diagonal(spare.leakage)
    foreign = 1 + matvec(cross, shares)
    harm = vecmat(interference_price(spare.signal * shares, foreign + own * shares), cross)
    rate = user_rates(reception, tau).sum(-1)
    slope = rate_slope(reception, tau)
    break_even = spare.amplifier * (spare.base_rate + rate) / (spare.circuit + spare.amplifier * tau)
    level = LN2 * torch.where(rate > 1.01 * spare.floor, torch.maximum(slope, break_even), slope)
    return water_fill(Reception(spare.signal / foreign, own / foreign), level[:, None] + harm)


def _balance(coupling: Coupling, loads: Tensor, user_floors: Tensor) -> Allocation:
    """Spends the whole budget so that every user with a channel gets the same share of its floor."""
    wanted = torch.where(coupling.signal > 0, user_floors, 0)
    for _ in range(BALANCING_STEPS):
        interference = uplink_interference(coupling, loads)
        rates = torch.log1p(loads * coupling.signal / interference) / LN2
        reached = rates.sum(-1, keepdim=True) / or_one(wanted.sum(-1, keepdim=True))
        needed = torch.expm1(LN2 * wanted * reached.clamp(max=1)) * interference / or_one(coupling.signal)
        # Half a step: a whole one makes two users who block each other swap places for ever.
        loads = _keep_alive(
            loads / loads.sum(-1, keepdim=True) + needed / or_one(needed.sum(-1, keepdim=True))
        )
        loads = loads / loads.sum(-1, keepdim=True)
    rates = torch.log1p(loads * coupling.signal / uplink_interference(coupling, loads)) / LN2
    reached = torch.where(wanted > 0, rates / or_one(wanted), 1).amin(-1).clamp(max=1)
    deaf = ((user_floors > 0) & (coupling.signal <= 0)).any(-1)
    return Allocation(loads, torch.where(deaf, reached / 2, reached) - 2)
