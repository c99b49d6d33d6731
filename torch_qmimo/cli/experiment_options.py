"""What `compare`, `frontier` and `simulate` share: the flags for their channels, and their output."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_qmimo.cli import file_options, method_options, options, picture_options, system_options
from torch_qmimo.experiments.scoring.metrics import Basis
from torch_qmimo.files.tables import write_csv
from torch_qmimo.methods import PRICES

if TYPE_CHECKING:
    from torch_qmimo.experiments.channels.source import ChannelSource

_CELL_FLAGS = ("antennas", "user_antennas", "fading", "delay_spread")


def add_source_arguments(parser: argparse.ArgumentParser, samples: int) -> argparse._ArgumentGroup:
    """Returns the group of the system's flags."""
    file_options.add_file_arguments(parser, required=False)
    group = parser.add_argument_group(
        "scenario", "Without FILE, the paper's cell. Bits may be a range to draw from: 2..12 and 2..6 there."
    )
    group.add_argument("--antennas", metavar="N", type=int, help="default: 32")
    group.add_argument("--user-antennas", metavar="M", type=int, help="of each user; default: 1")
    group.add_argument("--fading", metavar="KIND", help="as in Scenario, such as rayleigh; default: one-ring")
    group.add_argument("--delay-spread", metavar="SECONDS", type=options.seconds, help="default: 100ns")
    group.add_argument("--samples", metavar="COUNT", type=int, help=f"default: {samples}, or all of FILE")
    group.add_argument(
        "--scenario",
        metavar="NAME=VALUE",
        type=options.assignment,
        action="append",
        help="any other field of Scenario, such as cell_radius=500; may be repeated",
    )
    parser.set_defaults(generated_samples=samples)
    return system_options.add_system_arguments(parser, bits_required=False)


def read_source(args: argparse.Namespace, **overrides: Any) -> ChannelSource:
    from torch_qmimo.experiments.channels.recording import load_recording
    from torch_qmimo.experiments.channels.source import (
        ChannelSource,
        build_scenario,
        file_warnings,
        settle_streams,
    )

    settings = dict(args.scenario or ()) | system_options.read_settings(args, ranges=True) | overrides
    cell = options.given_flags(args, _CELL_FLAGS)
    if args.file is None:
        file_options.refuse_file_flags(args)
        settings |= cell | options.given_flags(args, ["users", "subcarriers"])
        if "delay_spread" in settings and "subcarriers" not in settings:
            raise ValueError("--delay-spread needs --subcarriers")
        recording, count = None, args.generated_samples
    else:
        if cell:
            raise ValueError(f"{options.flag(min(cell))} is for the generated scenario, not for a FILE")
        if args.users is not None and "p" not in (args.axes or "").lower():
            raise ValueError("--users is for the generated scenario, or for a FILE with p in --axes")
        recording = load_recording(args.file, vars(args))
        count = len(recording.h)
    scenario = build_scenario(settings, recording.sizes if recording else None)
    count = count if args.samples is None else args.samples
    source = ChannelSource(scenario, count, args.seed, recording, settle_streams(settings, scenario))
    system_options.check_lengths(settings, scenario)
    options.warn(system_options.budget_warnings(settings, scenario))
    if recording:
        for name in ("dac_bits", "adc_bits"):
            if name not in settings:
                raise ValueError(f"{options.flag(name)} is needed with a FILE")
        options.warn(file_warnings(scenario, recording.survey))
    return source


def _describe(args: argparse.Namespace, source: ChannelSource) -> str:
    scenario = source.scenario
    origin = f"{scenario.fading.capitalize()} fading" if args.file is None else args.file.name
    dac, adc = (
        "listed" if isinstance(bits, list) else bits if isinstance(bits, str) else f"{bits:g}"
        for bits in (scenario.dac_bits, scenario.adc_bits)
    )
    spread = 1e9 * scenario.delay_spread if source.sizes.subcarriers and args.file is None else None
    details = {
        "N = {}": scenario.antennas,
        "{} access points": scenario.access_points and scenario.num_access_points,
        "K = {}": scenario.users,
        "M = {}": scenario.user_antennas,
        "streams {}": source.streams,
        "S = {}": source.sizes.subcarriers,
        "delay spread {:g} ns": spread,
        "DAC bits {}": dac,
        "ADC bits {}": adc,
        "{} converters": scenario.quantizer,
        "code {}": args.code,
        "{} site": args.site,
        "P = {:.3g} dBm": scenario.max_power_dbm,
        "SNR {:g} dB": scenario.snr_db,
        "{:g} W static": scenario.static_power or None,
        "error {:g} dB below the channel": scenario.channel_error_db,
    }
    return f"{origin}: " + ", ".join(text.format(x) for text, x in details.items() if x is not None)


def announce(args: argparse.Namespace, source: ChannelSource) -> str:
    """Says what the channels are, and returns that as a picture's title."""
    title = _describe(args, source)
    print(f"{title}; {source.samples} channel{'s' * (source.samples > 1)}", flush=True)
    return title


def output_paths(args: argparse.Namespace, *, draws: bool = True) -> list[Path]:
    """The table and the picture to write in --out, if it was given. Fails before the work, not after it."""
    if args.out is None:
        for name in options.given_flags(args, ["format", "only"]):
            raise ValueError(f"{options.flag(name)} needs --out, the folder for the picture")
        return []
    suffixes = ["csv", picture_options.suffix(args)] if draws else ["csv"]
    paths = [args.out / f"{args.command}.{suffix}" for suffix in suffixes]
    options.check_outputs(args, *paths)
    return paths


def run_methods(
    args: argparse.Namespace,
    read_entries: Callable[..., Any],
    measure: Callable[..., Any],
    draw: Callable[..., Any],
) -> None:
    """Checks every flag, measures several methods on the same channels, and prints and saves their rows."""
    from torch_qmimo.experiments.channels.source import floor_warnings
    from torch_qmimo.experiments.pictures.notes import dac_notes
    from torch_qmimo.experiments.pictures.style import save
    from torch_qmimo.experiments.pricing import with_price
    from torch_qmimo.experiments.scoring.measures import check_measured
    from torch_qmimo.experiments.summary import format_summary

    paths, form = output_paths(args), picture_options.read_format(args)
    source = read_source(args)
    solver_options = method_options.read_options(args, source.scenario)
    entries = read_entries(args, solver_options)
    if "prove" in args:
        entries = method_options.with_sleep_and_proof(args, entries, source.first)
    panels = [x for x in args.only or () if (args.command, x) != ("compare", "milliseconds")]
    check_measured("--only", panels, entries, source.absent_metrics)
    title = announce(args, source)
    method_options.say_who_takes(entries, solver_options)
    options.warn(floor_warnings(source.scenario, source.streams, entries))
    entries = with_price(entries, source.chunk, source.starts, *map(solver_options.get, PRICES))
    basis = Basis.of(source.first.system, source.scenario.bandwidth)
    rows = measure(source.chunk, source.starts, entries, basis)
    print(format_summary(rows, method_options.in_mbit(args)))
    if paths:
        write_csv(paths[0], rows)
        save(draw(rows, entries, [title, *dac_notes(source.first.system)], form, args.only), paths[1])
        print(f"wrote {paths[0]} and {paths[1]}")
