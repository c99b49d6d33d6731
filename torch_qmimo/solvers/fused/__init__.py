"""The fused CPU path: tensors in, compiled kernels, tensors out. Importing this needs Numba.

A kernel solves one sample at a time, entirely in cache, with the antennas along the SIMD lanes. So a
single channel runs as efficiently as a batch, and no size or batch needs a new compilation.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qmimo.model.distortion import Spline
from torch_qmimo.model.link import Link
from torch_qmimo.model.power import POWER_RULES
from torch_qmimo.model.settings import NOT_NEGATIVE, Rule, Setting, check, check_finite
from torch_qmimo.model.system import SYSTEM_RULES, System
from torch_qmimo.solvers.base import Solution, problem_batch
from torch_qmimo.solvers.controller import Weights
from torch_qmimo.solvers.dinkelbach import Options
from torch_qmimo.solvers.fused import dinkelbach, unrolled, uplink
from torch_qmimo.solvers.fused.controller import controller_words
from torch_qmimo.solvers.fused.link import POWER_FIELDS, Inputs, Outputs
from torch_qmimo.solvers.unrolled_steps import gate_layer
from torch_qmimo.solvers.uplink import Coupling


def maximise_energy_efficiency(
    system: System, h: Tensor, options: Options, from_rzf: bool
) -> tuple[Solution, Tensor]:
    inputs, out, batch = _prepare(system, h, None)
    history = np.empty((len(inputs.h), options.max_iterations + 1), out.power.dtype)
    dinkelbach.maximise_energy_efficiency(inputs.h, inputs, out, options, from_rzf, history)
    return _solution(out, batch, h), _tensor(history, batch)


def maximise_sum_rate(
    system: System, h: Tensor, tolerance: float, limit: int, from_rzf: bool, quantized: bool
) -> Solution:
    inputs, out, batch = _prepare(system, h, None)
    dinkelbach.maximise_sum_rate(inputs.h, inputs, out, tolerance, limit, from_rzf, quantized)
    return _solution(out, batch, h)


def unroll(system: System, h: Tensor, floor: Setting | None, weights: Weights, safeguard: bool) -> Solution:
    inputs, out, batch = _prepare(system, h, floor)
    weights = Weights(*(_array(tensor, torch.float64) for tensor in weights))
    depth = len(weights.output_bias)
    unrolled.unroll(
        inputs.h,
        inputs,
        out,
        weights,
        gate_layer(depth),
        bool(safeguard),
        extra_words=controller_words(depth),
    )
    return _solution(out, batch, h)


def mmse_coupling(link: Link, active: Tensor, loads: Tensor) -> Coupling:
    arrays = _uplink_arrays(link, active, loads)
    coupling = Coupling(loads.new_empty(loads.shape), loads.new_empty(*loads.shape, loads.shape[-1]))
    uplink.mmse_coupling(arrays[0], arrays, coupling.signal.numpy(), coupling.leakage.numpy())
    return coupling


def rates_of_antennas(link: Link, active: Tensor, loads: Tensor) -> Tensor:
    arrays, out = _uplink_arrays(link, active, loads), loads.new_empty(link.gain.shape)
    uplink.rates_of_antennas(arrays[0], arrays, out.numpy())
    return out.mT


def _uplink_arrays(link: Link, active: Tensor, loads: Tensor) -> Any:
    return tuple(_array(x, x.dtype) for x in (link.gain, link.distortion, link.adc_distortion, active, loads))


def _array(tensor: Tensor, dtype: torch.dtype) -> np.ndarray:
    return tensor.to(dtype).contiguous().numpy(force=True)


def _rows(values: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
    """`[..., M]` as one row for each sample, or as a single row that serves all."""
    if values.size != values.shape[-1] and values.shape[:-1] != batch:
        values = np.broadcast_to(values, (*batch, values.shape[-1])).copy()
    return values.reshape(-1, values.shape[-1])


def _checked(name: str, value: Setting, rule: Rule) -> Any:
    """A number or an array. The test runs in NumPy, which is quicker than torch on a few values."""
    plain = _array(value, torch.float64) if isinstance(value, Tensor) else value
    valid = rule.holds(plain)
    if not (valid if isinstance(valid, bool) else valid.all()):
        check(name, value, rule)
    return plain


@lru_cache
def _spline_array(spline: Spline) -> np.ndarray:
    return np.array(spline)


def _prepare(system: System, h: Tensor, floor: Setting | None) -> tuple[Inputs, Outputs, tuple[int, ...]]:
    batch = problem_batch(system, h, floor)
    samples, (users, antennas) = math.prod(batch), h.shape[-2:]
    channels = _array(h if h.shape[:-2] == batch else h.expand(*batch, users, antennas), h.dtype)
    fields = {name: _checked(name, getattr(system, name), rule) for name, rule in SYSTEM_RULES.items()}
    model = system.power_model
    scalars = [
        fields.pop("max_power"),
        *(_checked(name, getattr(model, name), POWER_RULES[name]) for name in POWER_FIELDS),
        0.0 if floor is None else _checked("min_sum_rate", floor, NOT_NEGATIVE),
    ]
    per_sample = any(isinstance(x, np.ndarray) for x in scalars)
    inputs = Inputs(
        h=channels.reshape(samples, users, antennas),
        scalars=_rows(
            np.stack(np.broadcast_arrays(*scalars), -1) if per_sample else np.array(scalars, float), batch
        ),
        spline=_spline_array(system.spline),
        **{name: _rows(np.array(x, float, copy=None, ndmin=1), batch) for name, x in fields.items()},
    )
    real = channels.real.dtype
    out = Outputs(
        w=np.empty((samples, antennas, users), channels.dtype),
        active=np.empty((samples, antennas), bool),
        rates=np.empty((samples, users), real),
        power=np.empty(samples, real),
        energy_efficiency=np.empty(samples, real),
        iterations=np.empty(samples, np.int64),
        converged=np.empty(samples, bool),
        feasible=np.empty(samples, bool),
    )
    return inputs, out, batch


def _tensor(array: np.ndarray, batch: tuple[int, ...]) -> Tensor:
    return torch.from_numpy(array.reshape(batch + array.shape[1:]))


def _solution(out: Outputs, batch: tuple[int, ...], h: Tensor) -> Solution:
    # A NaN in the channel always reaches the result, so only then is the channel searched.
    if not math.isfinite(out.energy_efficiency.sum()):
        check_finite("h", h)
    return Solution(*(_tensor(array, batch) for array in out))
