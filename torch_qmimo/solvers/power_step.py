"""Choosing τ, the share of the power budget, for a fixed direction."""

import torch
from torch import Tensor

from torch_qmimo.model.link import LN2, Reception

# Backtracking tries steps of 2⁻ⁱ for i below 2 to this power.
HALVING_BITS = 6
ARMIJO_SLOPE = 1e-4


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
