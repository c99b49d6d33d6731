"""The search's kernels, with the arguments of the functions that they replace."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qmimo.accel import local_search as searching
from torch_qmimo.accel import refine as refining
from torch_qmimo.accel import uplink
from torch_qmimo.accel.arrays import as_array
from torch_qmimo.accel.kernel import Kernel
from torch_qmimo.algorithms.fixed_set.candidate import Candidate
from torch_qmimo.algorithms.fixed_set.refine import Refinement
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.score import Score
from torch_qmimo.algorithms.search.local_search import Budget
from torch_qmimo.algorithms.search.moves import room_for_antennas
from torch_qmimo.algorithms.steps.uplink import Coupling
from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import noise_coupling


def mmse_coupling(link: Link, active: Tensor, dual_powers: Tensor) -> Coupling:
    inputs = _uplink_inputs(link, active, dual_powers)
    signal, interference = (
        np.empty_like(inputs.dual_powers),
        np.empty((*dual_powers.shape, dual_powers.shape[-1]), inputs.dual_powers.dtype),
    )
    uplink.mmse_coupling(inputs.channel, inputs, signal, interference)
    return Coupling(torch.from_numpy(signal), torch.from_numpy(interference).mT)


def refine(problem: Problem, start: Candidate, how: Refinement) -> Candidate:
    if not _is_mirrored(start, how):
        return NotImplemented
    return _improved(refining.refine, problem, start, how)


def local_search(problem: Problem, start: Candidate, budget: Budget) -> tuple[Candidate, Tensor]:
    if not _is_mirrored(start, budget.refinement):
        return NotImplemented
    found = _improved(
        searching.local_search, problem, start, budget, ended := np.empty(len(start.steps), bool)
    )
    return found._replace(steps=start.steps + found.steps), torch.from_numpy(ended)


def _is_mirrored(start: Candidate, how: Refinement) -> bool:
    return start.downlink is None and not (how.margin or how.gives_up)


def _improved(kernel: Kernel, problem: Problem, start: Candidate, *arguments: Any) -> Candidate:
    link, goal = problem
    inputs = _uplink_inputs(link, start.active, start.dual_powers)
    terms = torch.stack([link.fixed_power, link.amplifier_power, goal.min_sum_rate], -1)
    caps = room_for_antennas(problem, torch.zeros_like(start.active))
    floors = link.adc_distortion[:, :0] if goal.min_user_rate is None else goal.min_user_rate
    results = [
        np.array(as_array(x)) for x in (start.active, start.dual_powers[:, 0], *start.score, start.steps)
    ]
    given = [*map(as_array, (link.antenna_power, terms, caps, floors)), goal.least_power, *results]
    words = 4 * (link.channel.shape[-2] + 24) ** 2
    kernel(inputs.channel, inputs, refining.Candidates._make(given), *arguments, extra_words=words)
    active, dual_powers, status, objective, steps = map(torch.from_numpy, results)
    return Candidate(active, dual_powers[:, None], Score(status, objective), steps, None)


def _uplink_inputs(link: Link, active: Tensor, dual_powers: Tensor) -> uplink.UplinkInputs:
    channel, distortion = (as_array(x)[:, 0] for x in (link.channel, noise_coupling(link)))
    powers = as_array(dual_powers).reshape(len(channel), -1)
    return uplink.UplinkInputs(channel, distortion, as_array(link.adc_distortion), as_array(active), powers)
