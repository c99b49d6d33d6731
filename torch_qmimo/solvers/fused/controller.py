"""Mirrors `solvers/unrolled/controller.py`."""

import math
from typing import NamedTuple

import numpy as np

from torch_qmimo.solvers.fused.link import user_rates
from torch_qmimo.solvers.fused.maths import dot, or_one
from torch_qmimo.solvers.fused.power import rate_slope
from torch_qmimo.solvers.fused.simd import Matrix, Pointer, compiled, inlined, load, sqrt, store, width
from torch_qmimo.solvers.fused.workspace import AMPLIFIER, FIXED, Direction, Link, Scratch, new_matrix
from torch_qmimo.solvers.unrolled.controller import (
    FEATURE_SPANS,
    FEATURES,
    HIDDEN,
    KNOB_SPANS,
    MAX_TIGHTNESS,
    OUTPUT_SCALE,
    OUTPUT_SOFTNESS,
    OVERLOAD_SHARPNESS,
    PRESSURE_ONSET,
    PRESSURE_SHARPNESS,
    RHO_ANNEALING,
    Features,
    Knobs,
    Span,
    Weights,
)

KNOBS = len(Knobs._fields)
# For each layer: its hidden bias, its output weights, its output bias.
LAYER_ROWS = HIDDEN + 2


class Controller(NamedTuple):
    num_layers: int
    input_weight: Matrix
    layers: Matrix
    hidden: Pointer
    output: Pointer


def controller_words(num_layers: int) -> int:
    """The memory that `new_controller` takes."""
    return (FEATURES + 16 + num_layers * LAYER_ROWS) * max(HIDDEN, KNOBS)


@compiled
def new_controller(memory: np.ndarray, real: np.ndarray, weights: Weights) -> Controller:
    num_layers, columns = len(weights.output_bias), max(HIDDEN, KNOBS)
    input_weight = new_matrix(memory, real, FEATURES, columns)
    layers = new_matrix(memory, real, num_layers * LAYER_ROWS, columns)
    for unit in range(HIDDEN):
        for feature in range(FEATURES):
            input_weight[feature][unit] = weights.input_weight[feature, unit]
        for layer in range(num_layers):
            layers[layer * LAYER_ROWS][unit] = weights.hidden_bias[layer, unit]
            for knob in range(KNOBS):
                weight = weights.shared_weight[unit, knob] + weights.layer_weight[layer, unit, knob]
                layers[layer * LAYER_ROWS + 1 + unit][knob] = OUTPUT_SCALE * weight
                layers[layer * LAYER_ROWS + 1 + HIDDEN][knob] = weights.output_bias[layer, knob]
    activations = new_matrix(memory, real, 2, columns)
    return Controller(num_layers, input_weight, layers, activations[0], activations[1])


@inlined
def squash(x: float) -> float:
    return x / math.sqrt(1 + x * x)


@inlined
def spanned(x: float, span: Span) -> float:
    return span.centre + span.width * x


@compiled
def choose_knobs(
    controller: Controller,
    layer: int,
    link: Link,
    work: Scratch,
    direction: Direction,
    tau: float,
    circuit: float,
    floor: float,
) -> Knobs:
    rates, amplifier = work.per_user[0], link.watts[AMPLIFIER]
    rate = user_rates(link, direction, tau, rates)
    power = circuit + amplifier * tau
    efficiency = rate / or_one(power)
    slope = rate_slope(link, direction, tau)
    marginal_efficiency = slope / amplifier
    typical_rate = dot(rates, rates, link.users) / or_one(rate)
    typical_row = or_one(dot(direction.rows, direction.rows, link.antennas))
    tightness = (
        floor / max(user_rates(link, direction, 1.0, rates), floor / MAX_TIGHTNESS) if floor > 0 else 0.0
    )
    pressure = squash(PRESSURE_SHARPNESS * (tightness - PRESSURE_ONSET))
    features = Features(
        amplifier_share=amplifier * tau / power,
        fixed_share=link.watts[FIXED] / power,
        log_typical_rate=math.log1p(typical_rate),
        log_users_served=math.log(or_one(rate / or_one(typical_rate))),
        log_antennas_used=-math.log(typical_row),
        marginal_share=marginal_efficiency / or_one(marginal_efficiency + efficiency),
        rate_elasticity=slope * tau / or_one(rate),
        tightness=tightness,
        pressure=pressure,
        overload=squash(OVERLOAD_SHARPNESS * (tightness - 1)),
        log_antennas=math.log(link.antennas),
        log_users=math.log(link.users),
    )
    _, input_weight, layers, hidden, x = controller
    first = layer * LAYER_ROWS
    for i in range(0, HIDDEN, width(hidden)):
        total = load(layers[first], i)
        for feature in range(FEATURES):
            total += spanned(features[feature], FEATURE_SPANS[feature]) * load(input_weight[feature], i)
        store(hidden, i, total / sqrt(1 + total * total))
    for i in range(0, KNOBS, width(x)):
        total = load(layers[first + 1 + HIDDEN], i)
        for unit in range(HIDDEN):
            total += hidden[unit] * load(layers[first + 1 + unit], i)
        store(x, i, total / sqrt(OUTPUT_SOFTNESS**2 + total * total))
    mu = min(efficiency, marginal_efficiency) * (1 - pressure) / 2
    return Knobs(
        rho=typical_row
        * math.exp(spanned(x[0], KNOB_SPANS.rho) - RHO_ANNEALING * layer / controller.num_layers),
        mu=mu * math.exp(spanned(x[1], KNOB_SPANS.mu)),
        damping=math.exp(spanned(x[2], KNOB_SPANS.damping)),
        tau_gain=math.exp(spanned(x[3], KNOB_SPANS.tau_gain)),
        antenna_boost=spanned(x[4], KNOB_SPANS.antenna_boost),
        user_boost=spanned(x[5], KNOB_SPANS.user_boost),
        threshold=math.exp(spanned(x[6], KNOB_SPANS.threshold)),
        tau_step=spanned(x[7], KNOB_SPANS.tau_step),
    )
