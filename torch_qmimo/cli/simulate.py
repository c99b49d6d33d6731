"""qmimo simulate: one solver's precoders through real quantizers, beside the AQNM's prediction."""

import argparse
from pathlib import Path

from torch_qmimo.cli import experiment_options, method_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    experiment_options.add_source_arguments(parser, samples=100)
    method_options.add_method_arguments(parser)
    group = parser.add_argument_group("link")
    group.add_argument(
        "--quantizer", choices=("lloyd-max", "uniform"), default="lloyd-max", help="default: lloyd-max"
    )
    group.add_argument(
        "--modulation",
        choices=("gaussian", "qpsk", "16qam", "64qam", "256qam"),
        default="gaussian",
        help="default: gaussian, which has no bit error rate",
    )
    group.add_argument("--symbols", metavar="COUNT", type=int, default=4096, help="a channel; default: 4096")
    parser.add_argument("--out", metavar="DIR", type=Path, help="gets simulate.csv")


def run(args: argparse.Namespace) -> None:
    from torch_qmimo.experiments import comparison
    from torch_qmimo.experiments.measures import Entry
    from torch_qmimo.experiments.metrics import format_simulation
    from torch_qmimo.experiments.simulation import Simulation
    from torch_qmimo.files.tables import write_csv

    paths = experiment_options.output_paths(args, "simulate.csv")
    simulation = Simulation(quantizer=args.quantizer, modulation=args.modulation, symbols=args.symbols)
    entry = Entry.of(args.method, **method_options.read_options(args))
    source = experiment_options.read_source(args)
    print(f"{experiment_options.describe(args, source)}; {source.samples} channels")
    print(f"{entry.label}, {args.symbols} {args.modulation} symbols, {args.quantizer} quantizers", flush=True)
    rows = comparison.compare(source, [entry], simulation)
    print(format_simulation(rows[0]))
    if simulation.qam:
        print("Both SE columns are log2(1 + SINR), which can exceed what this constellation carries.")
    if rows[0]["feasible"] < 1:
        print(f"The floors are met on {rows[0]['feasible']:.1%} of the channels, under the AQNM.")
    if paths:
        write_csv(paths[0], rows)
        print(f"wrote {paths[0]}")
