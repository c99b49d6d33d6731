"""What each metric is called in a picture and in a table, and tables for the terminal."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torch_qmimo.experiments.statistics import Row


class Metric(NamedTuple):
    name: str
    unit: str = ""
    style: str = ".2f"

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


METRICS = {
    "energy_efficiency": Metric("EE", "bit/J/Hz"),
    "sum_rate": Metric("Sum SE", "bit/s/Hz"),
    "users_served": Metric("Users served"),
    "antennas_on": Metric("Antennas on", style=".1f"),
    "power": Metric("Power", "W"),
    "iterations": Metric("Iterations", style=".1f"),
    "converged": Metric("Converged", style=".1%"),
    "feasible": Metric("Floors met", style=".1%"),
    "selection_ratio": Metric("Share of antennas kept on"),
    "mu": Metric("μ", "bit/J/Hz"),
    "settled": Metric("Share of channels where μ has settled"),
    "overestimate_percent": Metric("Overestimate of the sum SE", "%"),
    "sinr_db": Metric("SINR of served users", "dB"),
    "bit_error_rate": Metric("Bit error rate of served users", style=".2e"),
}
MEASURED = ("sinr_db", "sum_rate", "energy_efficiency", "users_served", "bit_error_rate")
METRICS |= {
    f"measured_{key}": METRICS[key]._replace(name=f"{METRICS[key].name}, measured") for key in MEASURED
}
SUMMARY = ("energy_efficiency", "sum_rate", "users_served", "antennas_on", "power")


def with_service(metrics: Iterable[str]) -> list[str]:
    """Adds the sum SE and the users served to any EE, which alone favours serving almost nobody."""
    metrics = list(metrics)
    for prefix in ("", "measured_"):
        if f"{prefix}energy_efficiency" in metrics:
            metrics += [f"{prefix}sum_rate", f"{prefix}users_served"]
    return list(dict.fromkeys(metrics))


def format_mean(row: Row, metric: str, *, interval: bool = True) -> str:
    mean, half_width, style = row[metric], row[f"{metric}_ci95"], METRICS[metric].style
    if mean is None:
        return "-"
    return (
        f"{mean:{style}} +/- {half_width:{style}}"
        if interval and half_width is not None
        else f"{mean:{style}}"
    )


def align(lines: Sequence[Sequence[str]]) -> str:
    """The first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in lines
    )


def format_summary(rows: Sequence[Row]) -> str:
    metrics = [*SUMMARY, *["feasible"] * any(row["feasible"] < 1 for row in rows)]
    lines = [["Method", *(METRICS[metric].title for metric in metrics)]]
    for row in rows:
        floor = f", floor {row['floor_share']:.0%}" if "floor_share" in row else ""
        cells = (format_mean(row, metric, interval=metric in SUMMARY[:2]) for metric in metrics)
        lines.append([row["method"] + floor, *cells])
    return align(lines)


def format_simulation(row: Row) -> str:
    lines = [["", "AQNM", "Measured"]]
    for metric in filter(row.__contains__, MEASURED):
        lines.append(
            [METRICS[metric].title, format_mean(row, metric), format_mean(row, f"measured_{metric}")]
        )
    return (
        f"{align(lines)}\n{METRICS['overestimate_percent'].title}: {format_mean(row, 'overestimate_percent')}"
    )
