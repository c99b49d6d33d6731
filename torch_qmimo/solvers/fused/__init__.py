"""The fused CPU path: tensors in, compiled kernels, tensors out. Importing this needs Numba.

A kernel solves one sample at a time, entirely in cache, with the antennas along the SIMD lanes. So a
single channel runs as efficiently as a batch, and no size or batch needs a new compilation.
"""

from typing import Any

from torch import Tensor

from torch_qmimo.model.link import Link
from torch_qmimo.model.rates import noise_coupling
from torch_qmimo.model.settings import Setting
from torch_qmimo.model.system import System
from torch_qmimo.solvers.fused import dinkelbach, unrolled, uplink
from torch_qmimo.solvers.fused.arrays import as_array, solve
from torch_qmimo.solvers.fused.controller import controller_words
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


def unroll(system: System, h: Tensor, floor: Setting | None, weights: Weights, safeguard: bool) -> Solution:
    depth = len(weights.output_bias)
    arguments = (Weights(*(as_array(x, float) for x in weights)), gate_layer(depth), bool(safeguard))
    return solve(unrolled.unroll, system, h, arguments, floor, extra_words=controller_words(depth))[0]


def mmse_coupling(link: Link, active: Tensor, loads: Tensor) -> Coupling:
    arrays = _uplink_arrays(link, active, loads)
    coupling = Coupling(loads.new_empty(loads.shape), loads.new_empty(*loads.shape, loads.shape[-1]))
    uplink.mmse_coupling(arrays[0], arrays, coupling.signal.numpy(), coupling.leakage.numpy())
    return coupling


def rates_of_antennas(link: Link, active: Tensor, loads: Tensor) -> Tensor:
    arrays, out = _uplink_arrays(link, active, loads[:, 0]), loads.new_empty(link.gain[:, 0].shape)
    uplink.rates_of_antennas(arrays[0], arrays, out.numpy())
    return out.mT


def _uplink_arrays(link: Link, active: Tensor, loads: Tensor) -> Any:
    return tuple(
        as_array(x) for x in (link.gain[:, 0], noise_coupling(link)[:, 0], link.adc_distortion, active, loads)
    )
