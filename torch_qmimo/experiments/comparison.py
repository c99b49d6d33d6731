"""Methods side by side on the same channels, at one setting or along a curve."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from math import prod
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_qmimo.algorithms.stream_calls import as_user_channels
from torch_qmimo.distributed import Item
from torch_qmimo.experiments.config import expect_choices
from torch_qmimo.experiments.frontiers import trace_frontier
from torch_qmimo.experiments.pricing import with_price
from torch_qmimo.experiments.scoring.entries import Entry, check_labels, share_options
from torch_qmimo.experiments.scoring.measures import performance, progress_bar, run_entries, to_rows
from torch_qmimo.experiments.scoring.metrics import METRICS, Basis, Row
from torch_qmimo.experiments.scoring.outcome import Chunk
from torch_qmimo.experiments.scoring.running import with_proof, with_sleep
from torch_qmimo.experiments.scoring.statistics import Tally
from torch_qmimo.experiments.summary import format_summary, summary_tables
from torch_qmimo.methods import find_method
from torch_qmimo.model.inputs import as_channel, as_matrices, check_finite
from torch_qmimo.model.settings import POSITIVE, check, check_count
from torch_qmimo.model.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison:
    """What `compare` or `frontier` found. It prints as a table.

    Attributes:
        rows: a dict for each method, with `method`, each metric's mean over the channels, and half the width
            of its 95% interval as `<metric>_ci95`. `overall_mbit_per_joule` is all bits over all joules.
            From `compare`, `milliseconds` is the time for a channel. From `frontier`, there is a dict for
            each point of a curve, with `swept_by`, and the point's `watt_price` or `floor_share`.
    """

    def __init__(self, rows: list[Row], entries: Sequence[Entry], system: System) -> None:
        self.rows, self._entries, self._system = rows, entries, system

    def plot(
        self,
        title: str | None = None,
        *,
        only: str | Sequence[str] = (),
        width: str | float = "page",
        math: bool = False,
    ) -> Figure:
        """A panel for each metric, with a bar or a curve for each method. Save it with `savefig`.

        Args:
            title: with one, the heading also names the floors and the number of channels.
            only: draw just these metrics, such as `"energy_efficiency"`.
            width: `"page"` or `"column"` of a journal, or inches.
            math: typeset what stands between dollar signs in the labels.
        """
        from torch_qmimo.experiments.pictures.charts import draw_bars, draw_frontier
        from torch_qmimo.experiments.pictures.notes import dac_notes
        from torch_qmimo.experiments.pictures.style import Format

        metrics = expect_choices("only", only, [x for x in METRICS if any(x in row for row in self.rows)])
        titles = [title or "", *dac_notes(self._system)]
        draw = draw_frontier if "swept_by" in self.rows[0] else draw_bars
        return draw(self.rows, self._entries, titles, Format(width, title is not None, math), metrics)

    def __repr__(self) -> str:
        return format_summary(self.rows)

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in summary_tables(self.rows))


def compare(
    methods: Mapping[str, Any] | Iterable[Any],
    h: Tensor,
    system: System,
    true_channel: Tensor | None = None,
    *,
    bandwidth: float = 100e6,
    streams: int | None = None,
    mean_sum_rate: float | None = None,
    sleep_period: float | None = None,
    sleep_states: str | Sequence[Sequence[float]] | None = None,
    prove: bool = False,
    **options: Any,
) -> Comparison:
    """Runs each method on `h`, and scores its precoder on `system`. One over the budget is flagged.

    Each method runs twice, and only the second run counts, so that its time leaves out any compilation.

    Args:
        methods: by label, or as a list. Each is a name such as `"qrzf"`, a solver or its class, a module, or
            any `f(h, system)` that returns `w` or a `Solution`. It gets copies, with `h` as a complex tensor.
        h: `[..., K, N]`, or `[..., S, K, N]` for a wideband system.
        true_channel: like `h`, which is then an estimate. The rows gain the figures `delivered_*`.
        bandwidth: in Hz, for the figures in Mbit/J and Mbit/s. It does not change the system's noise.
            Those figures also count the power model's `data_share`.
        streams: for each user. It says that `h` ends in `[K, M, N]`, for users with M antennas, and puts
            every method inside `MultiAntennaUsers`.
        mean_sum_rate: in bit/s/Hz. Each method gets the `watt_price` at which it reaches this.
        sleep_period: in seconds. Each method then sends in bursts, as in `DutyCycle`. Floors, rates and watts
            are means over time, and the rows gain the `duty`.
        sleep_states: as in `DutyCycle`.
        prove: the rows gain `lower_bound`, the watts that any linear precoder needs for the rates that the
            method gave each user, and `gap_percent`, by which its own watts exceed that. `MinPower` returns
            the best precoder that its proof finds. The limits are those of `MinPower.solve_with_bound`.
        options: each goes to every method that has a keyword of its name. All methods are judged by
            `min_sum_rate` and `min_user_rate`, in bit/s/Hz, whether they take them or not. With a
            `watt_price`, a method that takes a floor on the sum instead gets the sum rates of the first that
            takes the price, and any other has its power budget on each channel chosen by the price.

    Returns:
        A result that prints as a table, and has `rows` and `plot()`.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=8, users=2).sample(10)
        >>> found = qm.compare({"RZF": "rzf", "Loud": lambda h, system: 1e9 * h.mH}, h, system)
        >>> [(row["method"], row["within_budget"]) for row in found.rows]
        [('RZF', 1.0), ('Loud', 0.0)]
    """
    entries, chunk, basis = _read_inputs(methods, h, system, true_channel, bandwidth, streams, options)
    entries = [with_sleep(entry, sleep_period, sleep_states) for entry in entries]
    entries = with_proof(entries, chunk) if prove else entries
    entries = with_price(entries, lambda _: chunk, [0], options.get("watt_price"), mean_sum_rate)
    return Comparison(compare_on(lambda _: chunk, [0], entries, basis), entries, system)


def frontier(
    methods: Mapping[str, Any] | Iterable[Any],
    h: Tensor,
    system: System,
    true_channel: Tensor | None = None,
    *,
    bandwidth: float = 100e6,
    streams: int | None = None,
    points: int = 11,
    **options: Any,
) -> Comparison:
    """As `compare`, with a curve for each method: its overall EE against its mean sum rate.

    Each method is swept by the first of these means that it takes, which its rows name as `swept_by`:

    - `"price"`: a keyword `watt_price`, from the price with the most bits per joule down to 0.
    - `"floor"`: a keyword `min_sum_rate`, from 0 to each channel's own highest sum rate.
    - `"budget"`: it runs at 24 values of `max_power`. A price then picks one, or silence, for each channel.

    Args:
        h: `[..., K, N]`, or `[..., S, K, N]` for a wideband system.
        points: on each curve. The other arguments are those of `compare`, but for a price, sleep and proofs.

    Returns:
        A result that prints as a table, and has `rows` and `plot()`.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=4, users=2).sample(10)
        >>> found = qm.frontier(["scheduled-rzf", "rzf"], h, system, points=2)
        >>> [row["swept_by"] for row in found.rows]
        ['price', 'price', 'budget', 'budget']
    """
    entries, chunk, basis = _read_inputs(methods, h, system, true_channel, bandwidth, streams, options)
    return Comparison(trace_frontier(lambda _: chunk, [0], entries, basis, points), entries, system)


def _read_inputs(
    methods: Any,
    h: Tensor,
    system: System,
    true_channel: Tensor | None,
    bandwidth: float,
    streams: int | None,
    options: Mapping[str, Any],
) -> tuple[list[Entry], Chunk, Basis]:
    if not isinstance(system, System):
        raise TypeError(f"system must be a torch_qmimo.System, got {type(system).__name__}")
    check("bandwidth", bandwidth, POSITIVE)
    entries = share_options(_read_methods(methods), {name: x for name, x in options.items() if x is not None})
    if streams is not None:
        check_count("streams", streams)
    h = (as_channel(h, system) if streams is None else as_user_channels(h, system, streams)).detach()
    check_finite("h", h)
    chunk = Chunk(h, system, streams=streams)
    if not prod(chunk.batch({})):
        raise ValueError(f"h of shape {tuple(h.shape)} holds no channel to compare on")
    if true_channel is not None:
        true_channel = as_matrices("true_channel", true_channel, "users, antennas").detach().to(h)
        if true_channel.shape != h.shape:
            raise ValueError(f"true_channel has shape {tuple(true_channel.shape)}, and h {tuple(h.shape)}")
        check_finite("true_channel", true_channel)
    return entries, chunk._replace(truth=true_channel), Basis.of(system, bandwidth)


def _read_methods(methods: Any) -> list[Entry]:
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        raise TypeError(
            f"methods must be a dict of methods by label, or a list, got {type(methods).__name__}"
        )
    entries = []
    for label, value in methods.items() if isinstance(methods, Mapping) else ((None, x) for x in methods):
        try:
            method = find_method(value)
        except ValueError as error:
            raise ValueError(str(error) if label is None else f"method {label!r}: {error}") from error
        entries.append(Entry(method, method.label if label is None else str(label)))
    if not entries:
        raise ValueError("methods is empty")
    check_labels(entries)
    return entries


@torch.no_grad()
def compare_on(
    read: Callable[[Item], Chunk], parts: Sequence[Item], entries: Sequence[Entry], basis: Basis
) -> list[Row]:
    """One row for each entry, with its time for a channel. `read` gives the chunk of one of the `parts`."""
    tallies, seconds = [], {entry.label: 0.0 for entry in entries}
    with progress_bar(len(parts) * len(entries), "batch") as bar:
        for index, part in enumerate(parts):
            outcomes = run_entries(read(part), entries, warm_up=not index)
            for label in seconds:
                bar.set_description(label, refresh=False)
                bar.update(0)
                outcome = next(outcomes)
                tallies.append(Tally.of(label, performance(outcome)))
                seconds[label] += outcome.seconds
                bar.update()
    rows = to_rows(tallies, entries, basis)
    return [row | {"milliseconds": 1e3 * seconds[row["method"]] / row["samples"]} for row in rows]
