"""qmimo compare: every solver on the same channels."""

import argparse
from dataclasses import replace
from pathlib import Path

from torch_qmimo.cli import experiment_options
from torch_qmimo.methods import METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    experiment_options.add_source_arguments(parser, samples=500)
    group = experiment_options.add_solver_arguments(parser)
    group.add_argument("--min-sum-rate", metavar="RATE", type=float, help="max-ee's floor on the sum SE")
    parser.add_argument("--out", metavar="DIR", type=Path, help="gets compare.csv and compare.png")


def run(args: argparse.Namespace) -> None:
    from torch_qmimo.experiments.charts import draw_bars
    from torch_qmimo.experiments.comparison import compare
    from torch_qmimo.experiments.metrics import format_summary
    from torch_qmimo.files.tables import write_csv

    paths = experiment_options.output_paths(args, "compare.csv", "compare.png")
    entries = experiment_options.read_entries(args, args.methods or list(METHODS))
    named = {entry.method: entry for entry in entries}
    if {"max-ee", "qgpi-eem"} <= named.keys() and args.min_sum_rate is None:
        # EE is only comparable at equal throughput.
        rival = named["qgpi-eem"]
        matched = replace(named["max-ee"], label=f"MaxEE at {rival.label}'s SE", match_sum_rate=rival.label)
        entries.insert(entries.index(rival) + 1, matched)
    source = experiment_options.read_source(args)
    title = experiment_options.describe(args, source)
    print(f"{title}; {source.samples} channels", flush=True)
    rows = compare(source, entries)
    print(format_summary(rows))
    if paths:
        write_csv(paths[0], rows)
        draw_bars(rows, entries, title, paths[1])
        print(f"wrote {paths[0]} and {paths[1]}")
