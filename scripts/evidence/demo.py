"""What `make demo` shows: four ways to deliver the same sum rate, and what each costs in watts and in time.

python -m scripts.evidence.demo [--samples COUNT] [--out DIR]
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torch_qmimo as qm
from torch_qmimo.experiments.pictures.style import Format, picture, save
from torch_qmimo.experiments.scoring.metrics import Row
from torch_qmimo.files.tables import Table, write_csv
from torch_qmimo.methods import BUILT_IN

# The paper leaves both open. On other channels, no ρ from 1e-8 to 1e-2 came closer to MaxEE by as much as 1%.
PAPER_AT_ITS_BEST = {"direction_tolerance": 1e-8, "rho": 1e-4}
LABELS = {
    "qgpi-eem": "The paper's solver, tuned",
    "scheduled-rzf": "Scheduled RZF",
    "unrolled": "Pretrained layer",
    "max-ee": "MaxEE",
}
# For each figure: its name, its unit and its format.
SHOWN = {
    "overall_mbit_per_joule": ("Bits per joule", "Mbit/J at 100 MHz", ",.0f"),
    "sum_rate": ("Sum rate", "bit/s/Hz", ".1f"),
    "users_served": ("Users served", "of 8", ".1f"),
    "antennas_on": ("Antennas on", "of 32", ".1f"),
    "milliseconds": ("Time", "ms a channel", ".2f"),
}
TITLE = "The same sum rate from fewer watts: the paper's cell and power model, {:,} channels"
FLOOR = "The floor, which every method must reach, is the sum rate of the paper's solver on each channel."
TIMES = "Times are for one thread, after compilation. Scheduled RZF runs in plain torch, and is not compiled."
NOTES = (
    FLOOR,
    "The paper's solver is Q-GPI-EEM, with direction_tolerance={direction_tolerance:g} and rho={rho:g}.",
    "Scheduled RZF searches the users, the antennas and its regularisation, and optimises each user's power.",
    TIMES,
)


def measure(samples: int) -> list[Row]:
    h, system = qm.Scenario().sample(samples)
    paper = qm.QGPIEEM(system, **PAPER_AT_ITS_BEST)
    methods = {label: paper if name == "qgpi-eem" else name for name, label in LABELS.items()}
    return qm.compare(methods, h, system, min_sum_rate=paper(h).sum_rate).rows


def table(rows: list[Row]) -> Table:
    shown = SHOWN | {"power": ("Power", "W", ".2f"), "floors_met": ("Floors met", "", ".1%")}
    names, units, _ = zip(*shown.values(), strict=True)
    lines = [[row["method"], *(f"{row[x]:{style}}" for x, (*_, style) in shown.items())] for row in rows]
    return Table([["", *names], ["", *units]], lines, [note.format_map(PAPER_AT_ITS_BEST) for note in NOTES])


def draw(rows: list[Row]) -> Figure:
    colours = [BUILT_IN[name].look.colour for name in LABELS]
    with picture(Format("page"), 2.05, TITLE.format(rows[0]["samples"]), FLOOR) as figure:
        figure.supxlabel(TIMES, fontsize=7, color="0.3")
        panels = figure.subplots(1, len(SHOWN), sharey=True, width_ratios=[2.4, *[1] * (len(SHOWN) - 1)])
        for axes, (metric, (name, unit, style)) in zip(panels, SHOWN.items(), strict=True):
            values = [row[metric] for row in rows]
            bars = axes.barh([row["method"] for row in rows], values, 0.7, color=colours, alpha=0.8)
            labels = [f"{x:{style}}" for x in values]
            if axes is panels[0]:
                labels[1:] = [f"{x:{style}} ({x / values[0] - 1:+.0%})" for x in values[1:]]
            axes.bar_label(bars, labels, padding=2, fontsize=7.5)
            axes.set_title(f"{name}\n({unit})", loc="left", fontweight="bold" if axes is panels[0] else None)
            axes.set(xticks=[], xlim=(0, 1.65 * max(values)))
            axes.grid(visible=False)
            axes.spines["bottom"].set_visible(False)
            axes.tick_params("y", length=0, labelsize=8)
        panels[0].invert_yaxis()
    return figure


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--out", type=Path, default=Path("results/demo"))
    args = parser.parse_args(words)
    torch.set_num_threads(1)
    print(f"{TITLE.format(args.samples)}\nA first run compiles kernels for a few minutes.\n", flush=True)
    rows = measure(args.samples)
    write_csv(args.out / "compare.csv", rows)
    save(draw(rows), args.out / "compare.png")
    print(f"{table(rows).text()}\n\nwrote {args.out / 'compare.csv'} and {args.out / 'compare.png'}")
    print("For every solver, other hardware or your own channels, see `qmimo compare --help`.")


if __name__ == "__main__":
    main()
