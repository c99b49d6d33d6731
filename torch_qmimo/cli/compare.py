"""qmimo compare: every solver on the same channels."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_qmimo.cli import experiment_options, method_options, picture_options, system_options
from torch_qmimo.experiments.scoring.entries import Entry
from torch_qmimo.methods import PRICES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    system_options.add_quantizer_argument(experiment_options.add_source_arguments(parser, samples=500))
    method_options.add_sleep_and_proof_arguments(method_options.add_method_arguments(parser, several=True))
    picture_options.add_only_argument(picture_options.add_picture_arguments(parser))
    parser.add_argument("--out", metavar="DIR", type=Path, help="gets compare.csv and the picture")


def run(args: argparse.Namespace) -> None:
    from torch_qmimo.experiments.comparison import compare_on
    from torch_qmimo.experiments.pictures.charts import draw_bars

    experiment_options.run_methods(args, _read_entries, compare_on, draw_bars)


def _read_entries(args: argparse.Namespace, options: dict[str, Any]) -> list[Entry]:
    entries = method_options.read_entries(args, options)
    named = {entry.method.name: entry for entry in entries}
    rival = named.get("qgpi-eem")
    if rival is None or options.keys() & {"min_sum_rate", *PRICES}:
        return entries
    # EE is only comparable at equal throughput, so those rows come first.
    matched = [
        replace(x, label=f"{x.label} at {rival.label}'s SE", match_sum_rate=rival.label)
        for x in map(named.get, ("scheduled-rzf", "unrolled", "max-ee"))
        if x is not None
    ]
    return [rival, *matched, *(x for x in entries if x is not rival)] if matched else entries
