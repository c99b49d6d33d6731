"""What each layer chose, and how good its precoder is."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.unrolled.parameters import StepParameters
from torch_qmimo.model.solution import Solution


class History(NamedTuple):
    """Every field has an axis of L layers after the batch axes. The figures are the true ones of `w`."""

    rho: Tensor
    mu: Tensor
    step_size: Tensor
    tau_step: Tensor
    tau: Tensor
    w: Tensor  # [..., L, N, K], or [..., L, S, N, K]
    sum_rate: Tensor
    energy_efficiency: Tensor
    antennas_on: Tensor
    users_served: Tensor
    rates: Tensor  # [..., L, K]
    power: Tensor


# Each layer's parameters, τ and scored precoder.
Record = list[tuple[StepParameters, Tensor, Solution]]


def history_of(layers: Record) -> History:
    rows = [
        (
            *(getattr(parameters, x) for x in History._fields[:4]),
            tau,
            *(getattr(found, x) for x in History._fields[5:]),
        )
        for parameters, tau, found in layers
    ]
    return History(*(torch.stack(column, 1) for column in zip(*rows, strict=True)))
