"""One choice of users, antennas and regularisation: its RZF beams, its powers and its score.

With the channel A of the chosen users and antennas, the beams are the columns of

    D⁻¹·Aᴴ·(diag(1/q) + A·D⁻¹·Aᴴ)⁻¹,

at unit norm on each subcarrier. This is `QRZF` for a design power τ that the users share equally: qₖ is that
share over r times all of user k's noise, and Dₙ is 1 plus the DAC noise and channel error that antenna n
causes. With ideal converters and an exact channel, it is RZF with the regularisation r·K/τ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.scheduled_rzf.power_control import Beams, control_powers
from torch_qmimo.algorithms.score import Score
from torch_qmimo.model.link import Link
from torch_qmimo.model.points import point_sum
from torch_qmimo.model.rates import noise_cost, noise_coupling, receive_by_stream, true_reception
from torch_qmimo.model.tensors import abs2, band_mean, matvec, or_one, unit_columns
from torch_qmimo.model.watts import circuit_power


class Schedule(NamedTuple):
    users: Tensor  # [B, K], a mask
    antennas: Tensor  # [B, N], a mask
    design_power: Tensor  # [B]: τ
    regularisation: Tensor  # [B]: r
    powers: Tensor  # [B, K]: the users' shares of the budget


class Trial(NamedTuple):
    schedule: Schedule
    score: Score
    radiated: Tensor  # [B, N]: each antenna's share of the budget
    saving: Tensor  # [B, N]: the transmit power that each antenna saves or would save, for each of its watts
    steps: Tensor  # [B]: the schedules that were tried


def try_schedule(problem: Problem, schedule: Schedule, steps: int) -> Trial:
    """With that many `steps` of power control from the schedule's own powers."""
    link = problem.link
    directions, savings = _rzf(link, schedule)
    entries = abs2(directions)
    signal, crosstalk = receive_by_stream(link, directions, entries)
    radiated = band_mean(entries, axis=-3)
    crosstalk = crosstalk.permute(1, 2, 3, 0).flatten(1, 2).contiguous()
    beams = Beams(signal.sum(0), crosstalk, radiated, circuit_power(link, radiated.sum(-1)))
    powers = schedule.powers
    # Real converters' distortion depends on how the users share the power, so a last pass keeps that.
    for count in (steps,) if link.converters is None else (steps, 0):
        powers, score = control_powers(problem, _calibrated(link, beams, directions, powers), powers, count)
    saving = _per_watt(link, matvec(savings, powers), schedule.antennas)
    one = torch.ones_like(score.objective, dtype=torch.long)
    return Trial(schedule._replace(powers=powers), score, matvec(radiated, powers), saving, one)


def precoder(link: Link, schedule: Schedule) -> Tensor:
    """`u [B, S, N, K]`."""
    return _rzf(link, schedule)[0] * schedule.powers.sqrt()[:, None, None]


def _rzf(link: Link, schedule: Schedule) -> tuple[Tensor, Tensor]:
    """The beams, and the share `[B, N, K]` of each one's power that an antenna saves by being on.

    Switching an antenna changes the inverse by rank one, which gives that share from its leverage.
    """
    users, on = schedule.users, schedule.antennas[:, None, :, None]
    noise = band_mean(noise_coupling(link) @ on.to(link.dac_gain), axis=-3)[..., 0] / on.sum(2)[:, 0]
    uplink = users / users.sum(-1, keepdim=True) / (1 / schedule.design_power[:, None] + noise)
    uplink = uplink / schedule.regularisation[:, None]
    cost = 1 + noise_cost(link, uplink[:, None].expand(link.channel.shape[:-1]))[..., None]
    whitened = link.channel.mH * (uplink[:, None, None] / cost).sqrt()
    gram = whitened.mH @ (whitened * on)
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    response = whitened @ torch.linalg.inv_ex(identity + gram).inverse
    leverage = (response * whitened.conj()).real.sum(-1, keepdim=True)
    entries = abs2(response)
    shares = entries / or_one((entries * on).sum(-2, keepdim=True))
    savings = shares / or_one(torch.where(on, 1 - leverage, 1 + leverage))
    return unit_columns(response * (on * cost.rsqrt())), band_mean(savings, axis=-3)


def _calibrated(link: Link, beams: Beams, directions: Tensor, powers: Tensor) -> Beams:
    """With the crosstalk that real converters give at these powers, in place of the AQNM's."""
    if link.converters is None:
        return beams
    true = true_reception(link, directions * powers.sqrt()[:, None, None])[1]
    ratio = or_one(true) / or_one(beams.reception(powers)[1])
    return beams._replace(crosstalk=beams.crosstalk * ratio.flatten(1)[..., None])


def _per_watt(link: Link, saving: Tensor, on: Tensor) -> Tensor:
    """An access point's antennas share its watts by their savings, so that a weak one goes off whole."""
    watts = link.antenna_power
    if link.point_power is not None:
        share = saving / or_one(point_sum(link.points, saving * on) + saving * ~on)
        watts = watts + share * point_sum(link.points, link.point_power)
    return saving / or_one(watts)
