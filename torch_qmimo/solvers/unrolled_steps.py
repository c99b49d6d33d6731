"""The unrolled solver's layers, as functions of a flat batch."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_qmimo.model.link import Link, circuit_power, row_power, smooth_count
from torch_qmimo.model.tensors import abs2, or_one, unit_norm
from torch_qmimo.solvers.controller import Knobs, Weights, choose_knobs
from torch_qmimo.solvers.direction import Direction, antenna_penalty, direction_step, observe
from torch_qmimo.solvers.power_step import MIN_TAU, efficient_power_step
from torch_qmimo.solvers.woodbury import equal_share_beams

# The amplifiers start by drawing this share of what the circuits draw.
START_SHARE = 0.3
# A share of a unit-norm direction's power that is as good as none.
NEGLIGIBLE = 1e-12


class State(NamedTuple):
    direction: Direction
    tau: Tensor
    circuit: Tensor  # watts: from the smooth count before the gate, the true one after it
    margin: Tensor  # [B, N]: log of each antenna's power over the gate's threshold; on where positive


def gate_layer(num_layers: int) -> int:
    """The layer that switches antennas off. Up to two more then refit the precoder to those left."""
    return num_layers - 1 - min(2, num_layers // 3)


def start(link: Link, floor: Tensor) -> State:
    """Regularised zero forcing at a moderate power."""
    margin = torch.ones_like(link.dac_gain)
    circuit = circuit_power(link, margin)
    tau = (START_SHARE * circuit / link.amplifier_power).clamp(MIN_TAU, 1)
    direction = observe(link, unit_norm(equal_share_beams(link, tau)))
    tau = efficient_power_step(direction.reception, tau, circuit, link.amplifier_power, floor)
    return State(direction, tau, circuit, margin)


def carry_on(old: Direction, v: Tensor, knobs: Knobs) -> Tensor:
    """Continues the step's shift of power among antennas and among users."""

    def boost(strength: Tensor, after: Tensor, before: Tensor) -> Tensor:
        return torch.exp(strength[:, None] * (after - before) / (after + before + NEGLIGIBLE))

    powers = abs2(v)
    antenna_scale = boost(knobs.antenna_boost, powers.sum(-1), old.rows)
    user_scale = boost(knobs.user_boost, powers.sum(-2), abs2(old.v).sum(-2))
    return v * (antenna_scale[..., None] * user_scale[:, None])


def advance(weights: Weights, layer: int, link: Link, floor: Tensor, state: State) -> State:
    """One Q-GPI-EEM iteration: μ, one direction step, one step in τ."""
    old, tau, circuit, margin = state
    num_layers = len(weights.output_bias)
    gate = gate_layer(num_layers)
    knobs = choose_knobs(weights, layer, link, old, tau, circuit, floor)
    if layer <= gate:
        penalty = antenna_penalty(link, old.rows, knobs.mu, knobs.rho)
    else:
        penalty = torch.zeros_like(margin).masked_fill(margin <= 0, torch.inf)
    v = direction_step(link, old, tau * knobs.tau_gain, penalty, knobs.damping)
    if layer < num_layers - 1:
        v = carry_on(old, v, knobs)
    if layer == gate:
        rows = row_power(v)
        margin = ((rows / or_one(rows.amax(-1, keepdim=True)) + NEGLIGIBLE) / knobs.threshold[:, None]).log()
        v = v.masked_fill(margin[..., None] <= 0, 0)
    new = observe(link, unit_norm(v))
    circuit = circuit_power(link, smooth_count(link, new.rows, knobs.rho) if layer < gate else margin > 0)
    tau = efficient_power_step(
        new.reception, tau, circuit, link.amplifier_power, floor, step_size=knobs.tau_step
    )
    return State(new, tau, circuit, margin)


def run_layers(weights: Weights, link: Link, floor: Tensor, recompute: bool) -> State:
    """With `recompute`, each layer keeps only its input and runs again in the backward pass."""
    state = start(link, floor)
    for layer in range(len(weights.output_bias)):
        arguments = (weights, layer, link, floor, state)
        state = checkpoint(advance, *arguments, use_reentrant=False) if recompute else advance(*arguments)
    return state
