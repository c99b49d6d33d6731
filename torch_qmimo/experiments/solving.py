"""One method on every channel of a file, a range of samples at a time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch

from torch_qmimo.algorithms.stream_calls import combiners
from torch_qmimo.distributed import Workers
from torch_qmimo.experiments.channels.recording import ChannelPair
from torch_qmimo.experiments.channels.source import recorded_chunk
from torch_qmimo.experiments.pricing import fit_price
from torch_qmimo.experiments.scoring.entries import Entry
from torch_qmimo.experiments.scoring.metrics import Basis, in_megabits
from torch_qmimo.experiments.scoring.outcome import Chunk, Outcome
from torch_qmimo.experiments.scoring.radiation import active_points, by_point, hardware_of, radiated_watts
from torch_qmimo.experiments.scoring.running import run_method
from torch_qmimo.experiments.scoring.statistics import Tally
from torch_qmimo.scenarios import Scenario


@dataclass(frozen=True)
class Job:
    files: ChannelPair
    scenario: Scenario
    entry: Entry
    mean_gain: float
    seed: int
    streams: int | None

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.chunk(0, 1)[0].system, self.scenario.bandwidth)

    def chunk(self, start: int, stop: int) -> tuple[Chunk, np.ndarray]:
        """With the samples that were skipped for NaN. They keep their places, to line up with the file."""
        h, truth, usable = self.files.read(start, stop)
        for channel in (h, truth) if not usable.all() else ():
            if channel is not None:
                # Zeros would make many a user's precoder divide by zero.
                stand_in = np.random.default_rng(0).normal(size=h.shape[1:])
                channel[~usable] = self.mean_gain**0.5 * stand_in
        return recorded_chunk(
            self.scenario, h, truth, self.mean_gain, self.seed, start, self.streams
        ), ~usable

    def at_mean_sum_rate(self, rate: float, workers: Workers) -> Self:
        """With the price of a watt at which the samples that are not skipped have this mean sum rate."""
        parts = self.files.estimate.chunks()
        price = fit_price(self.entry, lambda samples: self.chunk(*samples), parts, rate, workers)
        return replace(self, entry=self.entry.with_options(watt_price=price))

    def outcome(self, start: int, stop: int) -> tuple[Outcome, np.ndarray]:
        chunk, skipped = self.chunk(start, stop)
        return run_method(self.entry, chunk), skipped

    @torch.no_grad()
    def results(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """The fields of a result file."""
        outcome, skipped = self.outcome(start, stop)
        values = outcome.solution._asdict() | outcome.promised()
        if (delivered := outcome.delivered()) is not None:
            values |= outcome.service("delivered", delivered) | {"delivered_rates": delivered.rates}
        if (sleep := outcome.sleep) is not None:
            burst = sleep.burst.solution
            values |= {"sleep_state": sleep.state, "sending_rates": burst.rates, "sending_power": burst.power}
        if self.streams is not None:
            values["combiners"] = combiners(outcome.chunk.system, outcome.chunk.h, outcome.solution.w)
        if (system := outcome.chunk.system).access_points is not None:
            values["active_points"] = active_points(system, outcome.solution)
            radiated = radiated_watts(system, hardware_of(system, outcome.solution), outcome.solution.w)
            values["radiated_by_point"] = by_point(system, radiated)
        values |= in_megabits(values, self.basis)
        fields = {name: value.numpy(force=True).copy() for name, value in values.items()}
        for array in fields.values():
            array[skipped] = np.nan if array.dtype.kind == "f" else 0
        positions = self.files.estimate.positions(start, stop)
        return fields | {"skipped": skipped} | ({} if positions is None else {"positions": positions})

    def tally(self, results: Mapping[str, np.ndarray]) -> Tally:
        """The figures of the samples that were solved."""
        figures = {
            name: torch.from_numpy(x[~results["skipped"]]) for name, x in results.items() if x.ndim == 1
        }
        return Tally.of(self.entry.label, figures | {"sending": figures["antennas_on"] > 0})
