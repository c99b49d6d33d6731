"""Mirrors the networks of `algorithms.unrolled.networks.py`."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_qmimo.accel.simd import (
    Matrix,
    Pointer,
    Vector,
    compiled,
    inlined,
    load,
    maximum,
    sqrt,
    store,
    width,
    zeros,
)
from torch_qmimo.accel.workspace import new_matrix
from torch_qmimo.algorithms.unrolled.features import ANTENNA_SPANS, SAMPLE_SPANS, USER_SPANS, SampleFeatures
from torch_qmimo.algorithms.unrolled.networks import (
    CONTEXT_SCALE,
    HIDDEN,
    LOCAL_HIDDEN,
    LOCAL_SPANS,
    OUTPUT_SCALE,
    OUTPUT_SOFTNESS,
    Weights,
)
from torch_qmimo.algorithms.unrolled.parameters import RHO_ANNEALING, SPANS, StepParameters

ANTENNAS, USERS = range(2)
PARAMETERS = len(SPANS)
# One product gives the step parameters and, after them, the biases of the antennas' and the users' networks.
OUTPUTS = PARAMETERS + 2 * LOCAL_HIDDEN
# A layer's rows: its hidden bias, its output weights and bias, and two outputs for each local network.
OUTPUT_ROW, LOCAL_ROW, LAYER_ROWS = 1, HIDDEN + 2, HIDDEN + 6


class Controller(NamedTuple):
    """With the features' spans folded into the weights."""

    num_layers: int
    sample_input: Matrix
    antenna_input: Matrix
    user_input: Matrix
    layers: Matrix
    hidden: Pointer
    output: Pointer


def controller_words(num_layers: int) -> int:
    """The memory that `new_controller` takes."""
    return (64 + num_layers * LAYER_ROWS) * (max(HIDDEN, OUTPUTS) + 24)


@inlined
def _fold(matrix: np.ndarray, spans: Any, out: Matrix) -> None:
    """The centres' part of the product goes into the row after the last feature's."""
    for unit in range(matrix.shape[1]):
        for feature in range(len(spans)):
            out[feature][unit] = matrix[feature, unit] * spans[feature].width
            out[len(spans)][unit] += matrix[feature, unit] * spans[feature].centre


@compiled
def new_controller(memory: np.ndarray, real: np.ndarray, weights: Weights) -> Controller:
    num_layers, columns, scale = (
        len(weights.output_bias),
        max(HIDDEN, OUTPUTS),
        OUTPUT_SCALE / OUTPUT_SOFTNESS,
    )
    sample = new_matrix(memory, real, len(SAMPLE_SPANS) + 1, HIDDEN)
    antenna, user = (
        new_matrix(memory, real, len(ANTENNA_SPANS) + 1, LOCAL_HIDDEN),
        new_matrix(memory, real, len(USER_SPANS) + 1, LOCAL_HIDDEN),
    )
    _fold(weights.input_weight, SAMPLE_SPANS, sample)
    _fold(weights.antenna_input, ANTENNA_SPANS, antenna)
    _fold(weights.user_input, USER_SPANS, user)
    layers = new_matrix(memory, real, num_layers * LAYER_ROWS, columns)
    for layer in range(num_layers):
        first = layer * LAYER_ROWS
        for unit in range(HIDDEN):
            layers[first][unit] = weights.hidden_bias[layer, unit] + sample[len(SAMPLE_SPANS)][unit]
            row = layers[first + OUTPUT_ROW + unit]
            for index in range(PARAMETERS):
                row[index] = scale * (
                    weights.shared_weight[unit, index] + weights.layer_weight[layer, unit, index]
                )
            for local in range(2 * LOCAL_HIDDEN):
                row[PARAMETERS + local] = CONTEXT_SCALE * weights.context_weight[unit, local]
        bias = layers[first + OUTPUT_ROW + HIDDEN]
        for index in range(PARAMETERS):
            bias[index] = weights.output_bias[layer, index] / OUTPUT_SOFTNESS
        for kind in range(2):
            centres = antenna[len(ANTENNA_SPANS)] if kind == ANTENNAS else user[len(USER_SPANS)]
            for unit in range(LOCAL_HIDDEN):
                local = kind * LOCAL_HIDDEN + unit
                bias[PARAMETERS + local] = weights.context_bias[layer, local] + centres[unit]
                for output in range(2):
                    weight = (
                        weights.local_shared[kind, unit, output]
                        + weights.local_layer[layer, kind, unit, output]
                    )
                    layers[first + LOCAL_ROW + 2 * kind + output][unit] = scale * weight
    activations = new_matrix(memory, real, 2, columns)
    return Controller(num_layers, sample, antenna, user, layers, activations[0], activations[1])


@inlined
def _squash(x: Vector) -> Vector:
    return x / sqrt(1 + x * x)


@inlined
def _in_span(outputs: Pointer, index: int) -> float:
    return SPANS[index].centre + SPANS[index].width * outputs[index]


@compiled
def choose_parameters(controller: Controller, layer: int, features: SampleFeatures) -> StepParameters:
    """Those for multipliers are left at 0. The local networks' biases stay in `controller.output`."""
    layers, hidden, output, first = (
        controller.layers,
        controller.hidden,
        controller.output,
        layer * LAYER_ROWS,
    )
    for i in range(0, HIDDEN, width(hidden)):
        total = load(layers[first], i)
        for feature in range(len(features)):
            total += features[feature] * load(controller.sample_input[feature], i)
        store(hidden, i, _squash(total))
    for i in range(0, OUTPUTS, width(output)):
        even, odd = load(layers[first + OUTPUT_ROW + HIDDEN], i), zeros(output)
        for unit in range(0, HIDDEN, 2):
            even += hidden[unit] * load(layers[first + OUTPUT_ROW + unit], i)
            odd += hidden[unit + 1] * load(layers[first + OUTPUT_ROW + unit + 1], i)
        store(output, i, even + odd)
    for i in range(0, PARAMETERS, width(output)):
        store(hidden, i, _squash(load(output, i)))
    return StepParameters(
        rho=math.exp(_in_span(hidden, 0) - RHO_ANNEALING * layer / controller.num_layers),
        mu=math.exp(_in_span(hidden, 1)),
        step_size=math.exp(_in_span(hidden, 2)),
        tau_scale=math.exp(_in_span(hidden, 3)),
        antenna_boost=_in_span(hidden, 4),
        user_boost=_in_span(hidden, 5),
        threshold=math.exp(_in_span(hidden, 6)),
        tau_step=_in_span(hidden, 7),
        floor_step=0.0,
        floor_trust=0.0,
        floor_boost=0.0,
        floor_lead=0.0,
        cap_step=0.0,
        cap_boost=0.0,
        limit_step=0.0,
    )


@inlined
def adjust(controller: Controller, layer: int, kind: int, features: Any) -> tuple[Vector, Vector]:
    """For one vector of antennas or users."""
    weights = controller.antenna_input if kind == ANTENNAS else controller.user_input
    row = layer * LAYER_ROWS + LOCAL_ROW + 2 * kind
    first = second = zeros(controller.output)
    for unit in range(LOCAL_HIDDEN):
        total = zeros(controller.output) + controller.output[PARAMETERS + kind * LOCAL_HIDDEN + unit]
        for feature in range(len(features)):
            total += features[feature] * weights[feature][unit]
        total = maximum(0, total)
        first, second = (
            first + total * controller.layers[row][unit],
            second + total * controller.layers[row + 1][unit],
        )
    return LOCAL_SPANS[0].width * _squash(first), LOCAL_SPANS[1].width * _squash(second)
