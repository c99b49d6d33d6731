"""What the unrolled solver learns: each layer's step sizes and ρ, as a small function of the state.

Saved weights mean what this file makes of them. A change to the features or the ranges needs a new
checkpoint version.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import rate_curve, user_rates
from torch_qmimo.model.tensors import or_one
from torch_qmimo.model.watts import PowerCurve
from torch_qmimo.solvers.steps.direction import Direction

HIDDEN = 16
INITIAL_WEIGHT_SCALE = 0.3
OUTPUT_SCALE = 0.25
# An output of this size moves its knob 71% of the way to the end of its range.
OUTPUT_SOFTNESS = 2.0
# A floor's tightness is its share of what the direction gives at full power.
MAX_TIGHTNESS = 2.0
PRESSURE_ONSET, PRESSURE_SHARPNESS = 0.95, 15.0
OVERLOAD_SHARPNESS = 50.0
# The centre of ρ's range falls by this much, in its logarithm, from the first layer to the end.
RHO_ANNEALING = 2.0


class Span(NamedTuple):
    """The map x → centre + width·x."""

    centre: float
    width: float


class Features(NamedTuple):
    """What the controller sees of a sample: tensors `[B]`, or floats in the fused path."""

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


# These bring each feature near the range from −2 to 2.
FEATURE_SPANS = Features(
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
)
FEATURES = len(FEATURE_SPANS)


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


# Each knob's range, for outputs from −1 to 1. Those that `choose_knobs` exponentiates are logarithms.
KNOB_SPANS = Knobs(
    rho=Span(-1.0, 5.0),
    mu=Span(1.0, 3.0),
    damping=Span(-1.5, 3.0),
    tau_gain=Span(0.0, 6.0),
    antenna_boost=Span(0.0, 2.0),
    user_boost=Span(0.0, 3.0),
    threshold=Span(-4.0, 3.8),
    tau_step=Span(1.0, 1.0),
)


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
        drawn = torch.randn(FEATURES, HIDDEN, generator=generator, device="cpu")
        self.input_weight = nn.Parameter(INITIAL_WEIGHT_SCALE * drawn.to(torch.get_default_device()))
        self.hidden_bias = nn.Parameter(torch.zeros(num_layers, HIDDEN))
        self.shared_weight = nn.Parameter(torch.zeros(HIDDEN, knobs))
        self.layer_weight = nn.Parameter(torch.zeros(num_layers, HIDDEN, knobs))
        self.output_bias = nn.Parameter(torch.zeros(num_layers, knobs))

    def weights(self) -> Weights:
        return Weights(
            self.input_weight, self.hidden_bias, self.shared_weight, self.layer_weight, self.output_bias
        )


def _spanned(x: Tensor, spans: tuple[Span, ...]) -> Tensor:
    centres, widths = torch.tensor(spans, dtype=x.dtype, device=x.device).unbind(-1)
    return torch.addcmul(centres, widths, x)


def choose_knobs(
    weights: Weights,
    layer: int,
    link: Link,
    direction: Direction,
    tau: Tensor,
    power: PowerCurve,
    floor: Tensor,
) -> Knobs:
    users, antennas = link.gain.shape[-2:]
    rates, slopes, _ = rate_curve(direction.reception, tau)
    rate, slope = rates.sum(-1), slopes.sum(-1)
    amplifier = power.amplifier_watts(tau)
    watts = power.circuit + amplifier
    efficiency, marginal_efficiency = rate / watts, slope / (tau * power.slope(tau))
    typical_rate = (rates * rates).sum(-1) / or_one(rate)
    typical_row = or_one((direction.radiated * direction.radiated).sum(-1))
    highest = user_rates(direction.reception, power.ceiling).sum(-1)
    tightness = floor / or_one(torch.maximum(highest, floor / MAX_TIGHTNESS))
    pressure = squash(PRESSURE_SHARPNESS * (tightness - PRESSURE_ONSET))
    features = Features(
        amplifier_share=amplifier / watts,
        fixed_share=link.fixed_power / watts,
        log_typical_rate=torch.log1p(typical_rate),
        log_users_served=or_one(rate / or_one(typical_rate)).log(),
        log_antennas_used=-typical_row.log(),
        marginal_share=marginal_efficiency / or_one(marginal_efficiency + efficiency),
        rate_elasticity=slope / or_one(rate),
        tightness=tightness,
        pressure=pressure,
        overload=squash(OVERLOAD_SHARPNESS * (tightness - 1)),
        log_antennas=torch.full_like(rate, math.log(antennas)),
        log_users=torch.full_like(rate, math.log(users)),
    )
    inputs = _spanned(torch.stack(features, -1), FEATURE_SPANS)
    hidden = squash(inputs @ weights.input_weight.to(rate) + weights.hidden_bias[layer].to(rate))
    output_weight = OUTPUT_SCALE * (weights.shared_weight.to(rate) + weights.layer_weight[layer].to(rate))
    outputs = squash((hidden @ output_weight + weights.output_bias[layer].to(rate)) / OUTPUT_SOFTNESS)
    x = Knobs(*_spanned(outputs, KNOB_SPANS).unbind(-1))
    # Where a floor holds τ up, rate is worth more than EE says, and at the budget's end more still.
    mu = torch.minimum(efficiency, marginal_efficiency) * (1 - pressure) / 2
    return x._replace(
        rho=typical_row * torch.exp(x.rho - RHO_ANNEALING * layer / len(weights.output_bias)),
        mu=mu * x.mu.exp(),
        damping=x.damping.exp(),
        tau_gain=x.tau_gain.exp(),
        threshold=x.threshold.exp(),
    )
