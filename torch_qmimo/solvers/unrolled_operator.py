"""The unrolled solver as one custom operator, which is how `torch.compile` sees it.

Inductor generates no code for complex operations. Tracing the layers into it takes minutes for each
of them and gains nothing, so the compiled graph calls the eager solver, and its backward pass reruns it.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_qmimo.model.link import Link
from torch_qmimo.solvers.base import Floors, Problem, Solution
from torch_qmimo.solvers.controller import Weights
from torch_qmimo.solvers.unrolled_finish import unroll

DIFFERENTIABLE = [Solution._fields.index(name) for name in ("w", "rates", "power", "energy_efficiency")]


def unroll_as_operator(problem: Problem, weights: Weights, safeguard: bool, gate_gradient: bool) -> Solution:
    gain, *others = problem.link
    inputs = [torch.view_as_real(gain), *others, *problem.floors, *weights]
    w, *figures = _forward(inputs, safeguard, gate_gradient)
    return Solution(torch.view_as_complex(w), *figures)


@contextmanager
def _eager_dispatch() -> Iterator[None]:
    """Turns back on what torch turns off inside an operator.

    That is autograd, and in a compiled graph's first call even lazy conjugation, whose loss is silent.
    """
    with ExitStack() as stack:
        for name in ("Conjugate", "Negative", "ZeroTensor", "ADInplaceOrView", "AutogradFunctionality"):
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(getattr(torch.DispatchKey, name), False))
        yield


def _run(inputs: list[Tensor], safeguard: bool, gate_gradient: bool) -> list[Tensor]:
    floors_at = len(Link._fields)
    weights_at = floors_at + len(Floors._fields)
    link = Link(torch.view_as_complex(inputs[0]), *inputs[1:floors_at])
    problem = Problem(link, Floors(*inputs[floors_at:weights_at]))
    w, *figures = unroll(problem, Weights(*inputs[weights_at:]), safeguard, gate_gradient, recompute=False)
    return [x.contiguous() for x in (torch.view_as_real(w), *figures)]


@torch.library.custom_op("torch_qmimo::unroll", mutates_args=())
def _forward(inputs: list[Tensor], safeguard: bool, gate_gradient: bool) -> list[Tensor]:
    with _eager_dispatch(), torch.no_grad():
        return _run(inputs, safeguard, gate_gradient=False)


@_forward.register_fake
def _forward_shapes(inputs: list[Tensor], safeguard: bool, gate_gradient: bool) -> list[Tensor]:
    new = inputs[0].new_empty
    batch, users, antennas, _ = inputs[0].shape
    solution = Solution(
        w=new((batch, antennas, users, 2)),
        active=new((batch, antennas), dtype=torch.bool),
        rates=new((batch, users)),
        power=new((batch,)),
        energy_efficiency=new((batch,)),
        iterations=new((batch,), dtype=torch.long),
        converged=new((batch,), dtype=torch.bool),
        feasible=new((batch,), dtype=torch.bool),
    )
    return list(solution)


@torch.library.custom_op("torch_qmimo::unroll_backward", mutates_args=())
def _backward(
    inputs: list[Tensor], gradients: list[Tensor], safeguard: bool, gate_gradient: bool
) -> list[Tensor]:
    with _eager_dispatch(), torch.enable_grad():
        leaves = [x.detach().requires_grad_() for x in inputs]
        outputs = _run(leaves, safeguard, gate_gradient)
        found = torch.autograd.grad(
            [outputs[i] for i in DIFFERENTIABLE], leaves, gradients, materialize_grads=True
        )
        return [x.clone(memory_format=torch.contiguous_format) for x in found]


@_backward.register_fake
def _backward_shapes(
    inputs: list[Tensor], gradients: list[Tensor], safeguard: bool, gate_gradient: bool
) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in inputs]


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.save_for_backward(*inputs[0])
    ctx.flags = inputs[1:]


def _gradient(ctx: Any, gradients: list[Tensor]) -> tuple[list[Tensor], None, None]:
    return (
        _backward(list(ctx.saved_tensors), [gradients[index] for index in DIFFERENTIABLE], *ctx.flags),
        None,
        None,
    )


_forward.register_autograd(_gradient, setup_context=_save)
