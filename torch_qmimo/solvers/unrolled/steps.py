"""The unrolled solver's layers, as functions of a flat batch."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_qmimo.model.goal import Goal
from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import Reception, user_rates
from torch_qmimo.model.tensors import band_mean, or_one
from torch_qmimo.model.watts import PowerCurve, circuit_power, power_curve, smooth_count
from torch_qmimo.solvers.backend import fused_where_possible
from torch_qmimo.solvers.problem import Problem, thinned
from torch_qmimo.solvers.steps.direction import (
    Direction,
    antenna_penalty,
    arrival,
    direction_step,
    kkt_terms,
    regularised_start,
    send,
)
from torch_qmimo.solvers.steps.power import MIN_TAU, efficient_power_step
from torch_qmimo.solvers.steps.products import Probe, Sent, Terms
from torch_qmimo.solvers.steps.uplink import dual_loads
from torch_qmimo.solvers.steps.woodbury import equal_loads
from torch_qmimo.solvers.unrolled.controller import (
    LayerWeights,
    LocalMaps,
    SampleMaps,
    adjust,
    choose_knobs,
)
from torch_qmimo.solvers.unrolled.features import (
    NEGLIGIBLE,
    Insight,
    antenna_features,
    growth,
    read_probe,
    sample_features,
    user_features,
)
from torch_qmimo.solvers.unrolled.multipliers import chase_floors, emphasis_of
from torch_qmimo.solvers.unrolled.steadying import Steadied

# The amplifiers start by drawing this share of what the circuits draw.
START_SHARE = 0.3
# Up to the gate, a wider band is represented by this many of its subcarriers.
GATE_SUBCARRIERS = 16
# A user of no weight still needs a load that can be inverted.
MIN_WEIGHT = 1e-4
SURE_MARGIN = 0.1


class Mode(NamedTuple):
    safeguard: bool
    refer: bool  # whether the safeguard may hand a sample to the search
    gate_gradient: bool
    steady: bool  # see `steadying.py`
    recompute: bool  # each layer keeps only its input, and runs again in the backward pass


class State(NamedTuple):
    direction: Direction
    tau: Tensor
    power: PowerCurve  # from the smooth count before the gate, the true one after it
    margin: Tensor  # [B, N]: log of each antenna's power over the gate's threshold; on where positive
    insight: Insight
    multipliers: Tensor | None  # [B, K]: a floor adds exp(multiplier) − 1 to its user's weight
    antenna_gain: Tensor | None  # [B, N]: on each antenna's penalty in the next step
    user_gain: Tensor | None  # [B, S, K]: on each user's weight in the next step


def gate_layer(num_layers: int) -> int:
    """The layer that switches antennas off. Up to two more then refit the precoder to those left."""
    return num_layers - 1 - min(2, num_layers // 3)


class _Unsettled(NamedTuple):
    """A layer but for its step in τ. That is traced with the next layer's plan, to read the link once."""

    sent: Sent
    tau: Tensor
    tau_step: Tensor
    rho: Tensor | None  # None from the gate on
    margin: Tensor  # and the rest as in `State`
    insight: Insight
    multipliers: Tensor | None
    antenna_gain: Tensor | None
    user_gain: Tensor | None


def start(problem: Problem) -> State:
    """Regularised zero forcing at a moderate power."""
    link, goal = problem
    margin = torch.ones_like(link.dac_gain)
    tau = (START_SHARE * circuit_power(link, margin) / link.amplifier_power).clamp(MIN_TAU, 1)
    sent, probe = regularised_start(link, equal_loads(link, tau))
    multipliers = None if goal.user_rate is None else torch.zeros_like(goal.user_rate)
    begun = fused_where_possible(link, _begin, None, goal, sent, probe, tau, margin)
    return State(*begun, multipliers, margin, torch.ones_like(sent.columns))


def _arrive(
    _: None, link: Link, sent: Sent, margin: Tensor, rho: Tensor | None = None
) -> tuple[Direction, PowerCurve]:
    """With `rho`, antennas are counted smoothly."""
    direction = arrival(link, sent)
    count = margin > 0 if rho is None else smooth_count(link, direction.radiated, rho)
    return direction, power_curve(link, count, direction.radiated)


