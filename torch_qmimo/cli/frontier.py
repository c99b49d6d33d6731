"""qmimo frontier: the best EE at each sum SE, with the other solvers as points."""

import argparse
from pathlib import Path

from torch_qmimo.cli import experiment_options
from torch_qmimo.methods import METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    experiment_options.add_source_arguments(parser, samples=500)
    group = experiment_options.add_solver_arguments(parser)
    group.add_argument("--points", metavar="COUNT", type=int, default=11, help="on the curve; default: 11")
    parser.add_argument("--out", metavar="DIR", type=Path, help="gets frontier.csv and frontier.png")


def run(args: argparse.Namespace) -> None:
    from torch_qmimo.experiments.charts import draw_frontier
    from torch_qmimo.experiments.comparison import trace_frontier
    from torch_qmimo.experiments.metrics import format_summary
    from torch_qmimo.files.tables import write_csv

    paths = experiment_options.output_paths(args, "frontier.csv", "frontier.png")
    entries = experiment_options.read_entries(args, ["max-ee", *(args.methods or METHODS)])
    source = experiment_options.read_source(args)
    title = experiment_options.describe(args, source)
    print(f"{title}; {source.samples} channels", flush=True)
    rows = trace_frontier(source, entries[0], entries[1:], args.points)
    print(format_summary(rows))
    if paths:
        write_csv(paths[0], rows)
        draw_frontier(rows, entries, title, paths[1])
        print(f"wrote {paths[0]} and {paths[1]}")
