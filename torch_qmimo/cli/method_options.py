"""The flags that choose solvers and their options. Importing this does not load torch."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_qmimo.cli.options import (
    assignment,
    flag,
    given_flags,
    not_negative,
    numbers_or_path,
    period,
    positive,
)
from torch_qmimo.cli.system_options import check_lengths
from torch_qmimo.experiments.scoring.entries import (
    RATE_UNITS,
    Entry,
    check_labels,
    in_spectral_units,
    share_options,
    takers,
)
from torch_qmimo.experiments.vectors import VECTORS, load_vector
from torch_qmimo.methods import BUILT_IN, FLOORS, PRICES, find_method, methods_taking

if TYPE_CHECKING:
    from torch_qmimo.experiments.scoring.outcome import Chunk
    from torch_qmimo.scenarios import Scenario

_NAMES = f"{', '.join(BUILT_IN)}, or module:Name for code of your own"
_FOR_EACH_USER = "one number, a list or a file"
# Which solvers take an option is read from their signatures.
OPTION_FLAGS: dict[str, dict[str, Any]] = {
    "min_sum_rate": {"metavar": "RATE", "type": not_negative, "help": "floor on the sum of the rates"},
    "min_user_rate": {
        "metavar": "RATE",
        "type": numbers_or_path,
        "help": f"floor on each user: {_FOR_EACH_USER}",
    },
    "user_weights": {
        "metavar": "WEIGHTS",
        "type": numbers_or_path,
        "help": "of the users' rates: a list or a file",
    },
    "watt_price": {
        "metavar": "PRICE",
        "type": not_negative,
        "help": "in bit/s/Hz for each watt: maximise the sum rate less the price of the watts",
    },
    "mean_sum_rate": {
        "metavar": "RATE",
        "type": positive,
        "help": "fit one price of a watt for all channels, at which their mean sum rate is this",
    },
    "max_antennas": {"metavar": "COUNT", "type": int, "help": "the most that may be on"},
    "outage": {
        "metavar": "SHARE",
        "type": float,
        "help": "of true channels on which the floors may be missed",
    },
    "effort": {"choices": ("fast", "balanced", "thorough"), "help": "the search's speed against its quality"},
    "direction_tolerance": {
        "metavar": "EPS",
        "type": not_negative,
        "help": "at which the paper's Algorithm 1 stops; default: 0.1, and its other reading is 1e-8",
    },
    "starts": {"metavar": "COUNT", "type": int, "help": "from which the layer runs, keeping the best"},
    "checkpoint": {"metavar": "FILE", "type": Path, "help": "weights from `qmimo train`"},
    "backend": {"choices": ("auto", "torch", "fused"), "help": "implementation"},
}


def add_method_arguments(
    parser: argparse.ArgumentParser, *, several: bool = False, without: Sequence[str] = ()
) -> argparse._ArgumentGroup:
    if several:
        group = parser.add_argument_group("solvers", "Each option goes to every solver that takes it.")
        group.add_argument(
            "--methods", metavar="NAME", nargs="+", help=f"{_NAMES}; default: all that can run"
        )
    else:
        group = parser.add_argument_group("solver", "An option that the solver cannot honour is an error.")
        group.add_argument(
            "--method", metavar="NAME", default="qgpi-eem", help=f"{_NAMES}; default: qgpi-eem"
        )
    for name in OPTION_FLAGS:
        if name not in without:
            add_option(group, name)
    group.add_argument(
        "--rate-unit",
        type=_rate_unit,
        choices=RATE_UNITS,
        help="of the floors and a mean sum rate; default: bit/s/Hz, or the unit that a file of floors states",
    )
    group.add_argument(
        "--option",
        metavar="NAME=VALUE",
        type=assignment,
        action="append",
        help="any other keyword of a solver, such as rho=1e-4; may be repeated",
    )
    return group


def add_sleep_and_proof_arguments(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--sleep-period",
        metavar="SECONDS",
        type=period,
        help="send one burst in each period, such as 20ms, and sleep; floors and figures are means over time",
    )
    group.add_argument(
        "--sleep-state",
        metavar=("WATTS", "SECONDS", "JOULES"),
        type=not_negative,
        nargs=3,
        action="append",
        help="with its transition's time and energy; may be repeated; default: the states of --site",
    )
    group.add_argument(
        "--prove", action="store_true", help="bound the watts that any precoder needs for the same rates"
    )


def with_sleep_and_proof(args: argparse.Namespace, entries: Sequence[Entry], first: Chunk) -> list[Entry]:
    from torch_qmimo.experiments.scoring.running import with_proof, with_sleep

    entries = [with_sleep(entry, args.sleep_period, args.sleep_state, args.site) for entry in entries]
    return with_proof(entries, first) if args.prove else entries


def add_option(group: argparse._ActionsContainer, name: str) -> None:
    group.add_argument(flag(name), **OPTION_FLAGS[name])


def _rate_unit(text: str) -> str:
    return {unit.lower(): unit for unit in RATE_UNITS}.get(text.lower().replace("mbps", "mbit/s"), text)


def in_mbit(args: argparse.Namespace) -> bool:
    return args.rate_unit not in (None, RATE_UNITS[0])


def read_options(args: argparse.Namespace, scenario: Scenario) -> dict[str, Any]:
    """The options that were given, with floors in bit/s/Hz."""
    options = dict(args.option or ()) | given_flags(args, OPTION_FLAGS)
    for name in VECTORS.keys() & options.keys():
        options[name] = load_vector(name, options[name], flag(name), args.rate_unit, scenario.data_bandwidth)
    if "mean_sum_rate" in dict(args.option or ()):
        raise ValueError("mean_sum_rate is no solver's option; solve and compare have --mean-sum-rate")
    if all(name in options for name in PRICES):
        raise ValueError("give --watt-price or --mean-sum-rate, not both: the rate decides the price")
    check_lengths(options, scenario)
    return in_spectral_units(options, args.rate_unit or RATE_UNITS[0], scenario.data_bandwidth)


def read_entry(args: argparse.Namespace, options: dict[str, Any]) -> Entry:
    entry = Entry.of(find_method(args.method))
    for name in _needing_a_taker(args, options):
        if not takers([entry], _keyword(name)):
            able = " or ".join(methods_taking(_keyword(name)))
            raise ValueError(
                f"{args.method} cannot honour {_called(name)}" + f"; use --method {able}" * bool(able)
            )
    return share_options([entry], _for_solvers(options))[0]


def read_entries(
    args: argparse.Namespace, options: dict[str, Any], first: Sequence[str] = (), also: Sequence[str] = ()
) -> list[Entry]:
    """Those `first` always run, and those in `also` join the default ones."""
    names = args.methods or [
        name
        for name, x in BUILT_IN.items()
        if name in also or not x.joins_with or options.keys() & x.joins_with
    ]
    entries = [Entry.of(find_method(name)) for name in dict.fromkeys([*first, *names])]
    labels = [entry.label for entry in entries]
    # Two modules may use one name.
    entries = [x if labels.count(x.label) == 1 else Entry(x.method, x.method.name) for x in entries]
    check_labels(entries)
    for name in _needing_a_taker(args, options):
        if not takers(entries, _keyword(name)):
            able = " or ".join(methods_taking(_keyword(name))) or "a method that takes it"
            raise ValueError(f"{_called(name)} needs {able} among --methods")
    return share_options(entries, _for_solvers(options))


def _needing_a_taker(args: argparse.Namespace, options: dict[str, Any]) -> list[str]:
    """With sleep, any method honours a floor by its duty."""
    return [name for name in options if name not in FLOORS or not getattr(args, "sleep_period", None)]


def _keyword(name: str) -> str:
    """What a solver must take to honour an option."""
    return "watt_price" if name in PRICES else name


def _for_solvers(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name != "mean_sum_rate"}


def say_who_takes(entries: Sequence[Entry], options: dict[str, Any]) -> None:
    """The table says it of the floors and the price."""
    for name in options:
        if name not in (*FLOORS, *PRICES) and len(taking := takers(entries, name)) < len(entries):
            print(f"{_called(name)} goes to {', '.join(taking)}")


def _called(name: str) -> str:
    return flag(name) if name in OPTION_FLAGS else f"--option {name}"
