"""Runs solvers on one chunk of channels, and tallies what an experiment asks about them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_qmimo.experiments.metrics import MEASURED, SUMMARY
from torch_qmimo.experiments.simulation import Simulation
from torch_qmimo.experiments.source import Chunk
from torch_qmimo.experiments.statistics import Moments, Tally
from torch_qmimo.methods import METHODS, build_solver
from torch_qmimo.model.rates import SERVED_RATE, sinr_for
from torch_qmimo.model.settings import like
from torch_qmimo.model.watts import bits_per_joule
from torch_qmimo.solvers.solution import Solution

PERFORMANCE = (*SUMMARY, "iterations", "converged", "feasible")

Values = dict[str, Tensor]


@dataclass(frozen=True)
class Entry:
    """A solver in an experiment. `match_sum_rate` names an earlier entry whose sum SE is this one's floor."""

    method: str
    label: str
    options: Mapping[str, Any] = field(default_factory=dict)
    match_sum_rate: str | None = None

    @classmethod
    def of(cls, method: str, **options: Any) -> "Entry":
        return cls(method, METHODS[method].label, options)


def labels_by_name(entries: Sequence[Entry]) -> dict[str, str]:
    """An entry answers to its label, and the first of each method also to the method's name."""
    return {x.method: x.label for x in reversed(entries)} | {x.label: x.label for x in entries}


class Outcome(NamedTuple):
    chunk: Chunk
    solver: Any
    solution: Solution
    simulation: Simulation


def performance(solution: Solution) -> Values:
    return {metric: getattr(solution, metric) for metric in PERFORMANCE}


def _selection(outcome: Outcome) -> Iterator[tuple[float | None, Values]]:
    active = outcome.solution.active
    bits = like(outcome.chunk.system.dac_bits, torch.zeros((), dtype=torch.float64)).expand(active.shape)
    for resolution in bits.unique().tolist():
        fitted = bits == resolution
        ratio = (active & fitted).sum(-1) / fitted.sum(-1)
        yield resolution, {"selection_ratio": ratio[fitted.any(-1)]}


def _convergence(outcome: Outcome) -> Iterator[tuple[float | None, Values]]:
    mu = outcome.solver.solve_with_history(outcome.chunk.h)[1]
    settled = mu.diff(prepend=torch.full_like(mu[:, :1], torch.inf)).abs()
    settled = settled <= outcome.solver.options.mu_tolerance * mu
    for iteration in range(mu.shape[-1]):
        yield iteration, {"mu": mu[:, iteration], "settled": settled[:, iteration]}


def _simulation(outcome: Outcome) -> Iterator[tuple[float | None, Values]]:
    (h, system, seed), _, solution, simulation = outcome
    reading = simulation.run(h, solution.w, system, seed)
    rates, sinr = reading.rates, sinr_for(solution.rates)
    served = solution.rates > SERVED_RATE

    def over_served(values: Tensor) -> Tensor:
        return (values.where(served, 0).sum(-1) / served.sum(-1))[served.any(-1)]

    values = {
        "measured_energy_efficiency": bits_per_joule(rates, solution.power),
        "measured_sum_rate": rates.sum(-1),
        "measured_users_served": (rates > SERVED_RATE).sum(-1),
        "overestimate_percent": (100 * (solution.sum_rate / rates.sum(-1) - 1))[served.any(-1)],
        "sinr_db": over_served(10 * sinr.log10()),
        "measured_sinr_db": over_served(10 * reading.sinr.log10()),
    }
    if simulation.qam and reading.bit_error_rate is not None:
        values["bit_error_rate"] = over_served(simulation.qam.bit_error_rate(sinr))
        values["measured_bit_error_rate"] = over_served(reading.bit_error_rate)
    yield None, values


class Measure(NamedTuple):
    """What is recorded besides `performance`, with one row for each value of the column `level`."""

    extra: Callable[[Outcome], Iterator[tuple[float | None, Values]]]
    level: str | None
    plotted: tuple[str, ...]
    others: tuple[str, ...] = ()

    @property
    def metrics(self) -> list[str]:
        return list(dict.fromkeys([*self.plotted, *self.others, *PERFORMANCE]))


MEASURES = {
    "performance": Measure(lambda outcome: iter([(None, {})]), None, ("energy_efficiency",)),
    "selection": Measure(_selection, "resolution", ("selection_ratio",)),
    "convergence": Measure(_convergence, "iteration", ("mu", "settled")),
    "simulation": Measure(
        _simulation,
        None,
        ("overestimate_percent", "measured_sum_rate"),
        (*MEASURED, *(f"measured_{metric}" for metric in MEASURED)),
    ),
}


def tally(label: str, values: Values, level: float | None = None) -> Tally:
    return Tally(label, level, {name: Moments.of(value) for name, value in values.items()})


@torch.no_grad()
def measure_chunk(
    chunk: Chunk, entries: Sequence[Entry], measure: str = "performance", simulation: Simulation | None = None
) -> list[Tally]:
    tallies = []
    sum_rates: dict[str, Tensor] = {}
    for entry in entries:
        floor = {"min_sum_rate": sum_rates[entry.match_sum_rate]} if entry.match_sum_rate else {}
        solver = build_solver(entry.method, chunk.system, **{**entry.options, **floor})
        solution = solver(chunk.h)
        sum_rates[entry.label] = solution.sum_rate
        outcome = Outcome(chunk, solver, solution, simulation or Simulation())
        for level, values in MEASURES[measure].extra(outcome):
            tallies.append(tally(entry.label, {**values, **performance(solution)}, level))
    return tallies
