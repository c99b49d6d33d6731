"""qmimo frontier: each method's overall EE against its sum SE."""

import argparse
from functools import partial
from pathlib import Path

from torch_qmimo.cli import experiment_options, method_options, picture_options, system_options
from torch_qmimo.methods import PRICES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    system_options.add_quantizer_argument(experiment_options.add_source_arguments(parser, samples=500))
    group = method_options.add_method_arguments(parser, several=True, without=["min_sum_rate", *PRICES])
    group.add_argument("--points", metavar="COUNT", type=int, default=11, help="on each curve; default: 11")
    picture_options.add_only_argument(picture_options.add_picture_arguments(parser))
    parser.add_argument("--out", metavar="DIR", type=Path, help="gets frontier.csv and the picture")


def run(args: argparse.Namespace) -> None:
    from torch_qmimo.experiments.frontiers import trace_frontier
    from torch_qmimo.experiments.pictures.charts import draw_frontier

    read_entries = partial(method_options.read_entries, first=["max-ee"], also=["max-rate"])
    trace = partial(trace_frontier, points=args.points)
    experiment_options.run_methods(args, read_entries, trace, draw_frontier)
