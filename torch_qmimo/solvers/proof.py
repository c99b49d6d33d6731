"""The call behind `MinPower.solve_with_bound`: what it refuses, and the way to the proof and back."""

from collections.abc import Callable

import torch
from torch import Tensor
from tqdm import tqdm

from torch_qmimo.algorithms.batching import choose, in_pieces
from torch_qmimo.algorithms.bound.tree import Proof, prove
from torch_qmimo.algorithms.calls import prepare, solve
from torch_qmimo.algorithms.problem import Problem, project_and_evaluate, without_iterations
from torch_qmimo.model.goal import GoalSettings, goal_batch
from torch_qmimo.model.settings import NOT_NEGATIVE, check, check_count
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.system import System, fields_in_use

TOLERANCE = 1e-3
MAX_NODES = 20_000
# With these, the least power on given antennas is not a convex problem.
UNPROVABLE = ("wideband", "quantizer", "amplifier_exponent")
# Samples are proven together while `max_nodes` nodes of each have no more antennas than this in all.
POOL_ENTRIES = 2**23
# The bound is lowered by this many roundings of its own precision, as a solution's watts are rounded too.
WATTS_MARGIN = 16


def check_provable(system: System, goal: GoalSettings | None = None) -> None:
    refused = [f"the system's {name}" for name in fields_in_use(system) if name in UNPROVABLE]
    refused += [name for name in ("min_sum_rate", "outage") if (goal or {}).get(name) is not None]
    if refused:
        raise ValueError(
            f"no bound can be proven with {refused[0]}. A proof needs a floor for each user, a narrow band, "
            "the additive quantization noise model and linear amplifiers."
        )


def solve_with_bound(
    search: Callable[[Problem], Solution],
    system: System,
    h: Tensor,
    goal: GoalSettings,
    tolerance: float,
    max_nodes: int,
) -> tuple[Solution, Tensor]:
    check_provable(system, goal)
    check("tolerance", tolerance, NOT_NEGATIVE)
    check_count("max_nodes", max_nodes)
    batch, bound = goal_batch(system, h, goal), None

    def algorithm(problem: Problem) -> Solution:
        nonlocal bound
        first = search(problem)
        with torch.no_grad():
            exact = prepare(system, h.to(torch.complex128), goal, batch)
            watts = first.power.double().where(first.feasible, torch.inf)
            # A little inside the tolerance, so that it still holds for the rounded figures.
            proof = _prove_in_pieces(exact, problem, watts, 0.99 * tolerance, max_nodes)
        best = choose(proof.watts < watts, project_and_evaluate(problem, without_iterations(proof.u)), first)
        precision = h.real.dtype
        bound = (proof.bound * (1 - WATTS_MARGIN * torch.finfo(precision).eps)).to(precision)
        return best._replace(iterations=proof.nodes, converged=proof.watts <= bound * (1 + tolerance))

    solution = solve(algorithm, system, h, goal)
    return solution, torch.zeros_like(solution.power) if bound is None else bound.reshape(batch)


def _prove_in_pieces(
    exact: Problem, problem: Problem, watts: Tensor, tolerance: float, max_nodes: int
) -> Proof:
    size = max(1, POOL_ENTRIES // (max_nodes * exact.link.channel.shape[-1]))
    bar = tqdm(
        total=len(watts),
        desc="proving",
        unit=" channels",
        disable=None,
        leave=False,
        delay=2,
        miniters=0,
        smoothing=0,
    )

    def piece(part: tuple[Problem, Problem, Tensor]) -> Proof:
        last = min(bar.n + size, len(watts))
        proof = prove(*part, tolerance, max_nodes, lambda unfinished: bar.update(last - unfinished - bar.n))
        bar.update(last - bar.n)
        return proof

    with bar:
        return in_pieces(piece, (exact, problem, watts), size)
