"""The kernels of `products.py` as torch operations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qmimo.solvers.fused import products as kernels
from torch_qmimo.solvers.fused.arrays import as_array
from torch_qmimo.solvers.fused.gradients import kernel_or_torch
from torch_qmimo.solvers.fused.products import SendInputs, SendOutputs, StepInputs, StepOutputs
from torch_qmimo.solvers.steps import products
from torch_qmimo.solvers.steps.products import Probe, Sent, Step, Terms


def solve_step(
    gain: Tensor, v: Tensor, streams: Tensor, terms: Terms, own_blocks: bool, probing: bool
) -> tuple[Step, Probe | None]:
    if gain.shape[1] > 1:
        terms = Terms(*(x.expand(-1, gain.shape[1], -1) for x in terms))
    imprecise, v, *probe = _SolveStep.apply(own_blocks, probing, gain, v, streams, *terms)
    return Step(v, imprecise), Probe(*probe) if probing else None


def send(gain: Tensor, v: Tensor, antenna_scale: Tensor | None, user_scale: Tensor | None) -> Sent:
    samples, subcarriers, users, antennas = gain.shape
    real = gain.dtype.to_real()
    antenna_scale = (
        torch.ones(samples, antennas, dtype=real, device="cpu") if antenna_scale is None else antenna_scale
    )
    user_scale = (
        torch.ones(samples, subcarriers, users, dtype=real, device="cpu")
        if user_scale is None
        else user_scale
    )
    return Sent(*_Send.apply(gain, v, antenna_scale, user_scale))


def _arrays(tensors: Sequence[Tensor], transposed: Sequence[int]) -> list[np.ndarray]:
    return [as_array(x.mT if index in transposed else x) for index, x in enumerate(tensors)]


def _tensors(arrays: Sequence[np.ndarray], transposed: Sequence[int]) -> list[Tensor]:
    return [
        torch.from_numpy(x.swapaxes(-1, -2) if index in transposed else x) for index, x in enumerate(arrays)
    ]


def _merged(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
    """With the batch and the band as one axis."""
    return [x.reshape(-1, *x.shape[2:]) for x in arrays]


class _SolveStep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, own_blocks: bool, probing: bool, *inputs: Tensor) -> tuple[Tensor, ...]:
        arrays = _arrays(inputs, (1, 2))
        _, v, streams, weights, _, ridge, *_ = arrays
        out = [np.empty_like(x) for x in (v, weights, ridge, weights)] + [
            np.empty(streams.shape, ridge.dtype)
        ]
        imprecise = np.empty(v.shape[:2], bool)
        flat = StepInputs(*_merged(arrays))
        kernels.step_forward(
            flat.gain, flat, StepOutputs(*_merged(out)), imprecise.reshape(-1), own_blocks, probing
        )
        ctx.save_for_backward(*inputs)
        ctx.own_blocks, flags = own_blocks, torch.from_numpy(imprecise.any(1))
        ctx.mark_non_differentiable(flags)
        return (flags, *_tensors(out if probing else out[:1], (0,)))

    @staticmethod
    def backward(ctx: Any, _: Tensor, *bars: Tensor) -> tuple[Tensor | None, ...]:
        inputs, for_gain = ctx.saved_tensors, ctx.needs_input_grad[2]

        def definition(gain: Tensor, v: Tensor, streams: Tensor, *terms: Tensor) -> list[Tensor]:
            step, probe = products.solve_step(gain, v, streams, Terms(*terms), ctx.own_blocks, len(bars) > 1)
            return [step.v, *(probe or ())]

        def by_kernel() -> list[Tensor | None]:
            arrays, given = _arrays(inputs, (1, 2)), _arrays(bars, (0,))
            if len(given) == 1:
                streams, weights, _, ridge = arrays[2:6]
                given += [np.zeros_like(x) for x in (weights, ridge, weights, streams.real)]
            out, flat = [np.empty_like(x) for x in arrays], StepInputs(*_merged(arrays))
            kernels.step_backward(
                flat.gain,
                flat,
                StepOutputs(*_merged(given)),
                StepInputs(*_merged(out)),
                ctx.own_blocks,
                for_gain,
            )
            gain, *others = _tensors(out, (1, 2))
            return [gain if for_gain else None, *others]

        return (None, None, *kernel_or_torch(by_kernel, definition, inputs, bars))


class _Send(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> tuple[Tensor, ...]:
        gain, v, _, per_user = arrays = _arrays(inputs, (1,))
        streams, rows = (
            np.empty((*v.shape[:-1], v.shape[-2]), v.dtype),
            np.empty((*v.shape[:2], v.shape[-1]), per_user.dtype),
        )
        out = SendOutputs(np.empty_like(v), streams, rows, *(np.empty_like(per_user) for _ in range(3)))
        kernels.send_forward(gain, SendInputs(*arrays), out)
        outputs = _tensors(out, (0, 1))
        ctx.save_for_backward(*inputs, outputs[1])
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *bars: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, streams = ctx.saved_tensors

        def by_kernel() -> list[Tensor | None]:
            arrays, for_gain = _arrays(inputs, (1,)), ctx.needs_input_grad[0]
            given, out = SendOutputs(*_arrays(bars, (0, 1))), SendInputs(*(np.empty_like(x) for x in arrays))
            kernels.send_backward(arrays[0], SendInputs(*arrays), as_array(streams.mT), given, out, for_gain)
            gain, *others = _tensors(out, (1,))
            return [gain if for_gain else None, *others]

        return tuple(kernel_or_torch(by_kernel, products.send, inputs, bars))
