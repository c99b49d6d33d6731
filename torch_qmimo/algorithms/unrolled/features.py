"""What the networks see of a sample, of each antenna and of each user.

The spans bring each feature near the range from −2 to 2.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.steps.direction import Direction
from torch_qmimo.algorithms.steps.products import Probe
from torch_qmimo.algorithms.unrolled.groups import blended, group_watts, points_portion
from torch_qmimo.algorithms.unrolled.state import Crowding, State
from torch_qmimo.model.goal import Goal, weighted_sum
from torch_qmimo.model.link import Link
from torch_qmimo.model.points import point_sum
from torch_qmimo.model.rates import LN2, rate_curve, user_rates
from torch_qmimo.model.tensors import band_mean, band_sum, matvec, or_one, squash

# A floor's tightness is its share of what the direction gives at full power.
MAX_TIGHTNESS = 2.0
PRESSURE_ONSET, PRESSURE_SHARPNESS = 0.95, 15.0
OVERLOAD_SHARPNESS = 50.0
# Added to shares before their logarithm, and to rates in nats.
SMALL_SHARE = 1e-3
SMALL_RATE = 0.05
# A share of a unit-norm direction's power that is as good as none.
NEGLIGIBLE = 1e-12
MAX_OVERLAP = 0.99
MAX_LEVERAGE = 0.99
# Wider bands all look alike.
MAX_LOG_SUBCARRIERS = math.log(4)
# A band counts as narrower where its signals have less than this relative variance.
FLAT_VARIANCE = 1e-8


class Span(NamedTuple):
    """The map x → centre + width·x."""

    centre: float
    width: float


class SampleFeatures(NamedTuple):
    amplifier_share: Any  # of the watts
    fixed_share: Any
    log_typical_rate: Any  # of the user that an average bit goes to
    log_users_served: Any
    log_antennas_used: Any
    marginal_share: Any  # of the next watt's EE, in that plus the present EE
    rate_elasticity: Any  # in τ
    tightness: Any
    pressure: Any  # turns from −1 to 1 as the floor nears the end of the budget
    overload: Any  # and as it passes it
    log_antennas: Any
    log_users: Any
    log_tau: Any
    floor_share: Any  # the floor over the present rate
    saturation: Any  # the present rate over that at full power
    leverage: Any  # as in `Crowding`
    conflict: Any
    log_weight_rise: Any  # how far the users' floors have raised their weights
    log_subcarriers: Any
    profit: Any  # how far the EE so far exceeds a given price of a watt, from −1 to 1
    points_portion: Any  # the access points' share of the watts that can sleep


SAMPLE_SPANS = SampleFeatures(
    amplifier_share=Span(-1.0, 3.0),
    fixed_share=Span(-1.0, 3.0),
    log_typical_rate=Span(-2.0, 2.0),
    log_users_served=Span(-1.0, 1.0),
    log_antennas_used=Span(-2.0, 1.0),
    marginal_share=Span(-3.0, 6.0),
    rate_elasticity=Span(-2.0, 4.0),
    tightness=Span(-1.0, 2.0),
    pressure=Span(0.0, 1.0),
    overload=Span(0.0, 1.0),
    log_antennas=Span(-3.5, 1.0),
    log_users=Span(-2.0, 1.0),
    log_tau=Span(1.0, 0.4),
    floor_share=Span(-1.0, 2.0),
    saturation=Span(-3.0, 4.0),
    leverage=Span(-1.0, 4.0),
    conflict=Span(-1.0, 4.0),
    log_weight_rise=Span(0.0, 1.0),
    log_subcarriers=Span(0.0, 0.7),
    profit=Span(0.0, 2.0),
    points_portion=Span(0.0, 2.0),
)


class AntennaFeatures(NamedTuple):
    log_share: Any  # its power over that of a typical antenna
    growth: Any  # of its power in this step, from −1 to 1
    log_leverage: Any
    leverage: Any
    log_watts: Any  # over those of a typical antenna
    log_payback: Any  # what the rates would lose without it, over what its watts cost
    limit_usage: Any  # from 0 to 1, and a half at its limit
    memory: Any  # what the last layer made of its penalty


ANTENNA_SPANS = AntennaFeatures(
    log_share=Span(0.7, 0.5),
    growth=Span(0.0, 3.0),
    log_leverage=Span(1.3, 0.5),
    leverage=Span(-0.5, 3.0),
    log_watts=Span(0.0, 2.0),
    log_payback=Span(0.3, 0.5),
    limit_usage=Span(0.0, 3.0),
    memory=Span(0.0, 0.5),
)


class UserFeatures(NamedTuple):
    log_rate: Any
    growth: Any
    log_share: Any  # of the power, over an equal share
    log_harm: Any  # the rate that the others would gain without it, over its own
    fill: Any  # SINR/(1 + SINR)
    noise_share: Any  # of its interference
    log_quality: Any  # its SINR if it had all the power and the same interference
    log_weight: Any
    deficit: Any  # from −1 to 1, and 0 on its floor
    multiplier: Any  # of its floor
    memory: Any  # what the last layer made of its weight
    cap_excess: Any  # these two are from 0 to 2, and 1 on the code's cap or its cut-off
    cut_off_deficit: Any


USER_SPANS = UserFeatures(
    log_rate=Span(-1.0, 1.5),
    growth=Span(0.0, 3.0),
    log_share=Span(0.7, 0.5),
    log_harm=Span(0.5, 0.8),
    fill=Span(-1.0, 2.0),
    noise_share=Span(-1.5, 3.0),
    log_quality=Span(-1.2, 0.4),
    log_weight=Span(0.0, 0.8),
    deficit=Span(1.0, 1.0),
    multiplier=Span(0.0, 0.7),
    memory=Span(0.0, 0.5),
    cap_excess=Span(0.0, 1.0),
    cut_off_deficit=Span(0.0, 1.0),
)


def shortfall(wanted: Tensor, sinr: Tensor) -> Tensor:
    """From −1 to 1, and 0 where the SINR is as wanted."""
    return squash((wanted.log() - sinr.log()) / 2)


def growth(after: Tensor, before: Tensor) -> Tensor:
    return (after - before) / (after + before + NEGLIGIBLE)


class NaturalSizes(NamedTuple):
    rho: Any
    mu: Any


def sample_features(link: Link, goal: Goal, state: State) -> tuple[SampleFeatures, NaturalSizes]:
    direction, tau, power, floor = state.direction, state.tau, state.power, goal.min_sum_rate
    weights, user_weights = goal.user_weights, state.user_weights(goal)
    users, antennas = link.channel.shape[-2:]
    rates, slopes, _ = rate_curve(direction.reception, tau)
    rate, slope = rates.sum(-1), slopes.sum(-1)
    value = rate if weights is None else weighted_sum(rates, weights)
    climb = slope if user_weights is None else weighted_sum(slopes, user_weights)
    amplifier = power.amplifier_watts(tau)
    watts, divisor = power.circuit + amplifier, or_one(rate)
    efficiency = value / watts
    price = goal.mu(efficiency)
    marginal_efficiency = climb / (amplifier if power.exponent is None else amplifier * power.exponent)
    typical_rate = (rates * rates).sum(-1) / divisor
    typical_row = or_one((direction.radiated * direction.radiated).sum(-1))
    highest = or_one(user_rates(direction.reception, power.ceiling).sum(-1))
    tightness = floor / highest.clamp_min(floor / MAX_TIGHTNESS)
    pressure = squash(PRESSURE_SHARPNESS * (tightness - PRESSURE_ONSET))
    features = SampleFeatures(
        amplifier_share=amplifier / watts,
        fixed_share=link.fixed_power / watts,
        log_typical_rate=torch.log1p(typical_rate),
        log_users_served=or_one(rate / or_one(typical_rate)).log(),
        log_antennas_used=-typical_row.log(),
        marginal_share=marginal_efficiency / or_one(marginal_efficiency + price),
        rate_elasticity=slope / divisor,
        tightness=tightness,
        pressure=pressure,
        overload=squash(OVERLOAD_SHARPNESS * (tightness - 1)),
        log_antennas=torch.full_like(rate, math.log(antennas)),
        log_users=torch.full_like(rate, math.log(users)),
        log_tau=tau.log(),
        floor_share=floor / divisor.clamp_min(floor / MAX_TIGHTNESS),
        saturation=rate / highest,
        leverage=state.crowding.leverage,
        conflict=state.crowding.conflict,
        log_weight_rise=torch.zeros_like(rate)
        if user_weights is weights
        else (or_one(climb) / or_one(weighted_sum(slopes, weights))).log(),
        log_subcarriers=_log_subcarriers(link, direction.reception.signal, rate),
        profit=torch.zeros_like(rate) if goal.watt_price is None else growth(efficiency, price),
        points_portion=torch.zeros_like(rate) if link.point_power is None else points_portion(link).mean(-1),
    )
    # Where a floor holds τ up, rate is worth more than EE says, and at the budget's end more still.
    return features, NaturalSizes(typical_row, price.clamp_max(marginal_efficiency) * (1 - pressure) / 2)


class Shift(NamedTuple):
    """A step's result at unit norm, beside the direction that it started from."""

    rows: Tensor  # [B, N]
    columns: Tensor  # [B, S, K]
    leverage: Tensor  # [B, N]
    harm: Tensor  # [B, S, K], in nats
    sinr: Tensor  # [B, S, K], before the step
    fill: Tensor  # SINR/(1 + SINR)
    crowding: Crowding


