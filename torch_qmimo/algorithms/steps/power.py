"""Choosing τ, the share of the power budget, for a fixed direction."""

import torch
from torch import Tensor

from torch_qmimo.model.goal import FLOOR_MARGIN, Goal, weighted_sum
from torch_qmimo.model.rates import Reception, rate_change, rate_curve, rate_slope
from torch_qmimo.model.tensors import or_one, squash
from torch_qmimo.model.watts import PowerCurve

# Backtracking tries steps of 2⁻ⁱ for i below 2 to this power.
HALVING_BITS = 6
ARMIJO_SLOPE = 1e-4
MAX_LOG_STEP = 2.0
MIN_TAU = 1e-12
SETTLING_STEPS = 5


def gradient_step(
    reception: Reception, tau: Tensor, price: Tensor, step_size: float, min_tau: float
) -> Tensor:
    """One projected gradient step on sum rate − price·τ, halved until it meets Armijo's condition.

    The objective is concave, so every step shorter than an accepted one is accepted too. Bisection
    therefore finds the number of halvings that trying them in turn would.
    """
    gradient = rate_slope(reception, tau) - price

    def moved(halvings: Tensor) -> Tensor:
        return (tau + step_size * torch.exp2(-halvings) * gradient).clamp(min_tau, 1)

    with torch.no_grad():
        halvings = torch.zeros_like(tau)
        for bit in reversed(range(HALVING_BITS)):
            trial = moved(halvings + (2**bit - 1))
            accepted = rate_change(reception, tau, trial) >= (price + ARMIJO_SLOPE * gradient) * (trial - tau)
            halvings = torch.where(accepted, halvings, halvings + 2**bit)
    return moved(halvings)


def efficient_power_step(
    reception: Reception,
    tau: Tensor,
    power: PowerCurve,
    floor: Tensor,
    *,
    step_size: Tensor | None = None,
    weights: Tensor | None = None,
    floor_weights: Tensor | None = None,
    base_value: Tensor | None = None,
    price: Tensor | None = None,
) -> Tensor:
    """One Newton step in log τ towards the most value per watt whose sum rate reaches `floor`.

    The value is `base_value` plus the rates times `weights`, and the sum rate counts them by `floor_weights`.
    `step_size` scales only the step for efficiency. With `price`, the aim is the most value − price·watts.
    """
    curve = rate_curve(reception, tau)
    value, slope, bend = (weighted_sum(x, weights) for x in curve)
    rate, climb = (
        (value, slope) if floor_weights is weights else (weighted_sum(x, floor_weights) for x in curve[:2])
    )
    amplifier = power.amplifier_watts(tau)
    elasticity = amplifier / (power.circuit + amplifier)
    if power.exponent is not None:
        elasticity = elasticity * power.exponent
        bend = torch.maximum(bend - (1 - power.exponent) * slope, bend / 4)
    if price is None:
        excess = slope - elasticity * (value if base_value is None else base_value + value)
    else:
        # On log-log axes, since the slope may be many times its cost. Free watts are all spent.
        cost = price * elasticity * (power.circuit + amplifier)
        excess = torch.where(slope > 0, slope * (or_one(slope).log() - or_one(cost).log()), -cost)
        tau = torch.where((price > 0) | (slope <= 0), tau, 1)
        excess = excess.where(price > 0, slope)
    step = _bounded_ratio(excess, bend)
    step = step if step_size is None else step_size * step
    step = torch.where(floor > 0, step.clamp_min(step_to_floor(rate, climb, floor)), step)
    tau = (tau * step.exp()).clamp(MIN_TAU, 1)
    return tau if power.ceiling is None else torch.minimum(tau, power.ceiling)


def step_to_floor(rate: Tensor, slope: Tensor, floor: Tensor) -> Tensor:
    """Newton's step in log τ. The rate is close to a power law in τ, so it is taken on log-log axes."""
    return _bounded_ratio(rate * (or_one(floor).log() - or_one(rate).log()), slope)


def _bounded_ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    # Dividing by the larger term is a clamp that cannot overflow.
    return numerator / or_one(denominator.clamp_min(numerator.abs() / MAX_LOG_STEP))


def limit_factor(usage: Tensor, step_size: Tensor, reach: Tensor | None = None) -> Tensor:
    """How a local limit's Lagrange multiplier moves, in the layer as in the search.

    The multiplier is part of what a unit of power on the limit's antennas costs. That cost is multiplied by
    usage^step_size, where the logarithm of the usage counts up to ±`reach`, or ±1.
    """
    return (step_size * (squash(usage.log()) if reach is None else reach * squash(usage.log() / reach))).exp()


def water_fill(reception: Reception, price: Tensor) -> Tensor:
    """For each link alone, the power p that maximises ln(1 + signal·p/(1 + interference·p)) − price·p."""
    signal, interference = reception
    surplus = (signal / or_one(price) - 1).clamp_min(0)
    linear = or_one(signal + 2 * interference)
    # The positive root of a quadratic, scaled so that no square overflows.
    return (
        2
        * surplus
        / linear
        / (1 + (1 + 4 * surplus * (signal + interference) / linear * (interference / linear)).sqrt())
    )


def settle_power(reception: Reception, tau: Tensor, power: PowerCurve, goal: Goal) -> Tensor:
    """The τ of the most objective that meets the sum floor, from a `tau` that is not far off."""
    aim = goal.min_sum_rate * (1 + FLOOR_MARGIN)
    for _ in range(SETTLING_STEPS):
        tau = efficient_power_step(
            reception, tau, power, aim, weights=goal.user_weights, price=goal.watt_price
        )
    return tau
