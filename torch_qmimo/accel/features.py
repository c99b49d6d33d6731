"""Mirrors `algorithms/unrolled/features.py`, for the paper's model with at most a sum floor."""

import math
from typing import NamedTuple

import numpy as np

from torch_qmimo.accel.direction import probe
from torch_qmimo.accel.link import user_rates
from torch_qmimo.accel.maths import dot, log, log1p, or_one
from torch_qmimo.accel.power import rate_slope
from torch_qmimo.accel.simd import (
    Pointer,
    Vector,
    compiled,
    inlined,
    lane_sum,
    load,
    maximum,
    minimum,
    store,
    width,
    zeros,
)
from torch_qmimo.accel.workspace import AMPLIFIER, FIXED, Direction, Link, Scratch, new_matrix
from torch_qmimo.algorithms.unrolled.features import (
    MAX_LEVERAGE,
    MAX_OVERLAP,
    MAX_TIGHTNESS,
    NEGLIGIBLE,
    OVERLOAD_SHARPNESS,
    PRESSURE_ONSET,
    PRESSURE_SHARPNESS,
    SMALL_RATE,
    SMALL_SHARE,
    AntennaFeatures,
    NaturalSizes,
    SampleFeatures,
    UserFeatures,
)
from torch_qmimo.algorithms.unrolled.state import Crowding
from torch_qmimo.model.rates import LN2


class Shift(NamedTuple):
    """For each user, around a step."""

    old_columns: Pointer
    columns: Pointer
    sinr: Pointer
    fill: Pointer
    rate: Pointer  # in nats
    harm: Pointer


@compiled
def new_shift(memory: np.ndarray, real: np.ndarray, users: int) -> Shift:
    rows = new_matrix(memory, real, 6, users)
    return Shift(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5])


@inlined
def _squash(x: float) -> float:
    return x / math.sqrt(1 + x * x)


@inlined
def growth(after: Vector, before: Vector) -> Vector:
    return (after - before) / (after + before + NEGLIGIBLE)


@compiled
def sample_features(
    link: Link,
    work: Scratch,
    direction: Direction,
    tau: float,
    circuit: float,
    floor: float,
    crowding: Crowding,
) -> tuple[SampleFeatures, NaturalSizes]:
    rates, amplifier = work.per_user[0], link.watts[AMPLIFIER] * tau
    rate, slope = user_rates(link, direction, tau, rates), tau * rate_slope(link, direction, tau)
    watts, divisor = circuit + amplifier, or_one(rate)
    efficiency, marginal_efficiency = rate / watts, slope / amplifier
    typical_rate = dot(rates, rates, link.users) / divisor
    typical_row = or_one(dot(direction.rows, direction.rows, link.antennas))
    highest = or_one(user_rates(link, direction, 1.0, rates))
    tightness = floor / max(highest, floor / MAX_TIGHTNESS)
    pressure = _squash(PRESSURE_SHARPNESS * (tightness - PRESSURE_ONSET))
    features = SampleFeatures(
        amplifier_share=amplifier / watts,
        fixed_share=link.watts[FIXED] / watts,
        log_typical_rate=math.log1p(typical_rate),
        log_users_served=math.log(or_one(rate / or_one(typical_rate))),
        log_antennas_used=-math.log(typical_row),
        marginal_share=marginal_efficiency / or_one(marginal_efficiency + efficiency),
        rate_elasticity=slope / divisor,
        tightness=tightness,
        pressure=pressure,
        overload=_squash(OVERLOAD_SHARPNESS * (tightness - 1)),
        log_antennas=math.log(link.antennas),
        log_users=math.log(link.users),
        log_tau=math.log(tau),
        floor_share=floor / max(divisor, floor / MAX_TIGHTNESS),
        saturation=rate / highest,
        leverage=crowding.leverage,
        conflict=crowding.conflict,
        log_weight_rise=0.0,
        log_subcarriers=0.0,
        profit=0.0,
        points_portion=0.0,
    )
    return features, NaturalSizes(typical_row, min(efficiency, marginal_efficiency) * (1 - pressure) / 2)


@compiled
def read_probe(link: Link, work: Scratch, old: Direction, rows: Pointer, tau: float, out: Shift) -> Crowding:
    """After a step from `old` to a direction with `rows`. It fills all of `out` but the columns."""
    users = link.users
    probe(link, work)
    for n in range(0, link.antennas, width(rows)):
        store(work.leverage, n, minimum(1, maximum(0, load(work.leverage, n))))
    for k in range(0, users, width(rows)):
        sinr = load(old.signal, k) / (load(old.interference, k) + 1 / tau)
        store(out.sinr, k, sinr)
        store(out.fill, k, sinr / (sinr + 1))
        store(out.rate, k, log1p(sinr))
    taken = rate = zeros(rows)
    for k in range(0, users, width(rows)):
        harm = zeros(rows)
        for other in range(users):
            harm -= out.fill[other] * log1p(-MAX_OVERLAP * minimum(1, load(work.overlap[other], k)))
        store(out.harm, k, harm)
        taken, rate = taken + harm * load(out.fill, k), rate + load(out.rate, k)
    return Crowding(
        np.float64(dot(rows, work.leverage, link.antennas)),
        lane_sum(taken) / (lane_sum(taken + rate) + SMALL_RATE),
    )


@inlined
def antenna_features(
    link: Link,
    work: Scratch,
    old: Direction,
    new: Direction,
    n: int,
    typical_row: float,
    typical_watts: float,
    tau_scale: float,
    mu: float,
    penalty_scale: Pointer,
) -> AntennaFeatures:
    rows, leverage, watts = load(new.rows, n), load(work.leverage, n), load(link.antenna_power, n)
    worth = rows * load(work.cost, n) * tau_scale / (1 - MAX_LEVERAGE * leverage)
    return AntennaFeatures(
        log_share=log(rows * (1 / typical_row) + SMALL_SHARE),
        growth=growth(rows, load(old.rows, n)),
        log_leverage=log(leverage + SMALL_SHARE),
        leverage=leverage,
        log_watts=log(watts * (1 / typical_watts) + SMALL_SHARE),
        log_payback=log(worth / (LN2 * mu * watts + SMALL_SHARE * worth + NEGLIGIBLE) + SMALL_SHARE),
        limit_usage=zeros(new.rows),
        memory=log(load(penalty_scale, n)),
    )


@inlined
def user_features(
    link: Link, shift: Shift, old: Direction, k: int, tau: float, weight_scale: Pointer
) -> UserFeatures:
    rate, columns, before, zero = (
        load(shift.rate, k),
        load(shift.columns, k),
        load(shift.old_columns, k),
        zeros(shift.rate),
    )
    return UserFeatures(
        log_rate=log1p(rate),
        growth=growth(columns, before),
        log_share=log(columns * link.users + SMALL_SHARE),
        log_harm=log((load(shift.harm, k) + SMALL_RATE) / (rate + SMALL_RATE)),
        fill=load(shift.fill, k),
        noise_share=1 / (load(old.interference, k) * tau + 1),
        log_quality=log1p(load(shift.sinr, k) / (before + NEGLIGIBLE)),
        log_weight=zero,
        deficit=zero - 1,
        multiplier=zero,
        memory=log(load(weight_scale, k) + (1 - load(link.is_user, k))),
        cap_excess=zero,
        cut_off_deficit=zero,
    )
