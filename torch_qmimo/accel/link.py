"""Mirrors `model/` and `problem.conclude`: a sample's way in, its rates and watts, and its way out."""

import math
from typing import NamedTuple

import numpy as np

from torch_qmimo.accel.maths import (
    abs2,
    adjoint,
    column_dots,
    dot,
    log1p,
    matmul,
    or_one,
    scale,
    scale_columns,
    scale_matrix,
    total,
)
from torch_qmimo.accel.simd import (
    Pointer,
    compiled,
    epsilon,
    inlined,
    lane_sum,
    load,
    sqrt,
    store,
    width,
    zeros,
)
from torch_qmimo.accel.workspace import AMPLIFIER, FIXED, Direction, Link, Scratch
from torch_qmimo.algorithms.problem import BUDGET_MARGIN
from torch_qmimo.model.distortion import IDEAL_BITS
from torch_qmimo.model.goal import FLOOR_TOLERANCE
from torch_qmimo.model.rates import LN2

# The columns of `Inputs.scalars`.
MAX_POWER, FIXED_POWER, AMPLIFIER_POWER, FLOOR, AIM = range(5)


class Inputs(NamedTuple):
    """All but `h` are in double precision, and an axis of length 1 broadcasts."""

    h: np.ndarray  # [B, K, N]
    dac_bits: np.ndarray  # [B, N]
    adc_bits: np.ndarray  # [B, K]
    noise_power: np.ndarray  # [B, K]
    antenna_power: np.ndarray  # [B, N]
    scalars: np.ndarray  # [B, 5]
    spline: np.ndarray  # without rows, `dac_bits` and `adc_bits` hold β instead


class Outputs(NamedTuple):
    w: np.ndarray
    active: np.ndarray
    rates: np.ndarray
    power: np.ndarray
    energy_efficiency: np.ndarray
    iterations: np.ndarray
    converged: np.ndarray
    feasible: np.ndarray
    history: np.ndarray  # of μ; no columns for the other solvers
    imprecise: np.ndarray


@inlined
def entry(values: np.ndarray, sample: int, index: int) -> float:
    return values[min(sample, values.shape[0] - 1), min(index, values.shape[1] - 1)]


@inlined
def floor_of(inputs: Inputs, sample: int) -> float:
    return entry(inputs.scalars, sample, FLOOR)


@inlined
def distortion_factor(bits: float, spline: np.ndarray) -> float:
    if not len(spline):
        return bits
    row = int(min(bits, len(spline))) - 1
    t = min(bits, IDEAL_BITS) - (row + 1)
    return spline[row, 0] * (
        math.exp(t * (spline[row, 1] + t * (spline[row, 2] + t * spline[row, 3]))) if t else 1.0
    )


@compiled
def load_link(link: Link, work: Scratch, inputs: Inputs, sample: int, quantized: bool) -> None:
    """Without `quantized`, the link that a quantization-ignorant design believes in."""
    h, dac_bits, adc_bits, noise_power, antenna_power, scalars, spline = inputs
    max_power = entry(scalars, sample, MAX_POWER)
    link.watts[FIXED] = entry(scalars, sample, FIXED_POWER)
    link.watts[AMPLIFIER] = entry(scalars, sample, AMPLIFIER_POWER)
    amplitude, dac_distortion = work.per_antenna[0], work.per_antenna[1]
    for n in range(link.antennas):
        bits = entry(dac_bits, sample, n)
        dac_distortion[n] = distortion_factor(bits, spline) if quantized else 0.0
        link.dac_gain[n] = 1 - dac_distortion[n]
        link.antenna_power[n] = entry(antenna_power, sample, n)
    for n in range(0, link.antennas, width(amplitude)):
        store(amplitude, n, sqrt(load(link.dac_gain, n)))
    for k in range(link.users):
        link.adc_distortion[k] = distortion_factor(entry(adc_bits, sample, k), spline) if quantized else 0.0
        channel = link.conjugated[k]
        for n in range(link.antennas):
            channel[n] = h[sample, k, n].conjugate()
        scale(channel, math.sqrt(max_power / entry(noise_power, sample, k)), link.antennas, channel)
        for n in range(0, link.antennas, width(amplitude)):
            store(link.distortion[k], n, abs2(channel, n) * load(dac_distortion, n))
    scale_columns(link.conjugated, amplitude, link.users, link.antennas, link.conjugated)
    adjoint(link.conjugated, link.users, link.antennas, link.transposed)


@inlined
def row_power(link: Link, direction: Direction) -> None:
    column_dots(direction.v, direction.v, link.users, link.antennas, direction.rows)


