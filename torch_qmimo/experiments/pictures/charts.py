"""The pictures of a comparison and of a frontier."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from torch_qmimo.experiments.pictures.notes import floor_notes, row_notes
from torch_qmimo.experiments.pictures.style import (
    DELIVERED,
    Format,
    column,
    label_metric,
    legend_shape,
    method_looks,
    picture,
    text_inches,
    wrap,
)
from torch_qmimo.experiments.scoring.entries import Entry
from torch_qmimo.experiments.scoring.metrics import METRICS, SUMMARY, Row, is_over_budget, with_budget_flag

_NARROWEST_PANEL = 0.85
_PROMISED_ALPHA, _ALPHA = 0.25, 0.65


def draw_bars(
    rows: Sequence[Row],
    entries: Sequence[Entry],
    titles: Sequence[str],
    form: Format,
    metrics: Sequence[str] | None = None,
) -> Figure:
    """One panel for each metric, with a bar for each row, or two if there is a true channel."""
    missed = any(row.get(x, 1) < 1 for row in rows for x in ("floors_met", "delivered_floors_met"))
    usual = [SUMMARY[0], "overall_mbit_per_joule", *SUMMARY[1:], *["floors_met"] * missed]
    metrics = metrics or [metric for metric in usual if any(metric in row for row in rows)]
    form = form.with_default("column" if len(metrics) == 1 else "page")
    looks, paired = method_looks(entries), any(f"delivered_{x}" in row for x in metrics for row in rows)
    names = [wrap(with_budget_flag(row["method"], [row]), min(1.6, form.inches() / 3)) for row in rows]
    room = form.inches() - 0.9 * text_inches(names)
    strips = math.ceil(len(metrics) / max(1, int(room / _NARROWEST_PANEL)))
    columns = math.ceil(len(metrics) / strips)
    pitch = max(0.27 if paired else 0.17, 0.13 * max(1 + name.count("\n") for name in names))
    height = 0.45 + strips * (0.6 + pitch * len(rows)) + 0.2 * paired
    with picture(form, height, *titles, *floor_notes(entries), *row_notes(rows)) as figure:
        grid = figure.subplots(strips, columns, sharey=True, squeeze=False)
        for axes, metric in zip(grid.flat, metrics, strict=False):
            _draw_bar_panel(axes, rows, metric, [looks[row["method"]]["color"] for row in rows])
            label_metric(axes, "x", metric, room / columns - 0.1, rows)
        for unused in grid.flat[len(metrics) :]:
            unused.remove()
        grid[0, 0].set_yticks(range(len(rows)), names)
        grid[0, 0].set_ylim(len(rows) - 0.4, -0.6)
        if paired:
            handles = [Patch(facecolor="black", alpha=alpha) for alpha in (_PROMISED_ALPHA, _ALPHA)]
            figure.legend(handles, ["Promised", "Delivered"], loc="outside lower center", ncols=2)
    return figure


def _draw_bar_panel(axes: Axes, rows: Sequence[Row], metric: str, colours: list[str]) -> None:
    views = [(metric, 0.0, 0.8, _ALPHA)]
    if any(f"delivered_{metric}" in row for row in rows):
        views = [(metric, -0.21, 0.42, _PROMISED_ALPHA), (f"delivered_{metric}", 0.21, 0.42, _ALPHA)]
    for name, shift, thickness, alpha in views:
        means = column(rows, name)
        bars = axes.barh(
            np.arange(len(rows)) + shift,
            np.nan_to_num(means),
            thickness,
            xerr=np.nan_to_num(column(rows, f"{name}_ci95")),
            color=colours,
            alpha=alpha,
            hatch=["xxxxx" * is_over_budget(row) for row in rows],
            error_kw={"ecolor": "0.2", "elinewidth": 0.7},
        )
        style = ".0%" if METRICS[metric].is_share else ".0f" if np.nan_to_num(means).max() >= 1000 else ".3g"
        axes.bar_label(
            bars, ["" if math.isnan(x) else f"{x:{style}}" for x in means], padding=2, fontsize=6.5
        )
    axes.margins(x=0.5)
    if not np.nan_to_num(column(rows, metric)).any():
        axes.set_xlim(left=0)
    axes.locator_params("x", nbins=3, steps=[1, 2, 5, 10])
    if METRICS[metric].is_share:
        axes.set_xticks([0, 0.5, 1])
    axes.grid(visible=False, axis="y")
    axes.tick_params("y", length=0)


def draw_frontier(
    rows: Sequence[Row],
    entries: Sequence[Entry],
    titles: Sequence[str],
    form: Format,
    metrics: Sequence[str] | None = None,
) -> Figure:
    """A panel for each metric against the sum SE. Each entry is a curve."""
    metrics, form = metrics or ("overall_energy_efficiency", "users_served"), form.with_default("column")
    looks, width = method_looks(entries), form.inches()
    own = {label: [row for row in rows if row["method"] == label] for label in looks}
    legend = {
        with_budget_flag(f"{label}, by {own[label][0]['swept_by']}", own[label]): Line2D([], [], **look)
        for label, look in looks.items()
    }
    if paired := "delivered_sum_rate" in rows[0]:
        legend["Delivered"] = Line2D([], [], color="0.4", **DELIVERED)
    legend_columns, legend_height = legend_shape(list(legend), width)
    heights = [1.4 + 0.25 * width, *[1.0] * (len(metrics) - 1)]
    with picture(
        form, sum(heights) + legend_height, *titles, *floor_notes(entries), *row_notes(rows)
    ) as figure:
        panels = figure.subplots(len(metrics), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
        for axes, metric, height in zip(panels, metrics, heights, strict=True):
            for label, look in looks.items():
                values = (
                    column(own[label], x) for x in ("sum_rate", metric, f"{metric}_ci95", "sum_rate_ci95")
                )
                axes.errorbar(*values, elinewidth=0.5, **look)
                if paired:
                    delivered = (column(own[label], f"delivered_{x}") for x in ("sum_rate", metric))
                    axes.plot(*delivered, color=look["color"], **DELIVERED)
            axes.set_ylim(0, 1.06 * axes.get_ylim()[1])
            label_metric(axes, "y", metric, height, rows)
        label_metric(panels[-1], "x", "sum_rate", width)
        panels[-1].set_xlim(left=0)
        figure.align_ylabels(panels)
        figure.legend(legend.values(), list(legend), loc="outside lower center", ncols=legend_columns)
    return figure
