"""Lets a method that knows no price follow one, by choosing its power budget on each channel."""

import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_qmimo.experiments.scoring.entries import Entry
from torch_qmimo.experiments.scoring.outcome import Chunk, Outcome, judge, run_entry
from torch_qmimo.model.solution import Solution

# Steps of 0.5 dB gave Q-RZF at most 1% more bits per joule.
BACK_OFF_DB = range(0, 47, 2)


def outcomes_by_budget(entry: Entry, chunk: Chunk) -> Iterator[Outcome]:
    """The method's design for each lower budget, and last sending nothing. All are judged on `chunk`."""
    for share in (10 ** (-db / 10) for db in BACK_OFF_DB):
        lowered = chunk.system.replace(max_power=share * chunk.system.max_power)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the mean SNR")
            found = run_entry(entry, chunk._replace(system=lowered))
        w = share**0.5 * found.solution.w
        yield judge(entry, chunk, found.solution._replace(w=w))._replace(seconds=found.seconds)
    yield judge(entry, chunk, torch.zeros_like(w))


def at_each_budget(entry: Entry, chunk: Chunk) -> tuple[Solution, float]:
    """Those solutions along a new first axis, and the seconds that they took together."""
    solutions, seconds = zip(
        *((x.solution, x.seconds) for x in outcomes_by_budget(entry, chunk)), strict=True
    )
    return Solution(*(torch.stack(torch.broadcast_tensors(*x)) for x in zip(*solutions, strict=True))), sum(
        seconds
    )


def best_budget(sum_rate: Tensor, power: Tensor, feasible: Tensor, price: float) -> Tensor:
    """`[1, ...]`: the index with the highest net rate that meets the floors, or else the full budget's."""
    return (sum_rate - price * power).where(feasible, -torch.inf).argmax(0, keepdim=True)


def run_at_price(entry: Entry, chunk: Chunk, price: float) -> Outcome:
    found, seconds = at_each_budget(entry, chunk)
    best = best_budget(found.sum_rate, found.power, found.feasible, price)
    chosen = (x.take_along_dim(best.view(*best.shape, *[1] * (x.ndim - best.ndim)), 0)[0] for x in found)
    return judge(entry, chunk, Solution(*chosen))._replace(seconds=seconds)
