"""qmimo sweep: runs a study described in YAML."""

import argparse
from pathlib import Path

from torch_qmimo.distributed import join_workers


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="STUDY.yaml", type=Path)
    parser.add_argument(
        "--samples", metavar="COUNT", type=int, help="channels a point, replacing the study's"
    )
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        required=True,
        help="gets results.csv, results.png and state/; run the same command again to resume",
    )


def run(args: argparse.Namespace) -> None:
    from torch_qmimo.experiments.study import load_study
    from torch_qmimo.experiments.sweep import run_study

    study = load_study(args.study, args.samples)
    with join_workers() as workers:
        run_study(study, args.out / "results", args.out / "state", workers)
