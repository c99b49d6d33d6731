"""The unrolled solver's layers, as functions of a flat batch."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_qmimo.model.link import Link
from torch_qmimo.model.tensors import abs2, band_mean, or_one, row_power, unit_norm
from torch_qmimo.model.watts import PowerCurve, circuit_power, power_curve, smooth_count
from torch_qmimo.solvers.steps.direction import Direction, antenna_penalty, direction_step, transmit
from torch_qmimo.solvers.steps.power import MIN_TAU, efficient_power_step
from torch_qmimo.solvers.steps.woodbury import equal_share_beams
from torch_qmimo.solvers.unrolled.controller import Knobs, Weights, choose_knobs

# The amplifiers start by drawing this share of what the circuits draw.
START_SHARE = 0.3
# A share of a unit-norm direction's power that is as good as none.
NEGLIGIBLE = 1e-12


class State(NamedTuple):
    direction: Direction
    tau: Tensor
    power: PowerCurve  # from the smooth count before the gate, the true one after it
    margin: Tensor  # [B, N]: log of each antenna's power over the gate's threshold; on where positive


def gate_layer(num_layers: int) -> int:
    """The layer that switches antennas off. Up to two more then refit the precoder to those left."""
    return num_layers - 1 - min(2, num_layers // 3)


def start(link: Link, floor: Tensor) -> State:
    """Regularised zero forcing at a moderate power."""
    margin = torch.ones_like(link.dac_gain)
    tau = (START_SHARE * circuit_power(link, margin) / link.amplifier_power).clamp(MIN_TAU, 1)
    direction = transmit(link, unit_norm(equal_share_beams(link, tau)))
    power = power_curve(link, margin, direction.radiated)
    return State(direction, efficient_power_step(direction.reception, tau, power, floor), power, margin)


def extrapolate(old: Direction, v: Tensor, knobs: Knobs) -> Tensor:
    """Continues the step's shift of power among antennas and among users."""

    def boost(strength: Tensor, after: Tensor, before: Tensor) -> Tensor:
        return torch.exp(strength[:, None] * (after - before) / (after + before + NEGLIGIBLE))

    powers = abs2(v)
    antenna_scale = boost(knobs.antenna_boost, band_mean(powers.sum(-1)), old.radiated)
    user_scale = boost(knobs.user_boost, band_mean(powers.sum(-2)), band_mean(abs2(old.v).sum(-2)))
    return v * (antenna_scale[..., None] * user_scale[:, None])[:, None]


def advance(weights: Weights, layer: int, link: Link, floor: Tensor, state: State) -> State:
    """One Q-GPI-EEM iteration: μ, one direction step, one step in τ."""
    old, tau, power, margin = state
    num_layers = len(weights.output_bias)
    gate = gate_layer(num_layers)
    knobs = choose_knobs(weights, layer, link, old, tau, power, floor)
    if layer <= gate:
        penalty = antenna_penalty(link, old.radiated, knobs.mu, knobs.rho)
    else:
        penalty = torch.zeros_like(margin).masked_fill(margin <= 0, torch.inf)
    v = direction_step(link, old, tau * knobs.tau_gain, penalty, knobs.damping)
    if layer < num_layers - 1:
        v = extrapolate(old, v, knobs)
    if layer == gate:
        rows = band_mean(row_power(v))
        margin = ((rows / or_one(rows.amax(-1, keepdim=True)) + NEGLIGIBLE) / knobs.threshold[:, None]).log()
        v = v.masked_fill(margin[:, None, :, None] <= 0, 0)
    new = transmit(link, unit_norm(v))
    power = power_curve(
        link, smooth_count(link, new.radiated, knobs.rho) if layer < gate else margin > 0, new.radiated
    )
    return State(
        new, efficient_power_step(new.reception, tau, power, floor, step_size=knobs.tau_step), power, margin
    )


def run_layers(weights: Weights, link: Link, floor: Tensor, recompute: bool) -> State:
    """With `recompute`, each layer keeps only its input and runs again in the backward pass."""
    state = start(link, floor)
    for layer in range(len(weights.output_bias)):
        arguments = (weights, layer, link, floor, state)
        state = checkpoint(advance, *arguments, use_reentrant=False) if recompute else advance(*arguments)
    return state