@compiled
def unit_norm(link: Link, direction: Direction) -> float:
    """Returns the factor applied, and leaves `rows` up to date."""
    row_power(link, direction)
    share = 1 / or_one(total(direction.rows, link.antennas))
    scale(direction.rows, share, link.antennas, direction.rows)
    scale_matrix(direction.v, math.sqrt(share), link.users, link.antennas, direction.v)
    return math.sqrt(share)


@compiled
def unit_columns(link: Link, direction: Direction) -> None:
    for k in range(link.users):
        v = direction.v[k]
        scale(v, 1 / math.sqrt(or_one(dot(v, v, link.antennas))), link.antennas, v)


@compiled
def transmit(link: Link, work: Scratch, direction: Direction) -> None:
    """Fills in the streams and the reception, from `v` and `rows`."""
    matmul(direction.v, link.transposed, link.users, link.antennas, link.users, direction.streams, False)
    receive(link, work, direction)


@compiled
def split_streams(link: Link, work: Scratch, direction: Direction) -> None:
    """Each user's power from its own stream into `signal`, and from the others into `interference`."""
    for k in range(0, link.users, width(direction.signal)):
        own = others = zeros(direction.signal)
        for stream in range(link.users):
            power, is_own = abs2(direction.streams[stream], k), abs2(work.identity[stream], k)
            own, others = own + power * is_own, others + power * (1 - is_own)
        store(direction.signal, k, own)
        store(direction.interference, k, others)


@compiled
def receive(link: Link, work: Scratch, direction: Direction) -> None:
    _, _, rows, signal, interference = direction
    split_streams(link, work, direction)
    for k in range(link.users):
        interference[k] += dot(link.distortion[k], rows, link.antennas) + link.adc_distortion[k] * signal[k]
        signal[k] *= 1 - link.adc_distortion[k]


@compiled
def user_rates(link: Link, direction: Direction, tau: float, rates: Pointer) -> float:
    """Writes each user's rate, and returns their sum."""
    for k in range(0, link.users, width(rates)):
        store(
            rates,
            k,
            log1p(load(direction.signal, k) / (load(direction.interference, k) + 1 / tau)) * (1 / LN2),
        )
    return total(rates, link.users)


@compiled
def smooth_circuit_power(link: Link, rows: Pointer, rho: float) -> float:
    watts = zeros(rows)
    for n in range(0, link.antennas, width(rows)):
        watts += load(link.antenna_power, n) * log1p(load(rows, n) / (load(link.dac_gain, n) * rho))
    return link.watts[FIXED] + lane_sum(watts) / math.log1p(1 / rho)


@compiled
def circuit_power(link: Link, on: Pointer) -> float:
    """With the antennas where `on` is positive."""
    watts = zeros(on)
    for n in range(0, link.antennas, width(on)):
        watts += load(link.antenna_power, n) * (load(on, n) > 0)
    return link.watts[FIXED] + lane_sum(watts)


@compiled
def project_and_evaluate(
    link: Link, work: Scratch, direction: Direction, tau: float, floor: float, out: Outputs, sample: int
) -> None:
    """Writes `w = √τ·v/√α` and its true figures."""
    factors, rates = work.per_antenna[0], work.per_user[0]
    amplitude = math.sqrt(tau) * (1 - BUDGET_MARGIN * epsilon(zeros(factors)))
    row_power(link, direction)
    transmit(link, work, direction)
    for n in range(0, link.antennas, width(factors)):
        store(factors, n, amplitude / sqrt(load(link.dac_gain, n)))
    scale_columns(direction.v, factors, link.users, link.antennas, work.whitened)
    w, active = out.w, out.active
    for n in range(link.antennas):
        on = False
        for k in range(link.users):
            value = work.whitened[k][n]
            w[sample, n, k] = value
            on |= (value.real != 0) | (value.imag != 0)
        active[sample, n] = on
        factors[n] = 1.0 if on else 0.0
    rate = user_rates(link, direction, amplitude**2, rates)
    for k in range(link.users):
        out.rates[sample, k] = rates[k]
    radiated = amplitude**2 * total(direction.rows, link.antennas)
    out.power[sample] = power = circuit_power(link, factors) + link.watts[AMPLIFIER] * radiated
    out.energy_efficiency[sample] = rate / or_one(power)
    out.feasible[sample] = rate >= floor * (1 - FLOOR_TOLERANCE)
    out.imprecise[sample], work.imprecise[0] = work.imprecise[0] > 0, 0