def _begin(
    _: None, link: Link, goal: Goal, sent: Sent, probe: Probe, tau: Tensor, margin: Tensor
) -> tuple[Direction, Tensor, PowerCurve, Tensor, Insight]:
    direction, power = _arrive(None, link, sent, margin)
    insight = read_probe(probe, direction, tau, None).insight
    return direction, _next_tau(goal, direction.reception, tau, power, None, None), power, margin, insight


class _Plan(NamedTuple):
    """What a layer decides before its direction step, for use after it."""

    rho: Tensor
    threshold: Tensor
    tau_step: Tensor
    antenna_boost: Tensor
    user_boost: Tensor
    floor_boost: Tensor
    antenna_bias: Tensor
    user_bias: Tensor
    mu: Tensor  # the natural price of a watt
    multipliers: Tensor | None
    deficit: Tensor | None


class _Reaction(NamedTuple):
    """What it makes of the step's result."""

    antenna_scale: Tensor | None = None
    user_scale: Tensor | None = None
    antenna_gain: Tensor | None = None
    user_gain: Tensor | None = None
    insight: Insight | None = None


def advance(
    weights: LayerWeights,
    layer: int,
    num_layers: int,
    steady: bool,
    problem: Problem,
    before: State | _Unsettled,
) -> _Unsettled:
    """One Q-GPI-EEM iteration: μ, one direction step, one step in τ."""
    link, goal = problem
    gate, last = gate_layer(num_layers), layer == num_layers - 1
    old, tau, plan, terms, cost = fused_where_possible(
        link, _plan, weights.sample, goal, before, layer <= gate
    )
    v, probe = direction_step(link, old, terms, layer <= gate or not last)
    reaction = _Reaction()
    if probe is not None:
        maps = (weights.antenna if layer <= gate else None, None if last else weights.user)
        reaction = fused_where_possible(link, _react, maps, goal, old, tau, plan, cost, probe)
    scaled = (v, reaction.antenna_scale, reaction.user_scale)
    sent, margin = send(link, *(Steadied.apply(*scaled) if steady and not last else scaled)), before.margin
    if layer == gate:
        assert reaction.antenna_gain is not None
        margin = _gate_margin(band_mean(sent.rows), plan.threshold, reaction.antenna_gain)
        sent = send(link, sent.v, (margin > 0).to(margin.dtype))
    rho, insight = plan.rho if layer < gate else None, reaction.insight or before.insight
    gains = (reaction.antenna_gain, reaction.user_gain)
    return _Unsettled(sent, tau, plan.tau_step, rho, margin, insight, plan.multipliers, *gains)


def _settled(_: None, link: Link, goal: Goal, layer: _Unsettled) -> State:
    direction, power = _arrive(None, link, layer.sent, layer.margin, layer.rho)
    tau = _next_tau(goal, direction.reception, layer.tau, power, layer.multipliers, layer.tau_step)
    carried = (layer.margin, layer.insight, layer.multipliers, layer.antenna_gain, layer.user_gain)
    return State(direction, tau, power, *carried)


def _plan(
    weights: SampleMaps, link: Link, goal: Goal, before: State | _Unsettled, selecting: bool
) -> tuple[Direction, Tensor, _Plan, Terms, Tensor]:
    """All up to the direction step. The last result is the cost of a unit of power on each antenna."""
    state = before if isinstance(before, State) else _settled(None, link, goal, before)
    old, tau, power, margin, insight, multipliers, antenna_gain, user_gain = state
    features, scales = sample_features(
        link, old, tau, power, goal.sum_rate, insight, goal.weights, emphasis_of(goal, multipliers)
    )
    knobs, antenna_bias, user_bias = choose_knobs(weights, features)
    rho, deficit = knobs.rho * scales.rho, None
    if multipliers is not None:
        multipliers, deficit = chase_floors(goal, old, tau, multipliers, knobs)
    if (emphasis := emphasis_of(goal, multipliers)) is not None:
        user_gain = emphasis[:, None] if user_gain is None else emphasis[:, None] * user_gain
    if selecting:
        penalty = antenna_penalty(link, old.radiated, knobs.mu * scales.mu, rho, antenna_gain)
    else:
        penalty = torch.zeros_like(margin).masked_fill(margin <= 0, torch.inf)
    boosts = (knobs.antenna_boost, knobs.user_boost, knobs.floor_boost)
    plan = _Plan(
        rho,
        knobs.threshold,
        knobs.tau_step,
        *boosts,
        antenna_bias,
        user_bias,
        scales.mu,
        multipliers,
        deficit,
    )
    terms, cost = kkt_terms(link, old.reception, tau * knobs.tau_gain, penalty, knobs.damping, user_gain)
    return old, tau, plan, terms, cost * knobs.tau_gain[:, None, None]


