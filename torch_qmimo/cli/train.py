"""`qmimo train`: trains the unrolled solver from a YAML config."""

import argparse
import logging
from pathlib import Path

import yaml

from torch_qmimo.files.decoding import read_text
from torch_qmimo.files.shell import quote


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
    arguments, named = list(args.overrides), []
    if args.config is not None:
        arguments, named = (
            [f"--config={_read_config(args.config)}", *arguments],
            ["--config", str(args.config)],
        )
    command = " ".join(map(quote, ["qmimo", "train", *named, *args.overrides, "--out", str(args.out)]))
    try:
        weights = train(arguments, args.out, command)
    except argparse.ArgumentError as error:
        raise ValueError(" ".join(str(error).split())) from error
    if weights is not None:
        print(f"Wrote {weights}. Use it with: --method unrolled --checkpoint {quote(str(weights))}")


def _read_config(path: Path) -> str:
    """LightningCLI would decode the file by the locale, and ignore a byte-order mark."""
    text = read_text(path)
    try:
        if not isinstance(yaml.safe_load(text), dict):
            raise ValueError(f"{path} holds no settings")
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    return text
