"""The users' powers p for fixed beams, under floors, caps, limits and a price of a watt.

On a subcarrier, user k has the SINR gainₖ·pₖ / (1 + Σⱼ crosstalkₖⱼ·pⱼ). Two steps take turns.

`_rescale` multiplies all powers by one factor. That is the direction in which a distributed power control
is slowest, since it leaves the ratio of signal to interference as it is.

`_rebalance` is interference pricing. With ωₖ the value of a bit of user k, the KKT conditions say that a
relative rise of pⱼ brings as much as it costs:

    ωⱼ·∂rateⱼ/∂log signalⱼ = −Σₖ ωₖ·∂rateₖ/∂log interferenceₖ·(j's share of it) + the cost of pⱼ's watts

Each pⱼ is multiplied by the left side over the right. ωⱼ is the user's weight plus the multiplier of the
sum floor, unless a floor or cap of its own stops pⱼ: then it is whatever makes the two sides equal.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.score import Score, score_of
from torch_qmimo.model.goal import FLOOR_MARGIN
from torch_qmimo.model.rates import (
    LN2,
    Reception,
    carried_rates,
    coded_rates,
    coded_slope,
    interference_price,
    rate_curve,
    shannon_for,
    sinr_for,
)
from torch_qmimo.model.tensors import band_mean, matvec, or_one, vecmat
from torch_qmimo.model.watts import amplifier_curve

# No step changes a power by more than this factor.
MAX_FACTOR = 20.0
NEWTON_STEPS = 3
# The limits share one multiplier by their usage to this power. The tightest alone would make powers swing.
LIMIT_SHARPNESS = 8


class Beams(NamedTuple):
    """What unit-norm beams do with the whole budget on one stream."""

    gain: Tensor  # [B, S, K]
    crosstalk: Tensor  # [B, S·K, stream]: interference, channel error and the converters' distortion
    radiated: Tensor  # [B, N, stream]: each antenna's share of the stream's power
    circuit_power: Tensor  # [B]

    def reception(self, powers: Tensor) -> Reception:
        return Reception(self.gain * powers[:, None], (self.crosstalk @ powers[..., None]).view_as(self.gain))


class _Task(NamedTuple):
    problem: Problem
    beams: Beams
    weights: Tensor  # [B, K]
    floors: Tensor  # [B, K], as Shannon rates. A user who is served needs the code's cut-off.
    caps: Tensor  # [B, K], likewise


class _Point(NamedTuple):
    """The state of the link at some powers. A slope is a derivative in the logarithm of their sum."""

    reception: Reception
    shannon: Tensor  # [B, K]
    shannon_slope: Tensor  # [B, K]
    bend: Tensor  # [B, K], as in `RateCurve`
    code_slope: Tensor  # [B, K]: carried bits for one more Shannon bit
    cost_slope: Tensor  # [B]: of the watts at their price
    sum_floor_factor: Tensor  # [B]: on all powers, which would just meet the floor on the sum
    headroom: Tensor  # [B]: the factor on all powers that reaches a limit
    score: Score


def control_powers(problem: Problem, beams: Beams, powers: Tensor, steps: int) -> tuple[Tensor, Score]:
    """From a guess at the `powers [B, K]`. With no `steps`, only their sum changes."""
    task = _task(problem, beams)
    powers = powers * (beams.gain > 0).any(1)
    values, multiplier = task.weights, torch.zeros_like(beams.circuit_power)
    for _ in range(steps):
        powers = _rescale(task, powers, values)
        powers, values, multiplier = _rebalance(task, powers, values, multiplier)
    for _ in range(NEWTON_STEPS):
        powers = _rescale(task, powers, values)
    return powers, _point(task, powers).score


def _task(problem: Problem, beams: Beams) -> _Task:
    (link, goal), served = problem, (beams.gain > 0).any(1)
    ones = torch.ones_like(link.adc_distortion)
    floors, caps = 0 * ones if goal.min_user_rate is None else goal.min_user_rate, torch.inf * ones
    if link.code is not None:
        floors, caps = floors.maximum(link.code.min_rate), shannon_for(link.code, link.code.max_rate)
    floors, caps = (x * (1 + FLOOR_MARGIN) for x in (shannon_for(link.code, floors) * served, caps))
    return _Task(problem, beams, ones if goal.user_weights is None else goal.user_weights, floors, caps)


def _point(task: _Task, powers: Tensor) -> _Point:
    (link, goal), beams = task.problem, task.beams
    total, reception = or_one(powers.sum(-1)), beams.reception(powers)
    shannon, slope, bend = rate_curve(reception, torch.ones_like(total))
    rates = carried_rates(link.code, shannon)
    radiated = matvec(beams.radiated, powers)
    curve = amplifier_curve(link, radiated / total[:, None])._replace(circuit=beams.circuit_power)
    score = score_of(goal, rates, watts := curve.watts(total))
    code_slope = torch.ones_like(slope) if link.code is None else coded_slope(link.code, shannon)
    surplus = coded_rates(link.code, shannon.minimum(task.caps)).sum(-1)
    surplus = surplus - goal.min_sum_rate * (1 + FLOOR_MARGIN)
    # More power brings nothing to a user at its cap.
    sum_slope = (slope * code_slope).where((shannon < task.caps) | (surplus > 0)[:, None], 0).sum(-1)
    return _Point(
        reception,
        shannon,
        slope,
        bend,
        code_slope,
        goal.mu(goal.value(rates) / or_one(watts)) * curve.slope(total) * total,
        _factor_to_floor(surplus, sum_slope).where(goal.min_sum_rate > 0, 0),
        1 / or_one(link.limits.usage(radiated)),
        score,
    )


def _factor_to_floor(surplus: Tensor, slope: Tensor) -> Tensor:
    """Newton's step in one over the power. A rate is convex in that, so the step ends above the floor."""
    return 1 / (1 + surplus / or_one(slope)).clamp_min(1 / MAX_FACTOR)


