"""A solver's whole call: from a user's tensors to a flat `Problem`, and from its solution back."""

import math
from collections.abc import Callable
from functools import partial

from torch import Tensor

from torch_qmimo.algorithms import dinkelbach
from torch_qmimo.algorithms.problem import Problem, project_and_evaluate, scored, without_iterations
from torch_qmimo.algorithms.replaceable import replaceable
from torch_qmimo.algorithms.unrolled.history import History, Record, history_of
from torch_qmimo.algorithms.unrolled.safeguard import unroll
from torch_qmimo.algorithms.unrolled.stack import Mode, Stack
from torch_qmimo.model.goal import GoalSettings, build_goal, goal_batch, goal_settings
from torch_qmimo.model.inputs import as_channel, as_precoder
from torch_qmimo.model.link import build_link, with_band, without_band
from torch_qmimo.model.precision import check_device, in_full_precision
from torch_qmimo.model.settings import Value, broadcast_batch
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.system import System
from torch_qmimo.model.trees import map_tensors


def solve(
    algorithm: Callable[[Problem], Solution], system: System, h: Tensor, goal: GoalSettings
) -> Solution:
    check_device(h.device)
    batch = goal_batch(system, h, goal)

    def solved(h: Tensor) -> Solution:
        problem = prepare(system, h, goal, batch)
        if problem.link.channel.numel():
            return algorithm(problem)
        return project_and_evaluate(problem, without_iterations(problem.link.channel.mT))

    return restore(in_full_precision(solved, h), system, batch)


@replaceable
def solve_eem(
    system: System, h: Tensor, options: dinkelbach.Options, from_rzf: bool
) -> tuple[Solution, Tensor]:
    """Q-GPI-EEM's solution, and its history of μ."""
    history = None

    def algorithm(problem: Problem) -> Solution:
        nonlocal history
        design, history = dinkelbach.maximise_energy_efficiency(problem.link, options, from_rzf)
        return project_and_evaluate(problem, design)

    solution = solve(algorithm, system, h, {})
    shape = (*solution.power.shape, options.max_iterations + 1)
    return solution, solution.power.new_zeros(shape) if history is None else history.to(
        solution.power
    ).reshape(shape)


@replaceable
def solve_sem(system: System, h: Tensor, options: dinkelbach.SumRateOptions) -> Solution:
    return solve(
        lambda x: project_and_evaluate(x, dinkelbach.maximise_sum_rate(x.link, options)), system, h, {}
    )


@replaceable
def solve_unrolled(system: System, h: Tensor, goal: GoalSettings, stack: Stack, mode: Mode) -> Solution:
    return solve(partial(unroll, stack, mode), system, h, goal)


def solve_with_history(
    system: System, h: Tensor, goal: GoalSettings, stack: Stack, mode: Mode
) -> tuple[Solution, History]:
    record: Record = []
    solution = solve(partial(unroll, stack, mode, record=record), system, h, goal)
    if not record:
        raise ValueError("h is empty, so it has no history")
    history = map_tensors(lambda x: unflatten(_as_precise_as(h, x), solution.power.shape), history_of(record))
    return solution, history._replace(w=without_band(system, history.w))


def _as_precise_as(h: Tensor, x: Tensor) -> Tensor:
    return x.to(h.dtype if x.is_complex() else h.real.dtype) if x.is_complex() or x.is_floating_point() else x


def score(system: System, h: Tensor, w: Tensor, **floors: Value | None) -> Solution:
    """The `Solution` of anyone's precoder, as it is. `floors` are `min_sum_rate` and `min_user_rate`."""
    h = as_channel(h, system)
    w = with_band(system, as_precoder(w, h, system))
    goal = goal_settings(**floors)
    batch = broadcast_batch(goal_batch(system, h, goal), w.shape[:-3], "w")
    w = flatten(w.expand(*batch, -1, -1, -1), batch)
    found = in_full_precision(
        lambda h: scored(prepare(system, h, goal, batch), *without_iterations(w.to(h.dtype))), h
    )
    return restore(found, system, batch)


def prepare(system: System, h: Tensor, goal: GoalSettings, batch: tuple[int, ...]) -> Problem:
    """The checked problem, with `batch` flattened into one axis."""
    problem = Problem(build_link(system, h, batch), build_goal(goal, h, batch))
    return problem if len(batch) == 1 else map_tensors(lambda x: flatten(x, batch), problem)


def restore(solution: Solution, system: System, batch: tuple[int, ...]) -> Solution:
    """With the user's axes."""
    return Solution(*(unflatten(field, batch) for field in (without_band(system, solution.w), *solution[1:])))


def flatten(tensor: Tensor, batch: tuple[int, ...]) -> Tensor:
    return tensor.reshape(math.prod(batch), *tensor.shape[len(batch) :])


def unflatten(tensor: Tensor, batch: tuple[int, ...]) -> Tensor:
    return tensor.reshape((*batch, *tensor.shape[1:]))
