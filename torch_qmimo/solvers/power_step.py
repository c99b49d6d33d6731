"""Choosing τ, the share of the power budget, for a fixed direction."""

import torch
from torch import Tensor

from torch_qmimo.model.link import LN2, Reception
from torch_qmimo.model.tensors import or_one
from torch_qmimo.solvers.base import FLOOR_MARGIN

# Backtracking tries steps of 2⁻ⁱ for i below 2 to this power.
HALVING_BITS = 6
ARMIJO_SLOPE = 1e-4
MAX_LOG_STEP = 2.0
MIN_TAU = 1e-12
SETTLING_STEPS = 5


def rate_slope(reception: Reception, tau: Tensor) -> Tensor:
    """The derivative of the sum rate in τ."""
    tau = tau[..., None]
    interference = 1 + tau * reception.leakage
    return (reception.signal / (interference + tau * reception.signal) / interference).sum(-1) / LN2


def rate_change(reception: Reception, tau: Tensor, new_tau: Tensor) -> Tensor:
    """The sum rate at `new_tau` minus that at `tau`, without cancellation for small steps."""
    signal, leakage = reception
    tau, new_tau = tau[..., None], new_tau[..., None]
    ratio = signal / (1 + tau * (signal + leakage)) * (new_tau - tau) / (1 + new_tau * leakage)
    return torch.log1p(ratio).sum(-1) / LN2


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
    circuit: Tensor,
    amplifier: Tensor,
    floor: Tensor,
    *,
    step_size: Tensor | float = 1.0,
    base_rate: Tensor | float = 0.0,
) -> Tensor:
    """One Newton step in log τ towards the best EE whose rate reaches `floor`, within (0, 1].

    EE is (base_rate + rate)/(circuit + amplifier·τ). `step_size` scales only the step for EE.
    """
    signal, leakage = (part * tau[..., None] for part in reception)
    interference = 1 + leakage
    total = interference + signal
    rate = torch.log1p(signal / interference).sum(-1) / LN2
    slopes = signal / total / interference / LN2
    slope = slopes.sum(-1)  # τ·R′
    bend = (slopes * (leakage / interference + (signal + leakage) / total)).sum(-1)  # −τ²·R″
    amplifier_share = amplifier * tau / (circuit + amplifier * tau)
    excess = slope - amplifier_share * (base_rate + rate)
    # Dividing by the larger term is a clamp that cannot overflow.
    for_efficiency = step_size * excess / or_one(torch.maximum(bend, excess.abs() / MAX_LOG_STEP))
    # The rate is close to a power law in τ, so the floor is approached on log-log axes.
    shortfall = rate * (or_one(floor).log() - or_one(rate).log())
    for_floor = shortfall / or_one(torch.maximum(slope, shortfall.abs() / MAX_LOG_STEP))
    step = torch.where(floor > 0, torch.maximum(for_efficiency, for_floor), for_efficiency)
    return (tau * step.exp()).clamp(MIN_TAU, 1)


def water_fill(reception: Reception, price: Tensor) -> Tensor:
    """For each link alone, the power p that maximises ln(1 + signal·p/(1 + leakage·p)) − price·p."""
    signal, leakage = reception
    surplus = (signal / or_one(price) - 1).clamp_min(0)
    linear = or_one(signal + 2 * leakage)
    # The positive root of a quadratic, scaled so that no square overflows.
    return (
        2
        * surplus
        / linear
        / (1 + (1 + 4 * surplus * (signal + leakage) / linear * (leakage / linear)).sqrt())
    )


def settle_power(
    reception: Reception, tau: Tensor, circuit: Tensor, amplifier: Tensor, floor: Tensor
) -> Tensor:
    """The τ of the best EE that meets `floor`, from a `tau` that is not far off."""
    for _ in range(SETTLING_STEPS):
        tau = efficient_power_step(reception, tau, circuit, amplifier, floor * (1 + FLOOR_MARGIN))
    return tau
