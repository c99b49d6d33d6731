"""The flags that choose one solver and its options. Importing this does not load torch."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_qmimo.cli.options import flag, not_negative
from torch_qmimo.methods import METHODS, build_solver

if TYPE_CHECKING:
    from torch_qmimo.model.system import System
    from torch_qmimo.solvers.base import Solver

EFFORTS = ("fast", "balanced", "thorough")
_METHODS_TAKING = {
    "checkpoint": ("unrolled",),
    "min_sum_rate": ("max-ee", "unrolled"),
    "min_user_rate": ("max-ee",),
    "effort": ("max-ee",),
    "backend": ("max-ee", "unrolled", "qgpi-eem", "qgpi-sem", "gpi-sem"),
}


def add_method_arguments(parser: argparse.ArgumentParser, *, default: str = "qgpi-eem") -> None:
    group = parser.add_argument_group("solver")
    group.add_argument("--method", choices=METHODS, default=default, help=f"default: {default}")
    descriptions: dict[str, dict[str, Any]] = {
        "checkpoint": {"metavar": "FILE", "type": Path, "help": "weights from `qmimo train`"},
        "min_sum_rate": {"metavar": "RATE", "type": not_negative, "help": "floor on the sum SE, bit/s/Hz"},
        "min_user_rate": {"metavar": "RATE", "type": not_negative, "help": "floor on each user's rate"},
        "effort": {"choices": EFFORTS, "help": "speed against quality"},
        "backend": {"choices": ("auto", "torch", "fused"), "help": "implementation"},
    }
    for name, description in descriptions.items():
        description["help"] += f" ({', '.join(_METHODS_TAKING[name])})"
        group.add_argument(flag(name), **description)


def read_options(args: argparse.Namespace) -> dict[str, Any]:
    """The solver flags that were given. One that the method cannot honour is an error."""
    options = {name: getattr(args, name) for name in _METHODS_TAKING if getattr(args, name) is not None}
    for name in options:
        if args.method not in _METHODS_TAKING[name]:
            able = " or ".join(_METHODS_TAKING[name])
            raise ValueError(f"{args.method} cannot honour {flag(name)}; use --method {able}")
    return options


def build_method(args: argparse.Namespace, system: System) -> Solver:
    return build_solver(args.method, system, **read_options(args))
