"""The unrolled solver's start, layer and finish, as functions of a flat batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.model.link import Link, bits_per_joule, circuit_power, row_power, smooth_count, user_rates
from torch_qmimo.model.tensors import abs2, or_one, unit_columns, unit_norm
from torch_qmimo.solvers.base import Problem, Solution, widened
from torch_qmimo.solvers.batching import choose
from torch_qmimo.solvers.controller import Controller
from torch_qmimo.solvers.direction import Direction, antenna_penalty, direction_step, observe
from torch_qmimo.solvers.power_step import MIN_TAU, efficient_power_step, rate_slope, settle_power
from torch_qmimo.solvers.single_link import best_single_link
from torch_qmimo.solvers.uplink import MIN_LOAD, rates_of_antennas
from torch_qmimo.solvers.woodbury import mmse_beams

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
    """Q-RZF with equal columns, at a moderate power."""
    margin = torch.ones_like(link.dac_gain)
    circuit = circuit_power(link, margin)
    tau = (START_SHARE * circuit / link.amplifier_power).clamp(MIN_TAU, 1)
    loads = tau[:, None].expand_as(link.adc_distortion) / link.gain.shape[-2]
    direction = observe(link, unit_norm(unit_columns(mmse_beams(link, loads))))
    tau = efficient_power_step(direction.reception, tau, circuit, link.amplifier_power, floor)
    return State(direction, tau, circuit, margin)


def advance(controller: Controller, layer: int, link: Link, floor: Tensor, state: State) -> State:
    """One Q-GPI-EEM iteration: μ, one direction step, one step in τ."""
    old, tau, circuit, margin = state
    num_layers = len(controller.output_bias)
    gate = gate_layer(num_layers)
    knobs = controller(layer, link, old, tau, circuit, floor)
    if layer <= gate:
        penalty = antenna_penalty(link, old.rows, knobs.mu, knobs.rho)
    else:
        penalty = torch.zeros_like(margin).masked_fill(margin <= 0, torch.inf)
    v = direction_step(link, old, tau * knobs.tau_gain, penalty, knobs.damping)

    def boost(strength: Tensor, after: Tensor, before: Tensor) -> Tensor:
        return torch.exp(strength[:, None] * (after - before) / (after + before + NEGLIGIBLE))

    powers = abs2(v)
    antenna_scale = boost(knobs.antenna_boost, powers.sum(-1), old.rows)
    user_scale = boost(knobs.user_boost, powers.sum(-2), abs2(old.v).sum(-2))
    if layer < num_layers - 1:
        v = v * (antenna_scale[..., None] * user_scale[:, None])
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


class Finish(NamedTuple):
    u: Tensor
    score: Tensor  # the EE where the floor is met; elsewhere the share of it that is, minus 1
    efficiency: Tensor


def finish(link: Link, floor: Tensor, direction: Direction, tau: Tensor) -> Finish:
    """Gives a direction its best power."""
    circuit = circuit_power(link, direction.rows > 0)
    tau = settle_power(direction.reception, tau, circuit, link.amplifier_power, floor)
    rates = user_rates(direction.reception, tau)
    efficiency = bits_per_joule(rates, circuit + link.amplifier_power * tau)
    score = torch.where(rates.sum(-1) >= floor, efficiency, rates.sum(-1) / or_one(floor) - 1)
    return Finish(direction.v * tau.sqrt()[:, None, None], score, efficiency)


def faster(first: Direction, second: Direction) -> Direction:
    """Whichever has the higher sum rate at full power."""
    return choose(user_rates(second.reception).sum(-1) > user_rates(first.reception).sum(-1), second, first)


def safeguarded(link: Link, floor: Tensor, result: Finish, fastest: Direction) -> Finish:
    """The best of the last layer's result, the best single link and, if the floor is missed, `fastest`."""
    rescue = finish(link, floor, fastest, torch.ones_like(floor))
    result = choose((result.score < 0) & (rescue.score > result.score), rescue, result)
    pair, tau = best_single_link(link, result.efficiency)
    single = finish(link, floor, observe(link, unit_norm(link.gain.mH * pair)), tau)
    return choose(single.score > result.score, single, result)


def with_gate_gradient(problem: Problem, solution: Solution, state: State) -> Solution:
    """The same values, with a straight-through gradient for the gate.

    Each antenna's soft state is weighed by what flipping it would really do to rates and power.
    Scaling its row of the precoder instead would show the watts but not the rate, since a converged
    precoder is stationary, and training would switch everything off.
    """
    link, floor = problem.link, problem.floors.sum_rate
    with torch.no_grad():
        signal, leakage = state.direction.reception
        interference = leakage + 1 / state.tau[:, None]
        loads = signal / interference / (interference + signal)
        loads = (loads / or_one(loads.sum(-1, keepdim=True))).clamp_min(MIN_LOAD) * state.tau[:, None]
        worth = rates_of_antennas(widened(link), state.margin > 0, widened(loads)).to(loads.dtype)
        watts_per_rate = link.amplifier_power / or_one(rate_slope(state.direction.reception, state.tau))
        on_floor = (state.tau < 1) & (solution.sum_rate < 1.01 * floor)
    soft = state.margin.sigmoid()
    flips = soft - soft.detach()
    gained = (worth * flips[..., None]).sum(-2)
    # On a floor with power to spare, extra rate is traded back for watts.
    rates = solution.rates + torch.where(on_floor[:, None], 0, gained)
    saved = torch.where(on_floor, watts_per_rate * gained.sum(-1), 0)
    power = solution.power + (link.antenna_power.detach() * flips).sum(-1) - saved
    return solution._replace(rates=rates, power=power, energy_efficiency=bits_per_joule(rates, power))
