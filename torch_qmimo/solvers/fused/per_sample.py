"""A torch function of real tensors as one operation: traced once for each shape, and run by `program.py`."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qmimo.solvers.fused.adjoint import differentiate
from torch_qmimo.solvers.fused.assembly import assemble, needed_runs
from torch_qmimo.solvers.fused.gradients import kernel_or_torch
from torch_qmimo.solvers.fused.memory import addresses, laid_out
from torch_qmimo.solvers.fused.program import Program, run_program
from torch_qmimo.solvers.fused.record import (
    DOT,
    DOT_OVER_BATCH,
    LOAD,
    LOAD_GRADIENT,
    LOAD_SHARED,
    STORE,
    Record,
)
from torch_qmimo.solvers.fused.simd import VECTOR_BYTES
from torch_qmimo.solvers.fused.tracing import Symbol, TooLarge


def per_sample(function: Callable[..., Any], shared: Any, arguments: tuple[Any, ...]) -> Any:
    """`function(shared, *arguments)`. Tensors in `arguments` have a batch axis, and those in `shared` none.

    The function may look at the shape of any tensor, but computes only with real ones of one precision.
    Returns None if the function is too large.
    """
    leaves: list[Tensor] = []
    shared_form, shared_count = _describe((shared,), leaves, 0), len(leaves)
    form = shared_form + _describe(arguments, leaves, 1)[1:]
    dtype = leaves[shared_count].dtype.to_real()
    traced = _trace(function, form, shared_count, dtype)
    if traced is None:
        return None

    def definition(*inputs: Tensor) -> list[Tensor]:
        results: list[Tensor] = []
        replaced = dict(zip(traced.used, inputs, strict=True))
        _describe(
            (function(*_rebuild(form, (replaced.get(i, x) for i, x in enumerate(leaves)))),), results, 1
        )
        return [x for x, origin in zip(results, traced.origins, strict=True) if origin is None]

    inputs = [laid_out(leaves[i], dtype) for i in traced.used]
    samples = leaves[-1].shape[0]
    if torch.is_grad_enabled():
        outputs = _PerSample.apply(traced, samples, definition, *inputs)
    else:
        outputs = traced.forward(samples, inputs)
    computed = iter(outputs)
    return _rebuild(traced.result, (next(computed) if i is None else leaves[i] for i in traced.origins))[0]


def _describe(tree: tuple[Any, ...], leaves: list[Any], first_axis: int) -> tuple[Any, ...]:
    """A hashable form of nested tuples. Their tensors go to `leaves`, and leave their shapes."""
    form: list[Any] = [type(tree)]
    for part in tree:
        if isinstance(part, tuple):
            part = _describe(part, leaves, first_axis)
        elif part is not None and isinstance(part, (Tensor, Symbol)):
            leaves.append(part)
            part = part.shape[first_axis:]
        form.append(part)
    return tuple(form)


def _rebuild(form: tuple[Any, ...], leaves: Iterator[Any]) -> Any:
    parts = [
        next(leaves) if type(part) is torch.Size else _rebuild(part, leaves) if type(part) is tuple else part
        for part in form[1:]
    ]
    return tuple(parts) if form[0] is tuple else form[0](*parts)


def _shapes(form: tuple[Any, ...]) -> Iterator[torch.Size]:
    for part in form[1:]:
        if type(part) is torch.Size:
            yield part
        elif type(part) is tuple:
            yield from _shapes(part)


class _Traced:
    """Its programs' ports are the tensors that it reads, then its results or else all their gradients."""

    def __init__(self, function: Callable[..., Any], form: Any, shared_count: int, dtype: np.dtype) -> None:
        record = self.record = Record()
        first_load = len(record.runs)
        symbols = [
            Symbol(
                record, record.load(*((LOAD_SHARED, shape) if i < shared_count else (LOAD, (1, *shape))), 0)
            )
            for i, shape in enumerate(_shapes(form))
        ]
        results: list[Symbol] = []
        self.result = _describe((function(*_rebuild(form, iter(symbols))),), results, 1)
        # An argument that is only handed on needs no port.
        places = {id(x): i for i, x in enumerate(symbols)}
        self.origins = [places.get(id(x)) for x in results]
        self.results = [x.numbers[0] for x in results if id(x) not in places]

        forward = record.copy()
        for port, registers in enumerate(self.results):
            forward.emit(STORE, registers[..., None], port)
        needed = set(needed_runs(forward.runs))
        self.used = [i for i in range(len(symbols)) if first_load + i in needed]
        self.loads = [first_load + i for i in self.used]
        # Counted from the end, since only now is it known which tensors are read.
        for port, index in enumerate(self.loads, -len(self.loads)):
            record.runs[index] = forward.runs[index] = record.runs[index]._replace(port=port)
        self.program = assemble(forward, dtype)
        self._gradients: dict[tuple[bool, ...], Program] = {}

    def forward(self, samples: int, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        outputs = [inputs[0].new_empty((samples, *x.shape)) for x in self.results]
        _run(self.program, samples, [*outputs, *inputs])
        return tuple(outputs)

    def backward(
        self, samples: int, inputs: Sequence[Tensor], bars: Sequence[Tensor | None], wanted: Sequence[bool]
    ) -> list[Tensor | None]:
        inputs = [x.contiguous() for x in inputs]
        found = [torch.empty_like(x) if needed else None for x, needed in zip(inputs, wanted, strict=True)]
        ports = [*found, *(None if x is None else laid_out(x, x.dtype) for x in bars)]
        present = tuple(x is not None for x in ports)
        if present not in self._gradients:
            self._gradients[present] = self._gradient(present)
        _run(self._gradients[present], samples, [*ports, *inputs])
        return found

    def _gradient(self, present: tuple[bool, ...]) -> Program:
        record = self.record.copy()
        seeds = [
            (registers, record.load(LOAD_GRADIENT, registers.shape, port))
            for port, registers in enumerate(self.results, len(self.loads))
            if present[port]
        ]
        bars = differentiate(record, seeds)
        for port, index in enumerate(self.loads):
            if present[port]:
                run = record.runs[index]
                pairs = bars.get(index, np.full((len(run.operands), 2), record.zero))
                if run.code == LOAD_SHARED:
                    record.emit(DOT_OVER_BATCH, pairs, port)
                else:
                    record.emit(STORE, record.emit(DOT, pairs)[:, None], port)
        return assemble(record, self.program.constants.dtype)


@lru_cache(2048)
def _trace(function: Callable[..., Any], form: Any, shared_count: int, dtype: torch.dtype) -> _Traced | None:
    try:
        return _Traced(function, form, shared_count, np.dtype(f"f{dtype.itemsize}"))
    except TooLarge:
        return None


def _run(program: Program, samples: int, ports: Sequence[Tensor | None]) -> None:
    memory = np.empty((program.registers + 1) * VECTOR_BYTES, np.uint8)
    run_program.run(
        memory, samples, program.runs, program.operands, program.constants, np.array(addresses(ports))
    )


class _PerSample(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, traced: _Traced, samples: int, definition: Any, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.traced, ctx.samples, ctx.definition = traced, samples, definition
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return traced.forward(samples, inputs)

    @staticmethod
    def backward(ctx: Any, *bars: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors

        def by_kernel() -> list[Tensor | None]:
            return ctx.traced.backward(ctx.samples, inputs, bars, ctx.needs_input_grad[3:])

        return (None, None, None, *kernel_or_torch(by_kernel, ctx.definition, inputs, bars))
