"""Power control in the dual uplink, for fixed beams: the most value per watt subject to rate floors.

User k sends with power λ_k and gets the SINR g_k·λ_k / I_k, with I = 1 + Lᵀλ and Σλ ≤ 1.

1. A floor γ_k on that SINR is linear in λ: (1 − diag(γ/g)·Lᵀ)·λ ≥ γ/g. Call the matrix A. If A⁻¹ is not
   negative, the λ that meet the floors are exactly A⁻¹(γ/g) + A⁻¹x for x ≥ 0: the least powers, plus any
   mix of directions that each raise one user and keep all others on their floors.
2. Along those, 1 + SINR_k = (1 + γ_k)·(1 + g_k·x_k / ((1 + γ_k)·I_k)). So a rate is its floor plus the
   rate of a link of the same form in x, with no floor. `Surplus` is that problem, with x scaled to shares
   of what the least powers leave of the budget.
3. It is solved by turns. Each user water-fills against the price of power plus the rate that it takes
   from the others, which is the stationarity condition with the others' terms held. Then Newton's
   method sets the total, which alone is a one-dimensional problem with the sum floor as a bound. With
   weighted users, the floor's Lagrange multiplier adds to each weight, and bisection finds it.
4. Where step 1 has no solution within the budget, `_balance` gives all users the same share of their floors.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import choose, redo_where
from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.score import Score, score_of
from torch_qmimo.algorithms.steps.power import MIN_TAU, efficient_power_step, water_fill
from torch_qmimo.algorithms.steps.uplink import MIN_DUAL_POWER, Coupling, uplink_interference, uplink_rates
from torch_qmimo.model.goal import FLOOR_MARGIN, ON_FLOOR, Goal, weighted_sum
from torch_qmimo.model.rates import (
    LN2,
    Reception,
    interference_price,
    rate_curve,
    sinr_for,
    user_rates,
)
from torch_qmimo.model.tensors import diagonal, matvec, off_diagonal, or_one, vecmat
from torch_qmimo.model.watts import PowerCurve

RESPONSES = 2
POWER_STEPS = 2
BALANCING_STEPS = 8
# No link carries this many bit/s/Hz, and its SINR is still finite.
MAX_RATE = 200.0
# With weighted users, the multiplier of a sum floor is looked for between these, on a logarithmic scale.
MIN_MULTIPLIER, MAX_MULTIPLIER = 1e-4, 1e2
BISECTIONS = 10


class Surplus(NamedTuple):
    """The problem that is left once every user has its floor. Its variables are `shares` of the spare
    power, each raising one user's rate while the others stay on their floors."""

    signal: Tensor  # [B, K]
    interference: Tensor  # [B, K, K]: [k, j] is the interference at user k from share j
    power: PowerCurve  # along the total of the shares
    width: Tensor | None  # [B, K]: what a user's rate counts towards the sum rate; None is 1
    weights: Tensor | None  # and towards the value
    base_rates: Tensor  # [B, K]: before any spare power is spent
    floor: Tensor  # what the sum floor asks beyond those

    def reception(self, split: Tensor) -> Reception:
        return Reception((self.signal * split)[:, None], matvec(self.interference, split)[:, None])


class Held(NamedTuple):
    users: Tensor  # [B, K]: who gets its floor and none of the spare power
    caps: Tensor  # [B, K]: the most that a floor counts for


def allocate(
    coupling: Coupling, dual_powers: Tensor, power: PowerCurve, goal: Goal, held: Held | None = None
) -> tuple[Tensor, Score]:
    """Improves on `dual_powers [B, K]` for these beams. `power` is linear in the dual powers' sum."""
    width = coupling.width
    weights = width
    if goal.least_power:
        weights = torch.zeros_like(dual_powers)
    elif goal.user_weights is not None:
        weights = goal.user_weights if width is None else goal.user_weights * width
    user_floors = (
        torch.zeros_like(dual_powers)
        if goal.min_user_rate is None
        else goal.min_user_rate * (1 + FLOOR_MARGIN)
    )
    signal, base_rates = coupling.signal, user_floors
    if held is not None:
        signal, base_rates = signal.masked_fill(held.users, 0), user_floors.minimum(held.caps)
    floor = goal.min_sum_rate * (1 + FLOOR_MARGIN) - base_rates.sum(-1)
    surplus = Surplus(signal, coupling.interference.mT, power, width, weights, base_rates, floor)
    if goal.min_user_rate is None:
        result, score = spend(surplus, dual_powers, goal)
        return keep_alive(result), score

    sinr = sinr_for(user_floors if width is None else user_floors / width)
    need = sinr / or_one(coupling.signal)
    identity = torch.eye(need.shape[-1], dtype=need.dtype, device=need.device)
    constraint = identity - need[..., None] * coupling.interference.mT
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
    disturbance = uplink_interference(coupling, least)
    surplus = surplus._replace(
        signal=signal * unit / ((1 + sinr) * disturbance),
        interference=coupling.interference.mT @ spread / disturbance[..., None],
        power=PowerCurve(power.watts(1 - room), power.amplifier * room),
    )
    shares = (matvec(constraint, dual_powers) - need).clamp_min(0) / unit
    shares = shares if held is None else shares.masked_fill(held.users, 0)
    result, score = spend(surplus, shares, goal._replace(min_user_rate=None))
    result = keep_alive(least + matvec(spread, result))
    return redo_where(
        ~reachable, lambda part, _: _balance(*part), (coupling, dual_powers, power, goal), (result, score)
    )


