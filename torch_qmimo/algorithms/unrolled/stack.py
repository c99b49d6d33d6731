"""The layers in a row, and the state that the first one starts from."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_qmimo.algorithms.problem import Problem, subsampled
from torch_qmimo.algorithms.replaceable import repeatable, replaceable
from torch_qmimo.algorithms.steps.direction import arrival, regularised_start
from torch_qmimo.algorithms.steps.power import MIN_TAU, efficient_power_step
from torch_qmimo.algorithms.steps.products import Probe, Sent
from torch_qmimo.algorithms.steps.uplink import dual_powers_of
from torch_qmimo.algorithms.steps.woodbury import equal_dual_powers
from torch_qmimo.algorithms.unrolled.controllers import Scalars
from torch_qmimo.algorithms.unrolled.features import read_probe
from torch_qmimo.algorithms.unrolled.layer import Steps, layer
from torch_qmimo.algorithms.unrolled.layer_state import LayerState, Stage, with_direction
from torch_qmimo.algorithms.unrolled.networks import Weights
from torch_qmimo.algorithms.unrolled.parameters import (
    StepParameters,
    annealing,
    checked_parameters,
    default_parameters,
)
from torch_qmimo.algorithms.unrolled.state import Capping, State
from torch_qmimo.model.goal import Goal
from torch_qmimo.model.link import Link
from torch_qmimo.model.tensors import band_mean
from torch_qmimo.model.trees import needs_gradient
from torch_qmimo.model.watts import circuit_power, power_curve

# The amplifiers start by drawing this share of what the circuits draw.
START_SHARE = 0.3
# Up to the gate, a wider band is represented by this many of its subcarriers.
GATE_SUBCARRIERS = 16
# A user of no weight still needs a load that can be inverted.
MIN_WEIGHT = 1e-4


class Mode(NamedTuple):
    starts: int
    safeguard: bool
    # With the gradient of `gate_gradient.py`, and without the margin, which weights would learn to cancel.
    training: bool
    clipping: bool  # see `clipping.py`
    recompute: bool  # each layer keeps only its input, and runs again in the backward pass


class Stack(NamedTuple):
    """The layers, as a solver hands them to the algorithms."""

    steps: Steps
    controller: Callable[[LayerState], Any]
    num_layers: int
    screening: Tensor | None  # as in `Weights`; None is 1
    weights: Weights | Scalars | None  # all that the layers depend on, or None where a user's code has a part

    def needs_gradient(self, problem: Problem) -> bool:
        return torch.is_grad_enabled() if self.weights is None else needs_gradient((self.weights, problem))

    def choose_parameters(self, state: LayerState) -> StepParameters:
        """Those that the controller leaves out take their defaults."""
        chosen = self.controller(state)
        if self.weights is None:
            chosen = checked_parameters(chosen, state.tau)
        if len(chosen) == len(StepParameters._fields):
            return StepParameters(**chosen)
        rho_scale = annealing(state.index, state.num_layers)
        return default_parameters(state._link, state._goal, state._state, rho_scale)._replace(**chosen)


def run_layers(stack: Stack, problem: Problem, mode: Mode) -> Iterator[tuple[State, StepParameters]]:
    """The state after each layer, and that layer's parameters."""
    link, goal = problem
    if goal.user_weights is not None:
        problem = Problem(link, goal._replace(user_weights=goal.user_weights.clamp_min(MIN_WEIGHT)))
    seen, one_layer = (
        subsampled(problem, GATE_SUBCARRIERS),
        partial(layer, stack.steps, stack.choose_parameters),
    )
    if mode.recompute:
        one_layer = partial(checkpoint, repeatable(one_layer), use_reentrant=False)
    state = LayerState(*seen, start(seen), stack.num_layers, mode.clipping)
    for index in range(stack.num_layers):
        state, parameters = one_layer(replace(state, index=index))
        if state._stage is Stage.GATE and seen is not problem:
            # What a subclass remembered of each subcarrier does not fit the whole band.
            memory = {key: x for key, x in state.memory.items() if not _has_band(x, state.v)}
            state = replace(state, _link=link, _state=spread_over_band(problem, state._state), memory=memory)
        yield state._state, parameters


def _has_band(x: object, v: Tensor) -> bool:
    return isinstance(x, Tensor) and x.ndim > 2 and x.shape[:2] == v.shape[:2]


def start(problem: Problem) -> State:
    """Regularised zero forcing at a moderate power."""
    link, goal = problem
    margin = torch.ones_like(link.dac_gain)
    tau = (START_SHARE * circuit_power(link, margin) / link.amplifier_power).clamp(MIN_TAU, 1)
    state = first_state(link, goal, *regularised_start(link, equal_dual_powers(link, tau)), tau, margin)
    # With factors of 1, the first layer has the same form as the others.
    state = state._replace(penalty_scale=margin, weight_scale=torch.ones_like(state.direction.columns))
    zeros = torch.zeros_like(link.adc_distortion)
    return state._replace(
        multipliers=None if goal.min_user_rate is None else zeros,
        capping=None if link.code is None else Capping(zeros),
        power_costs=margin if link.limits.any_local else None,
    )


@replaceable
def first_state(link: Link, goal: Goal, sent: Sent, probe: Probe, tau: Tensor, margin: Tensor) -> State:
    direction = arrival(link, sent)
    power, crowding = (
        power_curve(link, margin > 0, direction.radiated),
        read_probe(probe, direction, tau, None).crowding,
    )
    tau = efficient_power_step(
        direction.reception, tau, power, goal.min_sum_rate, weights=goal.user_weights, price=goal.watt_price
    )
    return State(direction, tau, power, margin, crowding)


def spread_over_band(problem: Problem, state: State) -> State:
    """The state of a whole band, from that of some of its subcarriers."""
    link, old, on = problem.link, state.direction, state.margin > 0
    dual_powers = band_mean(
        dual_powers_of(old.reception, state.tau, state.user_weights(problem.goal)), keepdim=True
    )
    powers = band_mean(old.columns, keepdim=True)
    sent, _ = regularised_start(link, dual_powers.expand(link.channel.shape[:-1]), on, powers)
    return with_direction(link, state._replace(weight_scale=None), sent)
