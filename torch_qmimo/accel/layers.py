"""Mirrors `algorithms/unrolled/layer.py`, for the problems that `features.py` covers."""

import math
from typing import NamedTuple

import numpy as np

from torch_qmimo.accel.direction import (
    antenna_penalty,
    direction_step,
    equalise_users,
    regularised_beams,
)
from torch_qmimo.accel.features import (
    Shift,
    antenna_features,
    growth,
    new_shift,
    read_probe,
    sample_features,
    user_features,
)
from torch_qmimo.accel.link import circuit_power, row_power, smooth_circuit_power, transmit, unit_norm
from torch_qmimo.accel.maths import dot, exp, fill, largest, or_one, scale, scale_columns
from torch_qmimo.accel.networks import ANTENNAS, USERS, Controller, adjust, choose_parameters
from torch_qmimo.accel.power import efficient_power_step
from torch_qmimo.accel.simd import Pointer, compiled, load, load_twice, store, width, zeros
from torch_qmimo.accel.workspace import AMPLIFIER, Direction, Link, Scratch, new_matrix
from torch_qmimo.algorithms.steps.power import MIN_TAU
from torch_qmimo.algorithms.unrolled.features import NEGLIGIBLE
from torch_qmimo.algorithms.unrolled.layer import SURE_MARGIN
from torch_qmimo.algorithms.unrolled.parameters import StepParameters
from torch_qmimo.algorithms.unrolled.stack import START_SHARE


class Carried(NamedTuple):
    """What one layer leaves for the next, besides its direction."""

    penalty_scale: Pointer
    weight_scale: Pointer
    shift: Shift


@compiled
def new_carried(memory: np.ndarray, real: np.ndarray, link: Link) -> Carried:
    per_antenna, per_user = (
        new_matrix(memory, real, 1, link.antennas),
        new_matrix(memory, real, 1, link.users),
    )
    return Carried(per_antenna[0], per_user[0], new_shift(memory, real, link.users))


@compiled
def _react_to_antennas(
    controller: Controller,
    layer: int,
    selecting: bool,
    link: Link,
    work: Scratch,
    old: Direction,
    new: Direction,
    parameters: StepParameters,
    mu: float,
    penalty_scale: Pointer,
) -> None:
    """Leaves the antennas' scales in `work.per_antenna[0]`."""
    typical_row = or_one(dot(new.rows, new.rows, link.antennas))
    typical_watts = or_one(dot(new.rows, link.antenna_power, link.antennas))
    for n in range(0, link.antennas, width(penalty_scale)):
        lift = zeros(penalty_scale)
        if selecting:
            features = antenna_features(
                link, work, old, new, n, typical_row, typical_watts, parameters.tau_scale, mu, penalty_scale
            )
            lift, offset = adjust(controller, layer, ANTENNAS, features)
            store(penalty_scale, n, exp(offset))
        store(
            work.per_antenna[0],
            n,
            exp(lift + parameters.antenna_boost * growth(load(new.rows, n), load(old.rows, n))),
        )


@compiled
def _react_to_users(
    controller: Controller,
    layer: int,
    link: Link,
    work: Scratch,
    old: Direction,
    new: Direction,
    tau: float,
    boost: float,
    carried: Carried,
) -> None:
    """Scales `new` by the users' scales and the antennas'."""
    shift, user_scale = carried.shift, work.per_user[0]
    for k in range(link.users):
        shift.old_columns[k], shift.columns[k] = (
            dot(old.v[k], old.v[k], link.antennas),
            dot(new.v[k], new.v[k], link.antennas),
        )
    for k in range(0, link.users, width(user_scale)):
        features = user_features(link, shift, old, k, tau, carried.weight_scale)
        lift, offset = adjust(controller, layer, USERS, features)
        store(user_scale, k, exp(lift + boost * features.growth))
        store(carried.weight_scale, k, exp(offset) * load(link.is_user, k))
    for k in range(link.users):
        for n in range(0, link.antennas, width(new.v[0])):
            store(new.v[k], n, load(new.v[k], n) * (load_twice(work.per_antenna[0], n) * user_scale[k]))


@compiled
def _close_gate(
    link: Link, direction: Direction, threshold: float, penalty_scale: Pointer, on: Pointer
) -> None:
    row_power(link, direction)
    strongest = or_one(largest(direction.rows, link.antennas))
    for n in range(link.antennas):
        on[n] = (direction.rows[n] / strongest + NEGLIGIBLE) * penalty_scale[n]
    cut = min(threshold, largest(on, link.antennas) * math.exp(-SURE_MARGIN))
    for n in range(0, link.antennas, width(on)):
        store(on, n, load(on, n) > cut)
    scale_columns(direction.v, on, link.users, link.antennas, direction.v)


@compiled
def run_layers(
    controller: Controller,
    gate: int,
    link: Link,
    work: Scratch,
    carried: Carried,
    floor: float,
    old: Direction,
    new: Direction,
) -> tuple[Direction, float]:
    """The last direction, which is `old` or `new`, and its τ."""
    on, penalty, last = work.on, work.weights, controller.num_layers - 1
    circuit = circuit_power(link, link.dac_gain)
    tau = min(max(START_SHARE * circuit / link.watts[AMPLIFIER], MIN_TAU), 1.0)
    regularised_beams(link, work, tau, old)
    unit_norm(link, old)
    scale(old.rows, 1.0, link.antennas, new.rows)
    equalise_users(link, work, old)
    crowding = read_probe(link, work, old, new.rows, tau, carried.shift)
    tau = efficient_power_step(link, old, tau, circuit, floor, 1.0)
    fill(carried.penalty_scale, link.antennas, 1.0)
    scale(link.is_user, 1.0, link.users, carried.weight_scale)
    for layer in range(controller.num_layers):
        features, natural = sample_features(link, work, old, tau, circuit, floor, crowding)
        parameters = choose_parameters(controller, layer, features)
        rho = parameters.rho * natural.rho
        if layer <= gate:
            antenna_penalty(link, old.rows, parameters.mu * natural.mu, rho, carried.penalty_scale, penalty)
        else:
            for n in range(0, link.antennas, width(on)):
                store(penalty, n, 1 / load(on, n) - 1)  # infinite where off
        direction_step(
            link,
            work,
            old,
            tau * parameters.tau_scale,
            penalty,
            1 / parameters.step_size,
            carried.weight_scale,
            new,
        )
        if layer <= gate or layer < last:
            crowding = read_probe(link, work, old, new.rows, tau, carried.shift)
            _react_to_antennas(
                controller,
                layer,
                layer <= gate,
                link,
                work,
                old,
                new,
                parameters,
                natural.mu,
                carried.penalty_scale,
            )
        if layer < last:
            _react_to_users(controller, layer, link, work, old, new, tau, parameters.user_boost, carried)
        if layer == gate:
            _close_gate(link, new, parameters.threshold, carried.penalty_scale, on)
        unit_norm(link, new)
        transmit(link, work, new)
        circuit = smooth_circuit_power(link, new.rows, rho) if layer < gate else circuit_power(link, on)
        tau = efficient_power_step(link, new, tau, circuit, floor, parameters.tau_step)
        old, new = new, old
    return old, tau
