"""The pictures of a comparison and of a frontier."""

from collections.abc import Sequence
from pathlib import Path

from torch_qmimo.experiments.measures import Entry
from torch_qmimo.experiments.metrics import METRICS, SUMMARY
from torch_qmimo.experiments.statistics import Row
from torch_qmimo.experiments.style import column, legend_names, method_looks, picture


def draw_bars(
    rows: Sequence[Row], entries: Sequence[Entry], title: str, path: Path, metrics: Sequence[str] = SUMMARY
) -> None:
    """One panel for each metric, with a bar for each row."""
    looks, names = method_looks(entries), legend_names(entries)
    colours = [looks[row["method"]]["color"] for row in rows]
    with picture(
        path, title, rows[0]["samples"], max(7, 2.2 + 1.8 * len(metrics)), 1.5 + 0.27 * len(rows)
    ) as figure:
        panels = figure.subplots(1, len(metrics), sharey=True, squeeze=False)[0]
        for axes, metric in zip(panels, metrics, strict=True):
            means, intervals = column(rows, metric), column(rows, f"{metric}_ci95")
            bars = axes.barh(range(len(rows)), means, xerr=intervals, color=colours, alpha=0.6, ecolor="0.2")
            axes.bar_label(bars, [f"{mean:{METRICS[metric].style}}" for mean in means], padding=2, fontsize=8)
            axes.set_xlabel(METRICS[metric].title)
            axes.margins(x=0.3, y=0.02)
            axes.grid(visible=False, axis="y")
        panels[0].set_yticks(range(len(rows)), [names[row["method"]] for row in rows])
        panels[0].invert_yaxis()


def draw_frontier(rows: Sequence[Row], entries: Sequence[Entry], title: str, path: Path) -> None:
    """EE and users served against the sum SE. An entry with several rows is a curve."""
    looks, names = method_looks(entries), legend_names(entries)
    with picture(path, title, rows[0]["samples"], 8, 5.6) as figure:
        panels = figure.subplots(2, sharex=True, height_ratios=(5, 2))
        for axes, metric in zip(panels, ("energy_efficiency", "users_served"), strict=True):
            for label, look in looks.items():
                own = [row for row in rows if row["method"] == label]
                axes.errorbar(
                    column(own, "sum_rate"),
                    column(own, metric),
                    column(own, f"{metric}_ci95"),
                    column(own, "sum_rate_ci95"),
                    elinewidth=0.6,
                    **look | ({} if len(own) > 1 else {"linestyle": "none"}),
                )
            axes.set_ylabel(METRICS[metric].title)
            axes.set_ylim(0, 1.06 * axes.get_ylim()[1])
        panels[1].set_xlabel(METRICS["sum_rate"].title)
        panels[1].set_xlim(left=0)
        handles = [bars.lines[0] for bars in panels[0].containers]
        figure.legend(handles, list(names.values()), loc="outside right center")
