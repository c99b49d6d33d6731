"""The flags with which `compare`, `frontier` and `simulate` choose channels, solvers and output files."""

from __future__ import annotations

import argparse
import logging
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_qmimo.cli import file_options, method_options, options, system_options
from torch_qmimo.methods import METHODS
from torch_qmimo.units import thermal_noise_dbm, watts_to_dbm

if TYPE_CHECKING:
    from torch_qmimo.experiments.measures import Entry
    from torch_qmimo.experiments.source import Source

logger = logging.getLogger(__name__)

_SCENARIO_FLAGS = ("antennas", "users", "fading")


def add_source_arguments(parser: argparse.ArgumentParser, samples: int) -> None:
    file_options.add_file_arguments(parser, required=False)
    group = parser.add_argument_group(
        "scenario", "Without FILE, the paper's cell. Bits may be a range to draw from: 2..12 and 2..6 there."
    )
    group.add_argument("--antennas", metavar="N", type=int, help="default: 32")
    group.add_argument("--users", metavar="K", type=int, help="default: 8")
    group.add_argument("--fading", choices=("one-ring", "rayleigh"), help="default: one-ring")
    group.add_argument("--samples", metavar="COUNT", type=int, help=f"default: {samples}, or all of FILE")
    group.add_argument("--seed", type=int, default=0, help="default: 0")
    system_options.add_system_arguments(parser, bits_required=False)
    parser.set_defaults(generated_samples=samples)


def read_source(args: argparse.Namespace) -> Source:
    from dataclasses import replace

    from torch_qmimo.experiments.source import Recording, Source
    from torch_qmimo.scenarios import Scenario

    h = file_options.load_file(args)
    given = {name: getattr(args, name) for name in _SCENARIO_FLAGS if getattr(args, name) is not None}
    if h is not None and given:
        raise ValueError(f"--{next(iter(given))} is for the generated scenario, not for a FILE")
    scenario, recording = Scenario(**given), None if h is None else Recording.of(h)
    count = args.generated_samples if h is None else len(h)
    source = Source(scenario, count if args.samples is None else args.samples, args.seed, recording)

    flags, drawn = argparse.Namespace(**vars(args)), {}
    for name in ("dac_bits", "adc_bits"):
        if re.fullmatch(r"\d+\.\.\d+", text := str(getattr(args, name))):
            drawn[name] = text
            setattr(flags, name, None)
        elif h is None:
            drawn[name] = getattr(scenario, name)
    users, antennas = source.shape
    setup = system_options.read_setup(
        flags, users, antennas, recording.mean_gain if recording else 1.0, **drawn
    )
    for warning in setup.snr_warnings(recording.mean_gain) if recording else ():
        logger.warning("warning: %s", warning)
    scenario = replace(
        scenario,
        dac_bits=setup.dac_bits,
        adc_bits=setup.adc_bits,
        max_power_dbm=args.max_power_dbm,
        static_power=args.static_power,
        snr_db=args.snr_db,
        noise_figure_db=watts_to_dbm(setup.noise_power) - thermal_noise_dbm(scenario.bandwidth, 0),
    )
    return replace(source, scenario=scenario)


def describe(args: argparse.Namespace, source: Source) -> str:
    scenario, (users, antennas) = source.scenario, source.shape
    origin = f"{scenario.fading.capitalize()} fading" if args.file is None else args.file.name
    dac, adc = (
        "listed" if isinstance(bits, list) else bits if isinstance(bits, str) else f"{bits:g}"
        for bits in (scenario.dac_bits, scenario.adc_bits)
    )
    snr = "" if args.snr_db is None else f", SNR {args.snr_db:g} dB"
    static = f", {args.static_power:g} W static" if args.static_power else ""
    return (
        f"{origin}: N = {antennas}, K = {users}, DAC bits {dac}, ADC bits {adc}, "
        f"P = {args.max_power_dbm:g} dBm{snr}{static}"
    )


def add_solver_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("solvers")
    group.add_argument(
        "--methods", metavar="NAME", nargs="+", choices=METHODS, help=f"default: {' '.join(METHODS)}"
    )
    group.add_argument("--checkpoint", metavar="FILE", type=Path, help="weights for unrolled")
    group.add_argument("--effort", choices=method_options.EFFORTS, help="of max-ee")
    group.add_argument("--min-user-rate", metavar="RATE", type=float, help="max-ee's floor for each user")
    return group


def read_entries(args: argparse.Namespace, methods: list[str]) -> list[Entry]:
    from torch_qmimo.experiments.measures import Entry

    chosen: dict[str, dict[str, Any]] = {method: {} for method in methods}
    for method, names in (
        ("unrolled", ["checkpoint"]),
        ("max-ee", ["effort", "min_sum_rate", "min_user_rate"]),
    ):
        for name in names:
            if (value := getattr(args, name, None)) is not None:
                if method not in chosen:
                    raise ValueError(f"{options.flag(name)} needs {method} among --methods")
                chosen[method][name] = value
    return [Entry.of(method, **given) for method, given in chosen.items()]


def output_paths(args: argparse.Namespace, *names: str) -> list[Path]:
    """The files to write in --out, if it was given. Fails before the work rather than after it."""
    if args.out is None:
        return []
    paths = [args.out / name for name in names]
    options.protect_inputs(args, *paths)
    if args.out.exists() and not args.out.is_dir():
        raise ValueError(f"--out {args.out} is a file, and must be a folder")
    return paths
