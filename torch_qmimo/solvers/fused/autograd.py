"""The kernels of `products.py` as torch operations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qmimo.solvers.fused import products as kernels
from torch_qmimo.solvers.fused.gradients import kernel_or_torch
from torch_qmimo.solvers.fused.products import SendInputs, SendOutputs, StepFactors, StepInputs, StepOutputs
from torch_qmimo.solvers.steps import products
from torch_qmimo.solvers.steps.products import Probe, Sent, Step, Terms


def solve_step(
    gain: Tensor, v: Tensor, streams: Tensor, terms: Terms, own_blocks: bool, probing: bool
) -> tuple[Step, Probe | None]:
    if (subcarriers := gain.shape[1]) > 1:
        terms = Terms(*(x if x.shape[1] == subcarriers else x.expand(-1, subcarriers, -1) for x in terms))
    inputs = (gain, v, streams, *terms)
    if torch.is_grad_enabled():
        imprecise, v, *probe = _SolveStep.apply(own_blocks, probing, *inputs)
    else:
        imprecise, v, *probe = _solve_step(own_blocks, probing, inputs, False)[0]
    return Step(v, imprecise), Probe(*probe) if probing else None


def send(gain: Tensor, v: Tensor, antenna_scale: Tensor | None, user_scale: Tensor | None) -> Sent:
    real = gain.dtype.to_real()
    if antenna_scale is None:
        antenna_scale = gain.new_ones((len(gain), gain.shape[-1]), dtype=real)
    if user_scale is None:
        user_scale = gain.new_ones(gain.shape[:-1], dtype=real)
    return Sent(*(_Send.apply if torch.is_grad_enabled() else _send)(gain, v, antenna_scale, user_scale))


def _arrays(tensors: Sequence[Tensor], transposed: Sequence[int]) -> list[np.ndarray]:
    arrays = [x.numpy(force=True) for x in tensors]
    return [np.ascontiguousarray(x.swapaxes(-1, -2) if i in transposed else x) for i, x in enumerate(arrays)]


def _tensors(arrays: Sequence[np.ndarray], transposed: Sequence[int]) -> list[Tensor]:
    return [torch.from_numpy(x.swapaxes(-1, -2) if i in transposed else x) for i, x in enumerate(arrays)]


def _by_subcarrier(gain: np.ndarray) -> np.ndarray:
    return gain.reshape(-1, *gain.shape[2:])


def _solve_step(
    own_blocks: bool, probing: bool, inputs: Sequence[Tensor], keeping: bool
) -> tuple[list[Tensor], StepFactors]:
    arrays = StepInputs(*_arrays(inputs, (1, 2)))
    v, streams, weights, ridge = arrays.v, arrays.streams, arrays.weights, arrays.ridge
    out = StepOutputs(*map(np.empty_like, (v, weights, ridge, weights)), np.empty(streams.shape, ridge.dtype))
    kept = slice(None if keeping else 0)
    factors = StepFactors(
        *(np.empty(x[kept].shape, x.dtype) for x in (streams, streams, streams[..., 0], ridge))
    )
    imprecise = np.empty(v.shape[:2], bool)
    kernels.step_forward(
        _by_subcarrier(arrays.gain), arrays, out, factors, imprecise.reshape(-1), own_blocks, probing
    )
    return _tensors([imprecise.any(1), *(out if probing else out[:1])], (1,)), factors


class _SolveStep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, own_blocks: bool, probing: bool, *inputs: Tensor) -> tuple[Tensor, ...]:
        outputs, factors = _solve_step(own_blocks, probing, inputs, any(ctx.needs_input_grad))
        ctx.save_for_backward(*inputs, outputs[1], *map(torch.from_numpy, factors))
        ctx.own_blocks = own_blocks
        ctx.mark_non_differentiable(outputs[0])
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, _: Tensor, *bars: Tensor) -> tuple[Tensor | None, ...]:
        saved, for_gain = ctx.saved_tensors, ctx.needs_input_grad[2]
        inputs = saved[: len(StepInputs._fields)]

        def definition(gain: Tensor, v: Tensor, streams: Tensor, *terms: Tensor) -> list[Tensor]:
            step, probe = products.solve_step(gain, v, streams, Terms(*terms), ctx.own_blocks, len(bars) > 1)
            return [step.v, *(probe or ())]

        def by_kernel() -> list[Tensor | None]:
            arrays, given = StepInputs(*_arrays(inputs, (1, 2))), _arrays(bars, (0,))
            v, *factors = _arrays(saved[len(inputs) :], (0,))
            if len(given) == 1:
                given += map(
                    np.zeros_like, (arrays.weights, arrays.ridge, arrays.weights, arrays.streams.real)
                )
            out = StepInputs(*map(np.empty_like, arrays))
            arguments = (arrays, v, StepFactors(*factors), StepOutputs(*given), out, ctx.own_blocks, for_gain)
            kernels.step_backward(_by_subcarrier(arrays.gain), *arguments)
            gain, *others = _tensors(out, (1, 2))
            return [gain if for_gain else None, *others]

        return (None, None, *kernel_or_torch(by_kernel, definition, inputs, bars))


def _send(*inputs: Tensor) -> list[Tensor]:
    gain, v, _, per_user = arrays = SendInputs(*_arrays(inputs, (1,)))
    streams = np.empty((*v.shape[:-1], v.shape[-2]), v.dtype)
    rows = np.empty((*v.shape[:2], v.shape[-1]), per_user.dtype)
    out = SendOutputs(np.empty_like(v), streams, rows, *(np.empty_like(per_user) for _ in range(3)))
    kernels.send_forward(gain, arrays, out)
    return _tensors(out, (0, 1))


class _Send(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> tuple[Tensor, ...]:
        outputs = _send(*inputs)
        ctx.save_for_backward(*inputs, outputs[1])
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *bars: Tensor) -> tuple[Tensor | None, ...]:
        saved, for_gain = ctx.saved_tensors, ctx.needs_input_grad[0]

        def by_kernel() -> list[Tensor | None]:
            *arrays, streams = _arrays(saved, (1, 4))
            given, out = SendOutputs(*_arrays(bars, (0, 1))), SendInputs(*map(np.empty_like, arrays))
            kernels.send_backward(arrays[0], SendInputs(*arrays), streams, given, out, for_gain)
            gain, *others = _tensors(out, (1,))
            return [gain if for_gain else None, *others]

        return tuple(kernel_or_torch(by_kernel, products.send, saved[:-1], bars))