def keep_alive(dual_powers: Tensor) -> Tensor:
    return torch.maximum(dual_powers, MIN_DUAL_POWER * dual_powers.sum(-1, keepdim=True).clamp_min(MIN_TAU))


@replaceable
def spend(surplus: Surplus, dual_powers: Tensor, goal: Goal) -> tuple[Tensor, Score]:
    """Alternates between how the spare power is shared and how much of it is spent."""
    tau = dual_powers.sum(-1).clamp(MIN_TAU, 1)
    split, base_value = keep_alive(dual_powers), goal.value(surplus.base_rates)
    for _response in range(RESPONSES):
        split = split / split.sum(-1, keepdim=True)
        shares = keep_alive(_respond(surplus, goal, split, tau))
        tau = shares.sum(-1).clamp(MIN_TAU, 1)
        split = shares / shares.sum(-1, keepdim=True)
        reception = surplus.reception(split)
        for _step in range(POWER_STEPS):
            tau = efficient_power_step(
                reception,
                tau,
                surplus.power,
                surplus.floor,
                weights=surplus.weights,
                floor_weights=surplus.width,
                base_value=base_value,
                price=goal.watt_price,
            )
    rates = user_rates(reception, tau)
    rates = surplus.base_rates + (rates if surplus.width is None else rates * surplus.width)
    return split * tau[:, None], score_of(goal, rates, surplus.power.watts(tau))


def _respond(surplus: Surplus, goal: Goal, split: Tensor, tau: Tensor) -> Tensor:
    """Water-filling in which each user also pays for the rate that it takes from the others."""
    rates, slopes, _ = rate_curve(surplus.reception(split), tau)
    value = goal.value(surplus.base_rates) + weighted_sum(rates, surplus.weights)
    break_even = surplus.power.amplifier * goal.mu(value / surplus.power.watts(tau))
    shares = split * tau[:, None]
    cross, own = off_diagonal(surplus.interference), diagonal(surplus.interference)
    foreign = 1 + matvec(cross, shares)
    prices = interference_price(surplus.signal * shares, foreign + own * shares)
    alone = Reception(surplus.signal / foreign, own / foreign)

    def filled(weights: Tensor | None, level: Tensor) -> Tensor:
        if weights is None:
            return water_fill(alone, LN2 * level[:, None] + vecmat(prices, cross))
        price = LN2 * level[:, None] + vecmat(weights * prices, cross)
        return water_fill(alone._replace(signal=alone.signal.where(weights > 0, 0)), price / or_one(weights))

    if goal.user_weights is None:
        slope = weighted_sum(slopes, surplus.width) / tau
        if goal.least_power:
            return filled(surplus.width, slope).where(surplus.floor[:, None] > 0, 0)
        above_floor = weighted_sum(rates, surplus.width) > ON_FLOOR * surplus.floor
        return filled(surplus.width, torch.where(above_floor, torch.maximum(slope, break_even), slope))

    def with_multiplier(multiplier: Tensor) -> tuple[Tensor, Tensor]:
        assert surplus.weights is not None
        weights = surplus.weights + multiplier[:, None] * (1 if surplus.width is None else surplus.width)
        level = torch.maximum(weighted_sum(slopes, weights) / tau, break_even)
        shares = filled(weights, break_even.where((tau < 1) & (multiplier > 0), level))
        rates = user_rates(surplus.reception(shares / shares.sum(-1, keepdim=True).clamp_min(1)))
        return shares, weighted_sum(rates, surplus.width) >= surplus.floor

    low, high = torch.full_like(tau, MIN_MULTIPLIER), torch.full_like(tau, MAX_MULTIPLIER)
    for _ in range(BISECTIONS):
        middle = (low * high).sqrt()
        met = with_multiplier(middle)[1]
        low, high = low.where(met, middle), middle.where(met, high)
    free, met = with_multiplier(torch.zeros_like(tau))
    return free.where(met[:, None], with_multiplier(high)[0])


def _balance(coupling: Coupling, dual_powers: Tensor, power: PowerCurve, goal: Goal) -> tuple[Tensor, Score]:
    """Spends the whole budget so that every user with a channel gets the same share of its floor."""
    assert goal.min_user_rate is not None
    width = torch.ones_like(dual_powers) if coupling.width is None else coupling.width
    wanted = goal.min_user_rate.where(coupling.signal > 0, 0)
    for _ in range(BALANCING_STEPS):
        disturbance = uplink_interference(coupling, dual_powers)
        rates = uplink_rates(coupling, dual_powers)
        reached = rates.sum(-1, keepdim=True) / or_one(wanted.sum(-1, keepdim=True))
        aim = (wanted * reached.clamp(max=1) / width).clamp(max=MAX_RATE)
        needed = sinr_for(aim) * disturbance / or_one(coupling.signal)
        # Half a step: a whole one makes two users who block each other swap places for ever.
        dual_powers = keep_alive(
            dual_powers / dual_powers.sum(-1, keepdim=True) + needed / or_one(needed.sum(-1, keepdim=True))
        )
        dual_powers = dual_powers / dual_powers.sum(-1, keepdim=True)
    return dual_powers, score_of(goal, uplink_rates(coupling, dual_powers), power.watts(dual_powers.sum(-1)))
