"""qmimo simulate: one solver's precoders through real quantizers, beside the models' predictions."""

import argparse
from pathlib import Path

from torch_qmimo.cli import experiment_options, method_options, system_options
from torch_qmimo.experiments.scoring.metrics import Basis


def add_arguments(parser: argparse.ArgumentParser) -> None:
    experiment_options.add_source_arguments(parser, samples=100)
    method_options.add_method_arguments(parser, without=["mean_sum_rate"])
    group = parser.add_argument_group("link")
    group.add_argument(
        "--quantizer",
        choices=system_options.QUANTIZERS,
        default="lloyd-max",
        help="the simulated converters; default: lloyd-max",
    )
    group.add_argument(
        "--design",
        choices=("aqnm", "real"),
        default="aqnm",
        help="design under the AQNM, or against the simulated converters; default: aqnm",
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
    from torch_qmimo.experiments.scoring.measures import check_link, measure_chunk, to_rows
    from torch_qmimo.experiments.scoring.simulation import Simulation
    from torch_qmimo.experiments.summary import format_simulation
    from torch_qmimo.files.tables import write_csv

    paths = experiment_options.output_paths(args, draws=False)
    simulation = Simulation(quantizer=args.quantizer, modulation=args.modulation, symbols=args.symbols)
    source = experiment_options.read_source(args, quantizer=args.quantizer if args.design == "real" else None)
    check_link("simulation", source.first)
    entry = method_options.read_entry(args, method_options.read_options(args, source.scenario))
    experiment_options.announce(args, source)
    design = "for them" if args.design == "real" else "under the AQNM"
    symbols = f"{simulation.symbols_on_each(source.sizes.subcarriers or 1)} {args.modulation} symbols"
    band = " on each subcarrier" * bool(source.sizes.subcarriers)
    print(f"{symbols}{band} through {args.quantizer} quantizers; {entry.label} designed {design}", flush=True)
    tallies = (
        x for chunk in source.chunks() for x in measure_chunk(chunk, [entry], "simulation", simulation)
    )
    rows = to_rows(tallies, [entry], Basis.of(source.first.system, source.scenario.bandwidth))
    print(format_simulation(rows[0], method_options.in_mbit(args)))
    if simulation.qam:
        print("Each SE is log2(1 + SINR), which can exceed what this constellation carries.")
    if paths:
        write_csv(paths[0], rows)
        print(f"wrote {paths[0]}")
