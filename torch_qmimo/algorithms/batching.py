"""Loops in which every sample stops on its own, over named tuples of batched tensors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from operator import itemgetter
from typing import TypeVar

import torch
from torch import Tensor

from torch_qmimo.model.settings import can_read
from torch_qmimo.model.trees import Tree, map_tensors, tensors_of

Context = TypeVar("Context")

# Proposals are worked on side by side while they have no more entries than this.
SIDE_BY_SIDE_ENTRIES = 2**20

_FIXED_WORK = ContextVar("blind", default=False)


def take(tree: Tree, index: Tensor) -> Tree:
    return map_tensors(lambda x: x.index_select(0, index), tree)


def put(tree: Tree, index: Tensor, part: Tree) -> Tree:
    return map_tensors(lambda whole, x: whole.index_copy(0, index, x), tree, part)


def repeated(tree: Tree, count: int) -> Tree:
    """The whole batch, `count` times over."""
    return tree if count == 1 else map_tensors(lambda x: x.expand(count, *x.shape).flatten(0, 1), tree)


def choose(condition: Tensor, chosen: Tree, otherwise: Tree) -> Tree:
    """Picks per sample. Unlike a product with a mask, it lets no NaN through."""
    return map_tensors(
        lambda a, b: torch.where(condition.view(-1, *[1] * (a.ndim - 1)), a, b), chosen, otherwise
    )


def widened(tree: Tree) -> Tree:
    """In double precision, for algorithms that square a condition number."""

    def widen(x: Tensor) -> Tensor:
        return x.to(torch.complex128) if x.is_complex() else x.double() if x.is_floating_point() else x

    return map_tensors(widen, tree)


def in_pieces(function: Callable[[Context], Tree], context: Context, size: int) -> Tree:
    """`function(context)`, on at most `size` samples at a time."""
    count = len(tensors_of(context)[0])
    pieces = [
        function(map_tensors(itemgetter(slice(first, first + size)), context))
        for first in range(0, count, size)
    ]
    return pieces[0] if len(pieces) == 1 else map_tensors(lambda *parts: torch.cat(parts), *pieces)


def side_by_side(function: Callable[[Context], Tree], proposals: Context, entries_each: int) -> Tree:
    """`function` of some of `proposals [M, B, ...]` at a time. Proposal m of sample b ends up at m·B + b."""
    return in_pieces(function, proposals, max(1, SIDE_BY_SIDE_ENTRIES // entries_each))


@contextmanager
def fixed_work(fixed: bool) -> Iterator[None]:
    """Within, no value changes the work: `redo_where` redoes all samples, and `iterate` never ends early."""
    token = _FIXED_WORK.set(fixed)
    try:
        yield
    finally:
        _FIXED_WORK.reset(token)


def _is_fixed(to: Tensor) -> bool:
    return not can_read(to) or _FIXED_WORK.get()


def steps_for(usual: int, fixed: int) -> int:
    """The limit for a loop that seldom needs many steps. Within `fixed_work`, it would take them all."""
    return min(usual, fixed) if _FIXED_WORK.get() else usual


def largest(counts: Tensor, limit: int) -> int:
    """The size that holds each of `counts`, up to `limit`. Where no value may change the work, `limit`."""
    return limit if _is_fixed(counts) else max(1, min(limit, int(counts.max())))


def redo_where(needed: Tensor, redo: Callable[[Context, Tree], Tree], context: Context, result: Tree) -> Tree:
    """Replaces the samples of `result` that need it by `redo(context, result)`, which sees only those."""
    if _is_fixed(needed):
        return choose(needed, redo(context, result), result)
    if not needed.any():
        return result
    if needed.all():
        return redo(context, result)
    index = needed.nonzero()[:, 0]
    return put(result, index, redo(*take((context, result), index)))


def iterate(
    step: Callable[[Context, Tree], tuple[Tree, Tensor]], context: Context, state: Tree, limit: int
) -> tuple[Tree, Tensor]:
    """Repeats `state, done = step(context, state)`, at most `limit` times (one or more).

    A sample that is done leaves the batch, so it costs nothing more and nothing changes it.
    Returns each sample's last state, and whether it was done.
    """
    finished = []
    index = None
    for remaining in reversed(range(limit)):
        state, done = step(context, state)
        if index is None:
            if _is_fixed(done):
                return _iterate_to_the_limit(step, context, state, done, remaining)
            index = torch.arange(len(done), device=done.device)
        if remaining == 0 or done.all():
            finished.append((index, state, done))
            break
        if done.any():
            finished.append(take((index, state, done), done.nonzero()[:, 0]))
            index, context, state = take((index, context, state), (~done).nonzero()[:, 0])
    if len(finished) == 1:
        return state, done
    index, state, done = map_tensors(lambda *parts: torch.cat(parts), *finished)
    return take((state, done), index.argsort())


def _iterate_to_the_limit(
    step: Callable[[Context, Tree], tuple[Tree, Tensor]],
    context: Context,
    state: Tree,
    done: Tensor,
    count: int,
) -> tuple[Tree, Tensor]:
    """As under `vmap`, where no value can stop a loop: every step runs, and finished samples ignore it."""
    for _ in range(count):
        new, settled = step(context, state)
        state, done = choose(done, state, new), done | settled
    return state, done
