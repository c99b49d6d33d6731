"""Gives a sample whose floors the layers have missed to the search of `MaxEE`."""

from typing import Any

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import choose, redo_where, widened
from torch_qmimo.algorithms.fixed_set.candidate import from_precoder
from torch_qmimo.algorithms.fixed_set.downlink import downlink_step
from torch_qmimo.algorithms.problem import Design, Problem, project_and_evaluate
from torch_qmimo.algorithms.score import Status, score_of
from torch_qmimo.algorithms.search.stages import search
from torch_qmimo.model.goal import FLOOR_TOLERANCE
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.trees import map_tensors, needs_gradient, tensors_of

GRADIENT_STEPS = 3


def fall_back(problem: Problem, solution: Solution, wanted: Tensor) -> Solution:
    """Where `wanted`, the better of `solution` and what the search finds."""
    if wanted.is_meta:
        return solution
    return redo_where(wanted, _searched, (problem, wanted), solution)


def _searched(context: tuple[Problem, Tensor], old: Solution) -> Solution:
    problem, wanted = context
    u, steps, ended, dual_powers = _Search.apply(problem, wanted, *(x.detach() for x in tensors_of(problem)))
    if needs_gradient(problem):
        # The value stays the search's. The gradient is that of a few more of its steps, on the same antennas.
        wide = widened(problem)
        state = from_precoder(wide, u, dual_powers)
        for _ in range(GRADIENT_STEPS):
            state = downlink_step(wide, state, 0.0)
        assert state.downlink is not None
        u = u + (state.downlink.u - state.downlink.u.detach())
    new = project_and_evaluate(problem, Design(u, old.iterations + steps, ended))
    new_score, old_score = (score_of(problem.goal, x.rates, x.power, FLOOR_TOLERANCE) for x in (new, old))
    best = choose(new_score.beats(old_score) | (old_score.status == Status.USER_FLOOR_MISSED), new, old)
    return best._replace(iterations=new.iterations, converged=ended)


class _Search(torch.autograd.Function):
    """The search stops on values. As an operation of its own, it can do so under `vmap` too."""

    @staticmethod
    def forward(like: Problem, wanted: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        given = iter(tensors)
        problem = map_tensors(lambda _: next(given), like)
        link, goal = problem

        def searched(problem: Problem, _: Any) -> tuple[Tensor, ...]:
            design, dual_powers = search(problem, "balanced")
            return (*design, dual_powers)

        nothing = widened(
            (
                torch.zeros_like(link.channel.mT),
                torch.zeros_like(goal.min_sum_rate).long(),
                wanted,
                torch.ones_like(link.distortion[..., 0]),
            )
        )
        return redo_where(wanted, searched, problem, (*nothing[:2], ~wanted, nothing[3]))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(
        info: Any, axes: Any, like: Problem, *tensors: Tensor
    ) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
        count = info.batch_size
        stacked = (
            x.expand(count, *x.shape) if axis is None else x.movedim(axis, 0)
            for x, axis in zip(tensors, axes[1:], strict=True)
        )
        found = _Search.apply(like, *(x.flatten(0, 1) for x in stacked))
        return tuple(x.unflatten(0, (count, -1)) for x in found), (0,) * len(found)
