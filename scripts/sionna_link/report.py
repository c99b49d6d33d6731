"""Figures with intervals, as a Markdown table and as a picture."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import matplotlib
import torch
from matplotlib.figure import Figure

from scripts.sionna_link.experiment import LABELS, Result
from scripts.sionna_link.link import Delivery

RESAMPLES = 2000
BASELINE = "scheduled"
EFFICIENCY, GAIN, THROUGHPUT, SERVED = "Decoded Mbit/J", "Against scheduled RZF, %", "Mbit/s", "Users served"
FLOORS = "Required users served, %"
IN_THE_MANUAL = (EFFICIENCY, GAIN, THROUGHPUT, SERVED)
_DIGITS = {EFFICIENCY: 3, "Watts": 2}
_AXES = {
    GAIN: "Bits per joule against\nscheduled RZF (%)",
    THROUGHPUT: "Throughput (Mbit/s)",
    SERVED: "Users served",
    "Antennas on": "Antennas on",
    "BLER, %": "Blocks lost (%)",
}


class Estimate(NamedTuple):
    value: float
    margin: float  # half the width of the 95% interval


Rows = dict[str, dict[str, Estimate]]


def summarise(results: Mapping[str, Result]) -> Rows:
    """Ratios are of sums over the drops. All methods share the bootstrap's resamples, so gains are paired."""
    drops = len(results[BASELINE].delivery.watts)
    resamples = torch.randint(drops, (RESAMPLES, drops), generator=torch.Generator().manual_seed(0))
    index = torch.cat([torch.arange(drops)[None], resamples])
    means = {name: Delivery(*(x[index].mean(-1) for x in found.delivery)) for name, found in results.items()}
    efficiency = {
        name: _at_equal_throughput(x, means[BASELINE], results[name].price) for name, x in means.items()
    }

    def estimate(values: torch.Tensor) -> Estimate:
        low, high = values[1:].nanquantile(torch.tensor([0.025, 0.975]))
        return Estimate(float(values[0]), float(high - low) / 2)

    return {
        name: {
            EFFICIENCY: estimate(efficiency[name] / 1e6),
            GAIN: estimate(100 * (efficiency[name] / efficiency[BASELINE] - 1)),
            THROUGHPUT: estimate(x.throughput / 1e6),
            "BLER, %": estimate(100 * (1 - x.users_served / x.blocks_sent)),
            SERVED: estimate(x.users_served),
            FLOORS: estimate(100 * x.required_served / x.required),
            "Antennas on": estimate(x.antennas_on),
            "Watts": estimate(x.watts),
            "Seconds": Estimate(results[name].seconds, 0.0),
        }
        for name, x in means.items()
    }


def _at_equal_throughput(own: Delivery, baseline: Delivery, price: float) -> torch.Tensor:
    """Bits per joule, in the real drops and then in each resample.

    A resample upsets the equal throughputs. A method with a price restores them, at that price in watts.
    """
    if not price:
        return own.throughput / own.watts
    behind = baseline.throughput - own.throughput
    behind = behind - behind[0]
    return (own.throughput + behind) / (own.watts + behind / price)


def markdown(sites: Mapping[str, Rows], columns: Sequence[str] = ()) -> str:
    columns = columns or list(next(iter(sites.values()))[BASELINE])
    lines = [["Method", *columns], ["---", *["--:"] * len(columns)]]
    for title, rows in sites.items():
        lines.append([f"**{title}**", *[""] * len(columns)])
        lines += [[LABELS[name], *(_cell(name, x, row[x]) for x in columns)] for name, row in rows.items()]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _cell(method: str, column: str, estimate: Estimate) -> str:
    value, margin = estimate
    if math.isnan(value) or (method, column) == (BASELINE, GAIN):
        return ""
    digits = 0 if value >= 100 else _DIGITS.get(column, 1)
    text = f"{value:{'+' * (column == GAIN)},.{digits}f}".replace("-", "−")
    return f"{text} ± {margin:,.{digits}f}" if column in (EFFICIENCY, GAIN) else text


@matplotlib.rc_context({"font.size": 8, "axes.spines.top": False, "axes.spines.right": False})
def draw(sites: Mapping[str, Rows]) -> Figure:
    heights = [0.9 + 0.15 * len(rows) for rows in sites.values()]
    figure = Figure(figsize=(7.16, 0.3 + sum(heights)), layout="constrained")
    figure.suptitle("A coded link in Sionna, with 95% intervals")
    parts = figure.subfigures(len(sites), squeeze=False, height_ratios=heights).flat
    for part, (site, rows) in zip(parts, sites.items(), strict=True):
        part.suptitle(site, fontweight="bold", fontsize=8)
        for axes, column in zip(part.subplots(1, len(_AXES), sharey=True), _AXES, strict=True):
            values, margins = zip(*(row[column] for row in rows.values()), strict=True)
            axes.errorbar(
                values, [LABELS[name] for name in rows], xerr=margins, fmt="o", ms=3, color="#0072b2"
            )
            axes.axvline(0, color="0.4", linewidth=0.6, zorder=1)
            axes.set(xlabel=_AXES[column], ylim=(len(rows) - 0.5, -0.5))
            axes.grid(color="0.9")
    return figure
