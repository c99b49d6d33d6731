"""The fused CPU path: tensors in, compiled kernels, tensors out. Importing this needs Numba.

A kernel solves one sample at a time, entirely in cache, with the antennas along the SIMD lanes. So a
single channel runs as efficiently as a batch, and no size or batch needs a new compilation.
"""

import numpy as np
import torch
from torch import Tensor

from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import noise_coupling
from torch_qmimo.model.settings import Setting
from torch_qmimo.model.system import System
from torch_qmimo.model.watts import circuit_power
from torch_qmimo.solvers.fused import dinkelbach, refine, unrolled, uplink
from torch_qmimo.solvers.fused.arrays import as_array, solve
from torch_qmimo.solvers.fused.autograd import send as send
from torch_qmimo.solvers.fused.autograd import solve_step as solve_step
from torch_qmimo.solvers.fused.controller import controller_words
from torch_qmimo.solvers.fused.tracing.per_sample import per_sample as per_sample
from torch_qmimo.solvers.gpi.dinkelbach import Options
from torch_qmimo.solvers.solution import Solution
from torch_qmimo.solvers.steps.uplink import Coupling
from torch_qmimo.solvers.unrolled.controller import Weights
from torch_qmimo.solvers.unrolled.steps import gate_layer


def maximise_energy_efficiency(
    system: System, h: Tensor, options: Options, from_rzf: bool
) -> tuple[Solution, Tensor]:
    kernel = dinkelbach.maximise_energy_efficiency
    return solve(kernel, system, h, (options, from_rzf), history_length=options.max_iterations + 1)


def maximise_sum_rate(
    system: System, h: Tensor, tolerance: float, limit: int, from_rzf: bool, quantized: bool
) -> Solution:
    return solve(dinkelbach.maximise_sum_rate, system, h, (tolerance, limit, from_rzf, quantized))[0]


def unroll(
    system: System, h: Tensor, floor: Setting | None, weights: Weights, safeguard: bool, refer: bool
) -> Solution:
    """All but the referral to the search."""
    depth = len(weights.output_bias)
    arguments = (Weights(*(as_array(x, float) for x in weights)), gate_layer(depth), safeguard, refer)
    return solve(unrolled.unroll, system, h, arguments, floor, extra_words=controller_words(depth))[0]


def mmse_coupling(link: Link, active: Tensor, loads: Tensor) -> Coupling:
    inputs = _uplink_inputs(link, active, loads)
    signal, leakage = (
        np.empty_like(inputs.loads),
        np.empty((*loads.shape, loads.shape[-1]), inputs.loads.dtype),
    )
    uplink.mmse_coupling(inputs.gain, inputs, signal, leakage)
    return Coupling(torch.from_numpy(signal), torch.from_numpy(leakage).mT)


def rates_of_antennas(link: Link, active: Tensor, loads: Tensor) -> Tensor:
    inputs = _uplink_inputs(link, active, loads)
    out = np.empty_like(inputs.distortion)
    uplink.rates_of_antennas(inputs.gain, inputs, out)
    return torch.from_numpy(out).mT


def refine_uplink(
    link: Link, floor: Tensor, active: Tensor, loads: Tensor, limit: int, tolerance: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The best loads `[B, 1, K]`, their score, and the steps taken."""
    inputs = _uplink_inputs(link, active, loads)
    terms = torch.stack([circuit_power(link, active), link.amplifier_power, floor], -1).numpy()
    out = refine.Refined(np.empty_like(inputs.loads), np.empty(len(terms)), np.empty(len(terms), np.int64))
    refine.refine(inputs.gain, inputs, terms, limit, tolerance, out)
    return torch.from_numpy(out.loads[:, None]), torch.from_numpy(out.score), torch.from_numpy(out.steps)


def _uplink_inputs(link: Link, active: Tensor, loads: Tensor) -> uplink.UplinkInputs:
    gain, distortion = (as_array(x)[:, 0] for x in (link.gain, noise_coupling(link)))
    loads_array = as_array(loads).reshape(len(gain), -1)
    return uplink.UplinkInputs(gain, distortion, as_array(link.adc_distortion), as_array(active), loads_array)
