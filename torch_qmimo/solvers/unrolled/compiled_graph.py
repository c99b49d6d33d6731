"""The unrolled solver as one custom operator, which is how `torch.compile` sees it.

Inductor generates no code for complex operations. Tracing the layers into it takes minutes for each
of them and gains nothing, so the compiled graph calls the eager solver, and its backward pass reruns it.
"""

from ast import literal_eval
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.unrolled.controllers import NetworkController, ScalarController, Scalars
from torch_qmimo.algorithms.unrolled.layer import Steps
from torch_qmimo.algorithms.unrolled.networks import Weights
from torch_qmimo.algorithms.unrolled.safeguard import unroll
from torch_qmimo.algorithms.unrolled.stack import Mode, Stack
from torch_qmimo.model.goal import Goal
from torch_qmimo.model.limits import Limits
from torch_qmimo.model.link import Coding, ConcaveAmplifiers, Link, RealConverters
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.torch_private import private
from torch_qmimo.model.trees import tensors_of
from torch_qmimo.solvers.backend import Backend, run_on

_PARTS = (
    Problem,
    Link,
    Limits,
    Coding,
    ConcaveAmplifiers,
    RealConverters,
    Goal,
    Weights,
    Scalars,
    Mode,
    tuple,
)
_KINDS: dict[str, Any] = {kind.__name__: kind for kind in _PARTS}
DIFFERENTIABLE = [Solution._fields.index(name) for name in ("w", "rates", "power", "energy_efficiency")]


def unroll_as_operator(
    weights: Weights | Scalars, mode: Mode, backend: Backend, problem: Problem
) -> Solution:
    """An operator takes only a list of tensors, so the form of their tuples goes with them as text."""
    link, goal = problem
    call = Problem(link._replace(channel=torch.view_as_real(link.channel)), goal), weights, mode, backend
    w, *figures = _forward(tensors_of(call), _form(call))
    return Solution(torch.view_as_complex(w), *figures)


def _form(tree: object) -> str:
    """A Python literal: a list for each tuple, led by its type's name, and `...` for each tensor."""
    if isinstance(tree, tuple):
        return f"['{type(tree).__name__}', {', '.join([_form(part) for part in tree])}]"
    return "..." if isinstance(tree, Tensor) else f"'{tree}'" if isinstance(tree, str) else f"{tree}"


def _rebuilt(form: Any, tensors: Iterator[Tensor]) -> Any:
    if isinstance(form, list):
        return tuple.__new__(_KINDS[form[0]], [_rebuilt(part, tensors) for part in form[1:]])
    return next(tensors) if form is ... else form


@contextmanager
def _eager_dispatch() -> Iterator[None]:
    """Turns back on what torch turns off inside an operator.

    That is autograd, and in a compiled graph's first call even lazy conjugation, whose loss is silent.
    """
    if (guard := private("torch._C._SetExcludeDispatchKeyGuard")) is None:
        raise RuntimeError(
            "this release of torch cannot compile the layer; wrap it in torch.compiler.disable"
        )
    with ExitStack() as stack:
        for name in ("Conjugate", "Negative", "ZeroTensor", "ADInplaceOrView", "AutogradFunctionality"):
            stack.enter_context(guard(getattr(torch.DispatchKey, name), False))
        yield


def _run(inputs: list[Tensor], form: str) -> list[Tensor]:
    (link, goal), weights, mode, backend = _rebuilt(literal_eval(form), iter(inputs))
    link, depth = link._replace(channel=torch.view_as_complex(link.channel)), weights.num_layers
    module = (NetworkController if isinstance(weights, Weights) else ScalarController)(depth)
    controller = partial(torch.func.functional_call, module, weights._asdict())
    stack = Stack(Steps(), controller, depth, getattr(weights, "screening", None), weights)
    w, *figures = run_on(
        backend, link.channel, unroll, stack, mode._replace(recompute=False), Problem(link, goal)
    )
    return [x.clone(memory_format=torch.contiguous_format) for x in (torch.view_as_real(w), *figures)]


@torch.library.custom_op("torch_qmimo::unroll", mutates_args=())
def _forward(inputs: list[Tensor], form: str) -> list[Tensor]:
    with _eager_dispatch(), torch.no_grad():
        return _run(inputs, form)


@_forward.register_fake
def _forward_shapes(inputs: list[Tensor], form: str) -> list[Tensor]:
    new = inputs[0].new_empty
    batch, subcarriers, users, antennas, _ = inputs[0].shape
    solution = Solution(
        w=new((batch, subcarriers, antennas, users, 2)),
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
def _backward(inputs: list[Tensor], gradients: list[Tensor], form: str) -> list[Tensor]:
    with _eager_dispatch(), torch.enable_grad():
        leaves = [x.detach().requires_grad_() for x in inputs]
        outputs = _run(leaves, form)
        found = torch.autograd.grad(
            [outputs[i] for i in DIFFERENTIABLE], leaves, gradients, materialize_grads=True
        )
        return [x.clone(memory_format=torch.contiguous_format) for x in found]


@_backward.register_fake
def _backward_shapes(inputs: list[Tensor], gradients: list[Tensor], form: str) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in inputs]


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.save_for_backward(*inputs[0])
    ctx.form = inputs[1]


def _gradient(ctx: Any, gradients: list[Tensor]) -> tuple[Any, ...]:
    found = _backward(list(ctx.saved_tensors), [gradients[index] for index in DIFFERENTIABLE], ctx.form)
    return found, None


_forward.register_autograd(_gradient, setup_context=_save)