def _rescale(task: _Task, powers: Tensor, values: Tensor) -> Tensor:
    at = _point(task, powers)
    slope, bend = ((values * at.code_slope * x).sum(-1) for x in (at.shannon_slope, at.bend))
    # Newton's step on log(slope/cost) = 0. Where rates are nearly linear in the power, it would overshoot.
    best = (slope / at.cost_slope).nan_to_num(1) ** (slope / or_one(bend)).clamp_max(2)
    floors = _factor_to_floor(at.shannon - task.floors, at.shannon_slope).where(task.floors > 0, 0).amax(-1)
    factor = best.clamp(1 / MAX_FACTOR, MAX_FACTOR).maximum(floors).maximum(at.sum_floor_factor)
    return powers * factor.minimum(at.headroom)[:, None]


def _limit_shares(task: _Task, powers: Tensor) -> Tensor:
    """`[B, K]`: each user's share of what is taken of the limits that are nearest to binding."""
    limits = task.problem.link.limits
    if limits.any_local:
        radiated = matvec(task.beams.radiated, powers)
        radiated = radiated / or_one(limits.usage(radiated))[:, None]
        prices = sum(
            (x.usage(radiated) ** LIMIT_SHARPNESS / x.share for x in limits.local),
            radiated.sum(-1, keepdim=True) ** LIMIT_SHARPNESS,
        )
        powers = powers * vecmat(prices, task.beams.radiated)
    return powers / or_one(powers.sum(-1, keepdim=True))


def _rebalance(task: _Task, powers: Tensor, values: Tensor, multiplier: Tensor) -> tuple[Tensor, ...]:
    """The new powers, the values ω of the users' bits, and the multiplier of the floor on the sum."""
    at = _point(task, powers)
    (signal, interference), slopes = at.reception, at.code_slope * at.shannon_slope
    # The multipliers of the limits and of the sum floor are those at which a common factor gains nothing.
    gained = (values * slopes).sum(-1)
    power_cost = at.cost_slope.maximum(gained / at.headroom)
    change = ((power_cost * at.sum_floor_factor - gained) / or_one(slopes.sum(-1))).maximum(-multiplier)
    values, multiplier = (values + change[:, None]).clamp_min(0), multiplier + change
    power_cost = at.cost_slope.maximum((values * slopes).sum(-1) / at.headroom)

    prices = (values * at.code_slope)[:, None] * interference_price(signal, 1 + interference) / LN2
    harm = (prices.flatten(1)[:, None] @ task.beams.crosstalk)[:, 0] / signal.shape[1]
    for_watts = at.cost_slope[:, None] * powers / or_one(powers.sum(-1, keepdim=True))
    cost = powers * harm + for_watts + (power_cost - at.cost_slope)[:, None] * _limit_shares(task, powers)
    own_slope = at.code_slope * band_mean(signal / (1 + interference + signal)) / LN2
    break_even = cost / or_one(own_slope)
    wanted = (task.weights + multiplier[:, None]) / or_one(break_even)
    sinr = or_one(sinr_for(at.shannon))
    factor = wanted.clamp(sinr_for(task.floors) / sinr, sinr_for(task.caps) / sinr)
    return (
        powers * factor.clamp(1 / MAX_FACTOR, MAX_FACTOR),
        factor.clamp_max(MAX_FACTOR) * break_even,
        multiplier,
    )