def read_probe(probe: Probe, old: Direction, tau: Tensor, user_weights: Tensor | None) -> Shift:
    rows, leverage = band_mean(probe.rows), band_mean(probe.leverage).clamp(0, 1)
    norm = or_one(rows.sum(-1, keepdim=True)).reciprocal()
    rows, sinr = rows * norm, old.reception.sinr(tau)
    fill = sinr / (sinr + 1)
    harm = matvec(
        -torch.log1p(-MAX_OVERLAP * probe.overlap.clamp_max(1)),
        fill if user_weights is None else fill * user_weights[:, None],
    )
    taken = band_sum(harm * fill)
    conflict = taken / (taken + band_sum(torch.log1p(sinr)) + SMALL_RATE)
    return Shift(
        rows,
        probe.columns * norm[..., None],
        leverage,
        harm,
        sinr,
        fill,
        Crowding((rows * leverage).sum(-1), conflict),
    )


def antenna_features(link: Link, shift: Shift, state: State, cost: Tensor, mu: Tensor) -> AntennaFeatures:
    """`cost` is the step's price of power on each antenna, and `mu` its natural price of a watt."""
    rows, scale, watts = blended(link, shift.rows), state.penalty_scale, group_watts(link)
    assert scale is not None
    leverage = shift.leverage
    if link.points is not None:
        # A point's antennas stand in for one another, but not for the point.
        leverage = blended(link, leverage, point_sum(link.points, leverage).clamp_max(1))
    typical_row, typical_watts = (or_one((rows * x).sum(-1, keepdim=True)) for x in (rows, watts))
    worth = rows * band_mean(cost) / (1 - MAX_LEVERAGE * leverage)
    price = LN2 * mu[:, None] * watts + SMALL_SHARE * worth
    usage = link.limits.local_usage(shift.rows * state.tau[:, None])
    return AntennaFeatures(
        log_share=(rows / typical_row + SMALL_SHARE).log(),
        growth=growth(rows, blended(link, state.direction.radiated)),
        log_leverage=(leverage + SMALL_SHARE).log(),
        leverage=leverage,
        log_watts=(watts / typical_watts + SMALL_SHARE).log(),
        log_payback=(worth / (price + NEGLIGIBLE) + SMALL_SHARE).log(),
        limit_usage=usage / (1 + usage) if link.limits.any_local else usage,
        memory=scale.log(),
    )


