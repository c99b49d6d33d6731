"""Tallies what an experiment asks about its methods, a chunk of channels at a time."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torch_qmimo.algorithms.calls import score
from torch_qmimo.experiments.config import expect_choice
from torch_qmimo.experiments.scoring.entries import Entry
from torch_qmimo.experiments.scoring.metrics import (
    LINK,
    METRICS,
    ON_REQUEST,
    SERVICE,
    SUMMARY,
    Basis,
    Row,
    in_megabits,
)
from torch_qmimo.experiments.scoring.outcome import Chunk, Outcome, Values, run_entry
from torch_qmimo.experiments.scoring.running import run_method
from torch_qmimo.experiments.scoring.simulation import Simulation
from torch_qmimo.experiments.scoring.statistics import Tally, summarise
from torch_qmimo.model.link import build_link, through_dacs, with_band
from torch_qmimo.model.rates import SERVED_RATE, sinr_for, true_reception
from torch_qmimo.model.settings import like
from torch_qmimo.model.system import System
from torch_qmimo.model.watts import bits_per_joule

PERFORMANCE = (
    *SUMMARY,
    *SERVICE,
    "iterations",
    "converged",
    "feasible",
    "within_budget",
    "net_rate",
    *ON_REQUEST,
)
# A measured rate this little below its floor, relatively, meets it.
MEASURED_SLACK = 0.01

Levels = Iterator[tuple[float | None, Values]]


def _selection(outcome: Outcome, _: Simulation) -> Levels:
    active = outcome.solution.active
    bits = like(outcome.chunk.system.dac_bits, torch.zeros((), dtype=torch.float64)).expand(active.shape)
    for resolution in bits.unique().tolist():
        fitted = bits == resolution
        ratio = (active & fitted).sum(-1) / fitted.sum(-1)
        yield resolution, {"selection_ratio": ratio[fitted.any(-1)]}


def _convergence(outcome: Outcome, _: Simulation) -> Levels:
    mu = outcome.solver.solve_with_history(outcome.chunk.h)[1]
    settled = mu.diff(prepend=torch.full_like(mu[:, :1], torch.inf)).abs()
    settled = settled <= outcome.solver.options.mu_tolerance * mu
    for iteration in range(mu.shape[-1]):
        yield iteration, {"mu": mu[:, iteration], "settled": settled[:, iteration]}


def _simulation(outcome: Outcome, simulation: Simulation) -> Levels:
    chunk, solution, qam = outcome.chunk, outcome.solution, simulation.qam
    served = solution.rates > SERVED_RATE

    def over_served(values: Tensor) -> Tensor:
        return (values.where(served, 0).sum(-1) / served.sum(-1))[served.any(-1)]

    def quality(prefix: str, rates: Tensor, errors: Tensor | None) -> Values:
        # Over a band, this is the one SINR that gives the mean rate.
        values = {f"{prefix}sinr_db": over_served(10 * sinr_for(rates).log10())}
        return values if errors is None else values | {f"{prefix}bit_error_rate": over_served(errors)}

    def predict(view: str, system: System, h: Tensor) -> Values:
        seen, errors = score(system, h, solution.w), None
        if qam:
            link = build_link(system, h)
            reception = true_reception(link, through_dacs(link, with_band(system, solution.w)))
            errors = qam.bit_error_rate(reception.sinr()).mean(-2)
        watts = {f"{view}_power": seen.power}
        return outcome.service(view, seen) | watts | quality(f"{view}_", seen.rates, errors)

    true_system, true_h = chunk.true_link
    measurement = simulation.run(true_h, solution.w, true_system, chunk.seed or 0)
    # A gain fitted to noise alone gives a small rate, also where nothing was sent.
    measurement = measurement._replace(rates=measurement.rates * solution.active.any(-1, keepdim=True))
    efficiency = bits_per_joule(measurement.rates, solution.power)
    measured = solution._replace(rates=measurement.rates, energy_efficiency=efficiency)
    values = outcome.service("measured", measured, MEASURED_SLACK)
    values["overestimate_percent"] = (100 * (solution.sum_rate / measured.sum_rate - 1))[served.any(-1)]
    values |= quality("measured_", measurement.rates, measurement.bit_error_rate)
    values |= predict("aqnm", chunk.system.replace(quantizer=None), chunk.h)
    values |= predict("closed_form", chunk.system.replace(quantizer=simulation.quantizer), chunk.h)
    if chunk.truth is not None:
        values |= predict("delivered", true_system, true_h)
    design = "aqnm_" if chunk.system.quantizer is None else "closed_form_"
    yield (
        None,
        values | {x: values[design + x] for x in ("sinr_db", "bit_error_rate") if design + x in values},
    )


class Measure(NamedTuple):
    """What is recorded besides the performance, with one row for each value of the column `level`."""

    extra: Callable[[Outcome, Simulation], Levels]
    level: str | None
    plotted: tuple[str, ...]
    others: tuple[str, ...] = ()

    @property
    def metrics(self) -> list[str]:
        delivered = (f"delivered_{metric}" for metric in SERVICE)
        return list(dict.fromkeys([*self.plotted, *self.others, *PERFORMANCE, *delivered]))


MEASURES = {
    "performance": Measure(lambda *_: iter([(None, {})]), None, ("energy_efficiency",)),
    "selection": Measure(_selection, "resolution", ("selection_ratio",)),
    "convergence": Measure(_convergence, "iteration", ("mu", "settled")),
    "simulation": Measure(
        _simulation,
        None,
        ("overestimate_percent", "measured_sum_rate"),
        tuple(metric for metric in METRICS if metric.endswith(LINK)),
    ),
}


def check_measured(
    name: str,
    metrics: Iterable[str],
    entries: Sequence[Entry],
    absent: Mapping[str, str],
    measure: str = "performance",
) -> None:
    """Refuses, before the work, a metric that it would not give. `name` is the setting that asks.

    `absent` has the beginnings of the metrics that the channels cannot give, and what those need.
    """
    for metric in metrics:
        expect_choice(name, metric, MEASURES[measure].metrics)
        for start in filter(metric.startswith, absent):
            raise ValueError(f"{name} has {metric}, which needs {absent[start]}")
        if metric.endswith("floors_met") and not any(x.floors or x.match_sum_rate for x in entries):
            raise ValueError(f"{name} has {metric}, which needs a floor")
        if metric == "net_rate" and all(x.price is None for x in entries):
            raise ValueError(f"{name} has {metric}, which needs a watt_price")
        if metric in ON_REQUEST and not any(x.sleep if metric == "duty" else x.prove for x in entries):
            raise ValueError(f"{name} has {metric}, which needs {ON_REQUEST[metric]}")


def check_link(measure: str, chunk: Chunk) -> None:
    """Refuses, before the work, a link that the measure would get wrong."""
    if chunk.streams is not None and measure in ("convergence", "simulation"):
        raise ValueError(
            f"{measure} cannot be measured for users with several antennas (m in --axes, or user_antennas); "
            "with k in place of m, each antenna is a user"
        )
    if chunk.system.code is not None and measure == "simulation":
        raise ValueError("a simulation sends uncoded symbols, so it cannot honour a code")


def performance(outcome: Outcome) -> Values:
    delivered = outcome.delivered()
    return outcome.promised() | ({} if delivered is None else outcome.service("delivered", delivered))


def progress_bar(total: int, unit: str) -> tqdm:
    """It leaves nothing behind. In a log file, it is written only now and then, and not for a short run."""
    pause = 0 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10
    return tqdm(total=total, unit=unit, leave=False, delay=pause, mininterval=pause, miniters=0)


def run_entries(chunk: Chunk, entries: Sequence[Entry], warm_up: bool = False) -> Iterator[Outcome]:
    """With `warm_up`, each method first has a call that does not count, in which it may load and compile."""
    sum_rates: dict[str, Tensor] = {}
    for entry in entries:
        if entry.match_sum_rate:
            entry = entry.with_options(min_sum_rate=sum_rates[entry.match_sum_rate])
        if warm_up:
            with torch.random.fork_rng([]):
                run_entry(entry, chunk)
        outcome = run_method(entry, chunk)
        sum_rates[entry.label] = outcome.solution.sum_rate
        yield outcome


@torch.no_grad()
def measure_chunk(
    chunk: Chunk, entries: Sequence[Entry], measure: str = "performance", simulation: Simulation | None = None
) -> list[Tally]:
    tallies = []
    for entry, outcome in zip(entries, run_entries(chunk, entries), strict=True):
        common = performance(outcome)
        for level, values in MEASURES[measure].extra(outcome, simulation or Simulation()):
            tallies.append(Tally.of(entry.label, values | common, level))
    return tallies


def to_rows(
    tallies: Iterable[Tally], entries: Sequence[Entry], basis: Basis, level_name: str | None = None
) -> list[Row]:
    """The tallies' summary, with its figures in Mbit and the floors and price that each method was given."""
    given: dict[str, Row] = {entry.label: {"floor_given": entry.floor_given} for entry in entries}
    for entry in (entry for entry in entries if isinstance(entry.price, int | float)):
        given[entry.label] |= {
            "watt_price": entry.price,
            "price_given": "solver" if entry.budget_price is None else "budget",
        }
    for entry in entries:
        given[entry.label] |= {"sleep_period": entry.sleep[1]} if entry.sleep else {}
    return [
        row | in_megabits(row, basis) | basis._asdict() | given[row["method"]]
        for row in summarise(tallies, level_name)
    ]
