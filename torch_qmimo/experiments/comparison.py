"""Solvers side by side on the same channels, and the curve of the best EE against the sum SE."""

from collections.abc import Iterator, Sequence

import torch
from tqdm import tqdm

from torch_qmimo.experiments.measures import Entry, measure_chunk, performance, tally
from torch_qmimo.experiments.simulation import Simulation
from torch_qmimo.experiments.source import Chunk, Source
from torch_qmimo.experiments.statistics import Row, summarise
from torch_qmimo.methods import build_solver


def _chunks(source: Source) -> Iterator[Chunk]:
    with tqdm(total=source.samples, unit=" channels", disable=None, leave=False) as progress:
        for start in source.starts:
            yield source.chunk(start)
            progress.update(source.count(start))


def compare(source: Source, entries: Sequence[Entry], simulation: Simulation | None = None) -> list[Row]:
    """One row for each entry. With `simulation`, it also holds what real quantizers give."""
    measure = "performance" if simulation is None else "simulation"
    return summarise(
        x for chunk in _chunks(source) for x in measure_chunk(chunk, entries, measure, simulation)
    )


@torch.no_grad()
def trace_frontier(source: Source, optimiser: Entry, others: Sequence[Entry], points: int) -> list[Row]:
    """The optimiser's rows for floors from 0 to each channel's Q-WMMSE sum SE, then one for each other entry.

    A floor is a share of its own channel's rate, because one common floor is out of reach for a weak
    channel and no constraint for a strong one.
    """
    if points < 2:
        raise ValueError(f"points must be at least 2, got {points}")
    curve, rivals = [], []
    for chunk in _chunks(source):
        highest = build_solver("qwmmse", chunk.system)(chunk.h).sum_rate
        solver = build_solver(optimiser.method, chunk.system, **optimiser.options)
        for share in (point / (points - 1) for point in range(points)):
            solution = solver(chunk.h, min_sum_rate=share * highest)
            curve.append(tally(optimiser.label, performance(solution), share))
        rivals += measure_chunk(chunk, others)
    return summarise(curve, "floor_share") + summarise(rivals)
