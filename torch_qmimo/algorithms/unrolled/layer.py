"""One layer, which is one iteration of Q-GPI-EEM. A controller chooses its step parameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.steps.direction import antenna_penalty, kkt_terms, steady_direction_step
from torch_qmimo.algorithms.steps.power import efficient_power_step
from torch_qmimo.algorithms.steps.products import Terms, send
from torch_qmimo.algorithms.unrolled.features import NEGLIGIBLE
from torch_qmimo.algorithms.unrolled.groups import gate_ratio
from torch_qmimo.algorithms.unrolled.layer_state import LayerState, Stage, with_direction
from torch_qmimo.algorithms.unrolled.multipliers import (
    in_shannon_terms,
    raise_power_costs,
    update_cap_multipliers,
    update_floor_multipliers,
)
from torch_qmimo.algorithms.unrolled.parameters import StepParameters
from torch_qmimo.algorithms.unrolled.rebalancing import needs_probe, rebalanced
from torch_qmimo.algorithms.unrolled.state import State
from torch_qmimo.model.goal import Goal
from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import user_rates
from torch_qmimo.model.tensors import or_one

SURE_MARGIN = 0.1


class Steps:
    """The three steps of a layer. Each takes a state and the layer's step parameters, and returns a state."""

    def direction_step(self, state: LayerState, parameters: StepParameters) -> LayerState:
        """One step of the paper's Algorithm 1, v ← B_KKT⁻¹·A_KKT·v, then rebalancing, then v ← v/‖v‖."""
        link, old = state._link, state._state
        kkt, antenna_cost = kkt_matrices(link, state._goal, old, parameters, state._stage)
        v, probe = steady_direction_step(link, old.direction, kkt, needs_probe(state))
        sent, new = rebalanced(state, parameters, v, probe, antenna_cost)
        rho = None if state._stage is Stage.REFIT else parameters.rho
        return state._with(with_direction(link, new._replace(rho=rho), sent))

    def select_antennas(self, state: LayerState, parameters: StepParameters) -> LayerState:
        """The gate: switches off those with less than `parameters.threshold` of the strongest one's power."""
        link, old = state._link, state._state
        assert old.penalty_scale is not None
        share = old.direction.radiated / or_one(old.direction.radiated.amax(-1, keepdim=True))
        margin = gate_ratio(
            link, (share + NEGLIGIBLE) * old.penalty_scale, parameters.threshold[:, None]
        ).log()
        # Whatever the weights, the likeliest antenna stays on.
        margin = margin + (SURE_MARGIN - margin.amax(-1, keepdim=True)).clamp_min(0)
        sent = send(link.channel, state.v, (margin > 0).to(margin.dtype), None)
        return state._with(with_direction(link, old._replace(margin=margin, rho=None), sent))

    def power_step(self, state: LayerState, parameters: StepParameters) -> LayerState:
        """A Newton step in log τ, times `parameters.tau_step`, and at least as far as a sum floor needs."""
        return state._with(newton_power_step(state._link, state._goal, state._state, parameters))


def layer(
    steps: Steps, choose_parameters: Callable[[LayerState], StepParameters], state: LayerState
) -> tuple[LayerState, StepParameters]:
    """The body of the paper's Algorithm 2, with one step of each inner loop."""
    link, goal, inner = state._link, state._goal, state._state
    shannon_goal, inner = (goal, inner) if link.code is None else in_shannon_terms(link, goal, inner)
    # The memories are copied, so that a layer which checkpointing runs again finds what it found before.
    memories: dict[str, Any] = {"memory": {**state.memory}, "_networks": {**state._networks}}
    state = replace(state, _goal=shannon_goal, _state=inner, **memories)

    # Dinkelbach's μ, the width ρ of the smooth antenna count, and the step sizes.
    parameters = choose_parameters(state)
    if link.code is not None:
        state = state._with(update_cap_multipliers(state._state, parameters))
    if goal.min_user_rate is not None:
        state = state._with(update_floor_multipliers(shannon_goal, state._state, parameters))

    state = _taken(steps.direction_step, state, parameters)
    if state._stage is Stage.GATE:
        state = _taken(steps.select_antennas, state, parameters)
    state = _taken(steps.power_step, state, parameters)
    return replace(state, _goal=goal), parameters


def _taken(step: Callable[..., Any], state: LayerState, parameters: StepParameters) -> LayerState:
    if not isinstance(new := step(state, parameters), LayerState):
        raise TypeError(f"a step must return a state, such as state.replace(v=...); got {type(new).__name__}")
    return new


@replaceable
def kkt_matrices(
    link: Link, goal: Goal, state: State, parameters: StepParameters, stage: Stage
) -> tuple[Terms, Tensor]:
    """A_KKT and B_KKT, and what a unit of power on each antenna costs in them, the penalty aside."""
    if stage is Stage.REFIT:
        penalty = torch.zeros_like(state.margin).masked_fill(state.margin <= 0, torch.inf)
    else:
        radiated = state.direction.radiated
        penalty = antenna_penalty(link, radiated, parameters.mu, parameters.rho, state.penalty_scale)
    weights, scale = state.user_weights(goal), state.weight_scale
    if weights is not None:
        scale = weights[:, None] if scale is None else weights[:, None] * scale
    tau, costs = state.tau * parameters.tau_scale, state.power_costs
    if costs is not None:
        costs = costs / or_one((costs * state.direction.radiated).sum(-1, keepdim=True))
    damping = parameters.step_size.reciprocal()
    kkt, cost = kkt_terms(link, state.direction.reception, tau, penalty, damping, scale, costs)
    return kkt, cost * parameters.tau_scale[:, None, None]


@replaceable
def newton_power_step(link: Link, goal: Goal, state: State, parameters: StepParameters) -> State:
    direction, power, base_value = state.direction, state.power, None
    if state.multipliers is not None:
        # The floors' terms of the Lagrangian have a slope, but no value where the floors are just met.
        base_value = -(torch.expm1(state.multipliers) * user_rates(direction.reception, state.tau)).sum(-1)
    tau = efficient_power_step(
        direction.reception,
        state.tau,
        power._replace(ceiling=None),
        goal.min_sum_rate,
        step_size=parameters.tau_step,
        weights=state.user_weights(goal),
        base_value=base_value,
        price=goal.watt_price,
    )
    if state.power_costs is not None and power.ceiling is not None:
        wanted = direction.radiated * tau[:, None]
        costs = raise_power_costs(link, state.power_costs, wanted, parameters.limit_step)
        tau, state = tau.clamp_max(power.ceiling), state._replace(power_costs=costs)
    return state._replace(tau=tau)
