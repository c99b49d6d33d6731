"""Parses the command line and turns expected failures into one line and a non-zero exit."""

import argparse
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version

from torch_qmimo.cli.abbreviations import spell_out
from torch_qmimo.cli.stopping import INTERRUPTED, stop_soon_after_a_signal

# Each name is a module of this package with `add_arguments(parser)` and `run(args)`.
COMMANDS = {
    "solve": "compute precoders for a channel file",
    "inspect": "list what a file holds and suggest the command that reads it",
    "compare": "run every solver on a file or a generated scenario",
    "frontier": "trace each solver's EE against the sum SE",
    "train": "train the unrolled solver",
    "simulate": "send symbols through real quantizers and compare with the model",
    "sweep": "run a study described in YAML",
    "reproduce": "redraw the paper's eight figures",
    "compile": "build the fused CPU kernels ahead of time",
}
# torch has no exception of its own for the CPU's memory.
_OUT_OF_MEMORY = re.compile(r"can't allocate memory|not enough memory|out of memory|bad_alloc", re.I)


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="qmimo", description="Energy-efficient precoding for quantized massive MIMO."
    )
    parser.add_argument("--version", action="version", version=version("torch-qmimo"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        subparser = commands.add_parser(name, help=summary, description=summary)
        if words[:1] == [name]:
            command = import_module(f"torch_qmimo.cli.{name}")
            command.add_arguments(subparser)
            words[1:], hidden_units = spell_out(name, subparser, words[1:])
            for warning in hidden_units:
                print(f"warning: {warning}", file=sys.stderr)
    args, unknown = parser.parse_known_args(words)
    if "overrides" in args:
        args.overrides = unknown
    elif unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    interrupted = f"qmimo {args.command}: interrupted"
    if argv is None:
        # A terminated command cleans up after itself, as an interrupted one does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        # Training needs the time to end its step and save its state.
        if args.command != "train":
            stop_soon_after_a_signal(interrupted)
    try:
        with warnings.catch_warnings():
            if args.command != "train":
                # These commands warn of an implausible SNR and of a floor above a cap in their own terms.
                warnings.filterwarnings("ignore", r"the mean SNR|\w+ is above .*the code's max_rate")
            command.run(args)
    except (ValueError, OSError) as error:
        print(f"qmimo {args.command}: error: {error}", file=sys.stderr)
        return 1
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and not _OUT_OF_MEMORY.search(str(error)):
            raise
        print(f"qmimo {args.command}: error: {_describe_shortage(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(interrupted, file=sys.stderr)
        return INTERRUPTED
    return 0


def _describe_shortage(error: Exception) -> str:
    asked = re.search(r"allocate ([\d.]+ \w+)", str(error))
    size = f" when asking for {asked[1]}" if asked else ""
    return f"out of memory{size}; free some, or use fewer samples, subcarriers, users or antennas"
