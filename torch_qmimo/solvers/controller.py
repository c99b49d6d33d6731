"""What the unrolled solver learns: each layer's step sizes and ρ, as a small function of the state.

Saved weights mean what this file makes of them. A change to the features or the ranges needs a new
checkpoint version.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_qmimo.model.link import Link, user_rates
from torch_qmimo.model.tensors import or_one
from torch_qmimo.solvers.direction import Direction
from torch_qmimo.solvers.power_step import rate_slope

FEATURES = 12
HIDDEN = 16
OUTPUT_SCALE = 0.25


class Knobs(NamedTuple):
    """One layer's settings: tensors `[B]`, or floats in the fused path."""

    rho: Any
    mu: Any  # the price of a watt in the direction step
    damping: Any  # the direction step's inverse step size
    tau_gain: Any  # the direction is designed for this multiple of τ
    antenna_boost: Any  # carries on the step's shift of power among antennas
    user_boost: Any  # and among users
    threshold: Any  # the gate: the share of the strongest antenna's power that keeps one on
    tau_step: Any  # the step size in log τ


class Weights(NamedTuple):
    """Tensors, or NumPy arrays in the fused path."""

    input_weight: Any
    hidden_bias: Any
    shared_weight: Any
    layer_weight: Any
    output_bias: Any


def squash(x: Tensor) -> Tensor:
    """Onto (−1, 1). Cheaper than tanh in the fused path."""
    return x / (1 + x * x).sqrt()


class Controller(nn.Module):
    """The weights of a network with one hidden layer. Its size depends on neither N nor K.

    All output weights start at zero, so an untrained layer follows the centre of each range.
    """

    def __init__(self, num_layers: int) -> None:
        super().__init__()
        knobs = len(Knobs._fields)
        generator = torch.Generator(device="cpu").manual_seed(0)
        self.input_weight = nn.Parameter(0.3 * torch.randn(FEATURES, HIDDEN, generator=generator))
        self.hidden_bias = nn.Parameter(torch.zeros(num_layers, HIDDEN))
        self.shared_weight = nn.Parameter(torch.zeros(HIDDEN, knobs))
        self.layer_weight = nn.Parameter(torch.zeros(num_layers, HIDDEN, knobs))
        self.output_bias = nn.Parameter(torch.zeros(num_layers, knobs))

    def weights(self) -> Weights:
        return Weights(
            self.input_weight, self.hidden_bias, self.shared_weight, self.layer_weight, self.output_bias
        )


def choose_knobs(
    weights: Weights,
    layer: int,
    link: Link,
    direction: Direction,
    tau: Tensor,
    circuit: Tensor,
    floor: Tensor,
) -> Knobs:
    users, antennas = link.gain.shape[-2:]
    rates = user_rates(direction.reception, tau)
    rate = rates.sum(-1)
    power = circuit + link.amplifier_power * tau
    efficiency = rate / power
    slope = rate_slope(direction.reception, tau)
    marginal_efficiency = slope / link.amplifier_power
    typical_rate = (rates * rates).sum(-1) / or_one(rate)
    typical_row = or_one((direction.rows * direction.rows).sum(-1))
    # 1 where the floor takes all that this direction gives at full power; at most 2.
    tightness = floor / or_one(torch.maximum(user_rates(direction.reception).sum(-1), floor / 2))
    pressure = squash(15 * (tightness - 0.95))
    features = [
        3 * link.amplifier_power * tau / power - 1,
        3 * link.fixed_power / power - 1,
        2 * torch.log1p(typical_rate) - 2,
        or_one(rate / or_one(typical_rate)).log() - 1,
        -typical_row.log() - 2,
        6 * marginal_efficiency / or_one(marginal_efficiency + efficiency) - 3,
        4 * slope * tau / or_one(rate) - 2,
        2 * tightness - 1,
        pressure,
        squash(50 * (tightness - 1)),
        torch.full_like(rate, math.log(antennas) - 3.5),
        torch.full_like(rate, math.log(users) - 2),
    ]
    hidden = squash(
        torch.stack(features, -1) @ weights.input_weight.to(rate) + weights.hidden_bias[layer].to(rate)
    )
    output_weight = OUTPUT_SCALE * (weights.shared_weight.to(rate) + weights.layer_weight[layer].to(rate))
    x = squash((hidden @ output_weight + weights.output_bias[layer].to(rate)) / 2).unbind(-1)
    # Where a floor holds τ up, rate is worth more than EE says, and at the budget's end more still.
    mu = torch.minimum(efficiency, marginal_efficiency) * (1 - pressure) / 2
    return Knobs(
        rho=typical_row * torch.exp(-1 - 2 * layer / len(weights.output_bias) + 5 * x[0]),
        mu=mu * torch.exp(1 + 3 * x[1]),
        damping=torch.exp(-1.5 + 3 * x[2]),
        tau_gain=torch.exp(6 * x[3]),
        antenna_boost=2 * x[4],
        user_boost=3 * x[5],
        threshold=torch.exp(-4 + 3.8 * x[6]),
        tau_step=1 + x[7],
    )