def user_features(shift: Shift, state: State, user_weights: Tensor | None) -> UserFeatures:
    old, tau, deficit, multipliers = state.direction, state.tau, state.deficit, state.multipliers
    sinr, capping = shift.sinr, state.capping
    rate, zeros = torch.log1p(sinr), torch.zeros_like(sinr)
    value = rate if user_weights is None else rate * user_weights[:, None]

    def over_band(x: Tensor) -> Tensor:
        return x[:, None].expand_as(sinr)

    return UserFeatures(
        log_rate=torch.log1p(rate),
        growth=growth(shift.columns, old.columns),
        log_share=(shift.columns * sinr.shape[-1] + SMALL_SHARE).log(),
        log_harm=((shift.harm + SMALL_RATE) / (value + SMALL_RATE)).log(),
        fill=shift.fill,
        noise_share=(old.reception.interference * tau[:, None, None] + 1).reciprocal(),
        log_quality=torch.log1p(sinr / (old.columns + NEGLIGIBLE)),
        log_weight=zeros if user_weights is None else over_band(user_weights.log()),
        deficit=zeros - 1 if deficit is None else over_band(deficit),
        multiplier=zeros if multipliers is None else over_band(multipliers),
        memory=zeros if state.weight_scale is None else state.weight_scale.log(),
        cap_excess=zeros if capping is None else over_band(capping.excess + 1),
        cut_off_deficit=zeros if capping is None else over_band(capping.deficit + 1),
    )


def _log_subcarriers(link: Link, signal: Tensor, like: Tensor) -> Tensor:
    """Zero for a flat band, which is the narrowband problem."""
    if link.subcarriers == 1:
        return torch.zeros_like(like)
    relative = signal / or_one(band_mean(signal).sum(-1))[:, None, None]
    variance = band_sum((relative - band_mean(relative)[:, None]) ** 2)
    return min(math.log(link.subcarriers), MAX_LOG_SUBCARRIERS) * (variance / FLAT_VARIANCE).clamp_max(1)
