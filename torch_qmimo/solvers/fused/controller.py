"""Mirrors `solvers/controller.py`."""

import math
from typing import NamedTuple

import numpy as np

from torch_qmimo.solvers.controller import FEATURES, HIDDEN, OUTPUT_SCALE, Knobs, Weights
from torch_qmimo.solvers.fused.link import user_rates
from torch_qmimo.solvers.fused.maths import dot, or_one
from torch_qmimo.solvers.fused.power_step import rate_slope
from torch_qmimo.solvers.fused.simd import Matrix, Pointer, compiled, inlined, load, sqrt, store, width
from torch_qmimo.solvers.fused.workspace import AMPLIFIER, FIXED, Direction, Link, Scratch, new_matrix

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
    tightness = floor / max(user_rates(link, direction, 1.0, rates), floor / 2) if floor > 0 else 0.0
    pressure = squash(15 * (tightness - 0.95))
    features = (
        3 * amplifier * tau / power - 1,
        3 * link.watts[FIXED] / power - 1,
        2 * math.log1p(typical_rate) - 2,
        math.log(or_one(rate / or_one(typical_rate))) - 1,
        -math.log(typical_row) - 2,
        6 * marginal_efficiency / or_one(marginal_efficiency + efficiency) - 3,
        4 * slope * tau / or_one(rate) - 2,
        2 * tightness - 1,
        pressure,
        squash(50 * (tightness - 1)),
        math.log(link.antennas) - 3.5,
        math.log(link.users) - 2,
    )
    _, input_weight, layers, hidden, x = controller
    first = layer * LAYER_ROWS
    for i in range(0, HIDDEN, width(hidden)):
        total = load(layers[first], i)
        for feature in range(FEATURES):
            total += features[feature] * load(input_weight[feature], i)
        store(hidden, i, total / sqrt(1 + total * total))
    for i in range(0, KNOBS, width(x)):
        total = load(layers[first + 1 + HIDDEN], i)
        for unit in range(HIDDEN):
            total += hidden[unit] * load(layers[first + 1 + unit], i)
        store(x, i, total / sqrt(4 + total * total))
    mu = min(efficiency, marginal_efficiency) * (1 - pressure) / 2
    return Knobs(
        typical_row * math.exp(-1 - 2 * layer / controller.num_layers + 5 * x[0]),
        mu * math.exp(1 + 3 * x[1]),
        math.exp(-1.5 + 3 * x[2]),
        math.exp(6 * x[3]),
        2 * x[4],
        3 * x[5],
        math.exp(-4 + 3.8 * x[6]),
        1 + x[7],
    )
