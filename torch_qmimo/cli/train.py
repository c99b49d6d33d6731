"""`qmimo train`: trains the unrolled solver from a YAML config."""

import argparse
import logging
import shlex
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", metavar="YAML", type=Path, help="default: 500 steps on the paper's scenario"
    )
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        required=True,
        help="the run's folder; a run found there is resumed",
    )
    parser.set_defaults(overrides=[])
    parser.allow_abbrev = False
    parser.epilog = (
        "Any key of the config is also a flag, such as --trainer.max_epochs 20 or --model.num_layers 6."
    )


def run(args: argparse.Namespace) -> None:
    from torch_qmimo.training.run import train

    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    arguments = list(args.overrides)
    if args.config is not None:
        if not args.config.is_file():
            raise ValueError(f"the config {args.config} does not exist")
        arguments = ["--config", str(args.config), *arguments]
    try:
        weights = train(
            arguments, args.out, shlex.join(["qmimo", "train", *arguments, "--out", str(args.out)])
        )
    except argparse.ArgumentError as error:
        raise ValueError(" ".join(str(error).split())) from error
    if weights is not None:
        print(f"Wrote {weights}. Use it with: --method unrolled --checkpoint {shlex.quote(str(weights))}")
