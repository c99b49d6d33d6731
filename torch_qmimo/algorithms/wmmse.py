"""Weighted MMSE for the sum rate, with the converters' distortion in its error."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import iterate
from torch_qmimo.algorithms.linear import regularised_beams
from torch_qmimo.algorithms.problem import Design
from torch_qmimo.algorithms.steps.direction import Direction, transmit
from torch_qmimo.algorithms.steps.woodbury import mmse_beams
from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import interference_price, spread_by_adcs, user_rates
from torch_qmimo.model.tensors import band_sum, diagonal, or_one, unit_columns

# A starved user's load stops here, relative to the sum of all loads, so that its inverse is finite.
MIN_DUAL_POWER = 1e-18


def wmmse_step(link: Link, direction: Direction) -> Tensor:
    """The next precoder, at any scale. The power constraint's multiplier is the sum of the weights."""
    signal, interference = direction.reception
    disturbance = interference + 1
    weights = spread_by_adcs(link, interference_price(signal, disturbance))
    scale = or_one(band_sum(weights))[:, None, None]
    dual_powers = (weights / scale).clamp_min(MIN_DUAL_POWER)
    targets = (
        (1 - link.adc_distortion[:, None]) * diagonal(direction.streams) / (disturbance * scale * dual_powers)
    )
    return mmse_beams(link, dual_powers) * targets[..., None, :]


class _Iterate(NamedTuple):
    direction: Direction
    steps: Tensor


def iterate_wmmse(link: Link, tolerance: float, limit: int) -> Design:
    def step(link: Link, old: _Iterate) -> tuple[_Iterate, Tensor]:
        new = transmit(link, wmmse_step(link, old.direction))
        before, after = (user_rates(x.reception).sum(-1) for x in (old.direction, new))
        return _Iterate(new, old.steps + 1), after - before <= tolerance * after

    start = transmit(link, unit_columns(regularised_beams(link)))
    steps = torch.zeros_like(link.fixed_power, dtype=torch.long)
    last, converged = iterate(step, link, _Iterate(start, steps), limit)
    return Design(last.direction.v, last.steps, converged)