def _react(
    maps: tuple[LocalMaps | None, LocalMaps | None],
    link: Link,
    goal: Goal,
    old: Direction,
    tau: Tensor,
    plan: _Plan,
    cost: Tensor,
    probe: Probe,
) -> _Reaction:
    """Carries further the step's shift of power among antennas and among users."""
    (antenna_maps, user_maps), emphasis = maps, emphasis_of(goal, plan.multipliers)
    shift, antenna_gain = read_probe(probe, old, tau, emphasis), None
    antenna_lift = plan.antenna_boost[:, None] * growth(shift.rows, old.radiated)
    if antenna_maps is not None:
        lift, offset = adjust(
            antenna_maps, plan.antenna_bias, antenna_features(link, shift, old, cost, tau, plan.mu)
        )
        antenna_lift, antenna_gain = antenna_lift + lift, offset.exp()
    if user_maps is None:
        return _Reaction(antenna_gain=antenna_gain, insight=shift.insight)
    users = user_features(shift, old, tau, emphasis, plan.deficit, plan.multipliers)
    lift, offset = adjust(user_maps, plan.user_bias, users)
    lift = lift + plan.user_boost[:, None, None] * users.growth
    if plan.deficit is not None and plan.multipliers is not None:
        lift = lift + (plan.floor_boost[:, None] * plan.deficit.where(plan.multipliers > 0, 0))[:, None]
    return _Reaction(antenna_lift.exp(), lift.exp(), antenna_gain, offset.exp(), shift.insight)


def _gate_margin(radiated: Tensor, threshold: Tensor, antenna_gain: Tensor) -> Tensor:
    share = radiated / or_one(radiated.amax(-1, keepdim=True))
    margin = ((share + NEGLIGIBLE) * antenna_gain / threshold[:, None]).log()
    # Whatever the weights, the likeliest antenna stays on.
    return margin + (SURE_MARGIN - margin.amax(-1, keepdim=True)).clamp_min(0)


def _next_tau(
    goal: Goal,
    reception: Reception,
    tau: Tensor,
    power: PowerCurve,
    multipliers: Tensor | None,
    step_size: Tensor | None,
) -> Tensor:
    emphasis, base_value = emphasis_of(goal, multipliers), None
    if multipliers is not None:
        # The floors' terms of the Lagrangian have a slope, but no value where the floors are just met.
        base_value = -(torch.expm1(multipliers) * user_rates(reception, tau)).sum(-1)
    return efficient_power_step(
        reception, tau, power, goal.sum_rate, step_size=step_size, weights=emphasis, base_value=base_value
    )


def spread_over_band(problem: Problem, state: State) -> State:
    """The state of a whole band, from that of some of its subcarriers."""
    link, old, on = problem.link, state.direction, state.margin > 0
    loads = band_mean(
        dual_loads(old.reception, state.tau, emphasis_of(problem.goal, state.multipliers)), keepdim=True
    )
    sent, _ = regularised_start(
        link, loads.expand(link.gain.shape[:-1]), on, band_mean(old.columns, keepdim=True)
    )
    direction, power = fused_where_possible(link, _arrive, None, sent, state.margin)
    return state._replace(direction=direction, power=power, user_gain=None)


def run_layers(layers: list[LayerWeights], problem: Problem, mode: Mode) -> State:
    if problem.goal.weights is not None:
        problem = problem._replace(
            goal=problem.goal._replace(weights=problem.goal.weights.clamp_min(MIN_WEIGHT))
        )
    seen = thinned(problem, GATE_SUBCARRIERS)
    state: State | _Unsettled = start(seen)
    for layer, weights in enumerate(layers):
        arguments = (weights, layer, len(layers), mode.steady, seen, state)
        state = (
            checkpoint(advance, *arguments, use_reentrant=False) if mode.recompute else advance(*arguments)
        )
        if layer == gate_layer(len(layers)) and seen is not problem:
            seen, state = problem, spread_over_band(problem, _settle(seen, state))
    return _settle(seen, state)


def _settle(problem: Problem, layer: State | _Unsettled) -> State:
    return (
        layer
        if isinstance(layer, State)
        else fused_where_possible(problem.link, _settled, None, problem.goal, layer)
    )
