"""A torch function of real tensors as one operation: traced once for each shape, and run by `program.py`."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_qmimo.solvers.fused.gradients import kernel_or_torch
from torch_qmimo.solvers.fused.program import Program, run_backward, run_forward
from torch_qmimo.solvers.fused.simd import VECTOR_BYTES
from torch_qmimo.solvers.fused.tracing import Record, Symbol

# Past this many registers they leave the processor's cache, and torch's large operations are as quick.
MAX_REGISTERS = 2**17


class _Traced(NamedTuple):
    program: Program
    used: list[int]  # the arguments' tensors that the function reads
    shapes: list[tuple[int, ...]]  # of the results, without the batch axis
    result: Any  # their nesting


def _describe(tree: Any, leaves: list[Any]) -> Any:
    """A hashable form of nested tuples. Their tensors go to `leaves`, and leave their shapes."""
    if tree is None or type(tree) in (bool, float, str):
        return tree
    if isinstance(tree, tuple):
        return (type(tree), *[_describe(part, leaves) for part in tree])
    leaves.append(tree)
    return torch.Size(tree.shape)[1:] if type(tree) is Symbol else tree.shape[1:]


def _rebuild(form: Any, leaves: Iterator[Any]) -> Any:
    if type(form) is torch.Size:
        return next(leaves)
    if type(form) is not tuple:
        return form
    parts = [_rebuild(part, leaves) for part in form[1:]]
    return tuple(parts) if form[0] is tuple else form[0](*parts)


def per_sample(function: Callable[..., Any], shared: Any, arguments: tuple[Any, ...]) -> Any:
    """`function(shared, *arguments)`. Tensors in `arguments` have a batch axis, and those in `shared` none.

    The function may look at the shape of any tensor, but computes only with real ones of one precision.
    """
    leaves: list[Tensor] = []
    shared_form = _describe(shared, leaves)
    lengths = tuple(x.shape[0] for x in leaves)
    form = (tuple, shared_form, *_describe(arguments, leaves)[1:])
    dtype = leaves[len(lengths)].dtype.to_real()
    traced = _trace(function, form, lengths, dtype)
    if traced is None:
        return function(shared, *arguments)

    def definition(*inputs: Tensor) -> list[Tensor]:
        results: list[Tensor] = []
        replaced = dict(zip(traced.used, inputs, strict=True))
        _describe(function(*_rebuild(form, (replaced.get(i, x) for i, x in enumerate(leaves)))), results)
        return results

    inputs, samples = [_dense(leaves[i], dtype) for i in traced.used], leaves[-1].shape[0]
    if torch.is_grad_enabled():
        return _rebuild(traced.result, iter(_PerSample.apply(traced, samples, definition, *inputs)))
    return _rebuild(traced.result, iter(_forward(traced, samples, inputs)))


@lru_cache(2048)
def _trace(
    function: Callable[..., Any], form: Any, lengths: tuple[int, ...], dtype: torch.dtype
) -> _Traced | None:
    record = Record()
    symbols: list[Symbol] = []

    def new_symbols(part: Any) -> None:
        if type(part) is torch.Size:
            symbols.append(record.new((lengths[len(symbols)] if len(symbols) < len(lengths) else 1, *part)))
        elif type(part) is tuple:
            for inner in part[1:]:
                new_symbols(inner)

    new_symbols(form)
    results: list[Symbol] = []
    result = _describe(function(*_rebuild(form, iter(symbols))), results)
    operands = np.concatenate(record.operands)
    read = np.zeros(record.registers, bool)
    read[np.concatenate([operands, *(x.numbers.ravel() for x in results)])] = True
    used = [i for i, x in enumerate(symbols) if read[x.numbers].any()]

    # Arguments that are never read give up their registers.
    kept = np.ones(record.registers, bool)
    for i in set(range(len(symbols))) - set(used):
        kept[symbols[i].numbers] = False
    if kept.sum() > MAX_REGISTERS:
        return None
    lanes = VECTOR_BYTES // dtype.itemsize
    offsets = (lanes * (kept.cumsum() - 1)).astype(np.uint32)
    runs = np.array(record.runs)
    runs[:, 1] = offsets[runs[:, 1]]
    ports = [symbols[i].numbers.ravel() for i in used] + [x.numbers.ravel() for x in results]
    sizes, is_shared = [len(x) for x in ports], [i < len(lengths) for i in used] + [False] * len(results)
    program = Program(
        runs,
        offsets[operands],
        offsets[list(record.constants.values())],
        np.array(list(record.constants), f"f{dtype.itemsize}"),
        np.stack([np.cumsum(sizes) - sizes, sizes, is_shared], -1),
        offsets[np.concatenate(ports)],
        len(used),
        lanes * int(kept.sum()),
    )
    return _Traced(program, used, [x.shape[1:] for x in results], result)


def _dense(x: Tensor, dtype: torch.dtype) -> Tensor:
    return (x if x.dtype is dtype else x.to(dtype)).contiguous()


def _addresses(tensors: Sequence[Tensor | None]) -> np.ndarray:
    return np.array([0 if x is None else x.data_ptr() for x in tensors], np.intp)


def _memory(program: Program, rows: int) -> np.ndarray:
    return np.empty(
        math.ceil((rows * program.size * program.constant_values.itemsize + VECTOR_BYTES) / 8), np.int64
    )


def _forward(traced: _Traced, samples: int, inputs: Sequence[Tensor]) -> list[Tensor]:
    dtype = traced.program.constant_values.dtype
    outputs = [torch.from_numpy(np.empty((samples, *shape), dtype)) for shape in traced.shapes]
    run_forward.run(_memory(traced.program, 1), 0, samples, traced.program, _addresses([*inputs, *outputs]))
    return outputs


class _PerSample(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, traced: _Traced, samples: int, definition: Any, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.traced, ctx.samples, ctx.definition = traced, samples, definition
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(_forward(traced, samples, inputs))

    @staticmethod
    def backward(ctx: Any, *bars: Tensor | None) -> tuple[Tensor | None, ...]:
        inputs, program = ctx.saved_tensors, ctx.traced.program

        def by_kernel() -> list[Tensor | None]:
            given = [None if x is None else x.contiguous() for x in bars]
            found = [
                torch.empty_like(x) if needed else None
                for x, needed in zip(inputs, ctx.needs_input_grad[3:], strict=True)
            ]
            run_backward.run(
                _memory(program, 2), 0, ctx.samples, program, _addresses(inputs), _addresses([*found, *given])
            )
            return found

        return (None, None, None, *kernel_or_torch(by_kernel, ctx.definition, inputs, bars))
