"""`qmimo solve`: precoders for every channel of a file, a chunk at a time."""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Iterator
from dataclasses import replace
from importlib.metadata import version
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from torch_qmimo.cli import file_options, method_options, options, picture_options, system_options
from torch_qmimo.distributed import Workers, join_workers
from torch_qmimo.experiments.channels.recording import open_pair
from torch_qmimo.experiments.outputs import PICTURE_FORMATS
from torch_qmimo.files.channels import ChannelFile
from torch_qmimo.files.results import Chunk, check_destination, write_result
from torch_qmimo.model.code_presets import CODE_FIELDS
from torch_qmimo.presets import POWER_FIELDS
from torch_qmimo.units import dbm_to_watts

if TYPE_CHECKING:
    from torch_qmimo.experiments.scoring.statistics import Tally
    from torch_qmimo.experiments.solving import Job


def add_arguments(parser: argparse.ArgumentParser) -> None:
    file_options.add_file_arguments(parser)
    system_options.add_quantizer_argument(system_options.add_system_arguments(parser))
    method_options.add_sleep_and_proof_arguments(method_options.add_method_arguments(parser))
    group = picture_options.add_picture_arguments(parser)
    picture_options.add_only_argument(group, "points, antennas, users or watts")
    group.add_argument(
        "--plot", metavar="FILE", type=Path, help="draw one solution; with --format alone, beside --out"
    )
    group.add_argument("--plot-sample", metavar="INDEX", type=int, help="which one; default: 0")
    parser.add_argument(
        "--out", metavar="FILE", type=Path, required=True, help=".npz, .mat, or .csv for a summary"
    )


def run(args: argparse.Namespace) -> None:
    from torch_qmimo.cli.solve_report import say_outcome, say_what_was_read
    from torch_qmimo.experiments.channels.source import (
        build_scenario,
        file_warnings,
        floor_warnings,
        settle_streams,
    )
    from torch_qmimo.experiments.solving import Job
    from torch_qmimo.solvers.backend import expecting

    picture = _picture_path(args)
    settings = system_options.read_settings(args)
    with (
        open_pair(args.file, vars(args)) as files,
        join_workers() as workers,
        expecting(len(files.estimate.chunks())),
    ):
        file = files.estimate
        scenario = build_scenario(settings, file.sizes)
        streams = settle_streams(settings, scenario)
        workers.on_main(lambda: _check_outputs(args, file, streams, picture))
        system_options.check_lengths(settings, scenario)
        solver_options = method_options.read_options(args, scenario)
        entry = method_options.read_entry(args, solver_options)
        found = files.survey(args.skip_nan, _read_chunks(file, workers))
        job = Job(files, scenario, entry, found.mean_gain, args.seed, streams)
        job = replace(job, entry=method_options.with_sleep_and_proof(args, [entry], job.chunk(0, 1)[0])[0])
        if args.only:
            from torch_qmimo.experiments.pictures.solution_chart import choose_panels

            choose_panels(args.only, job.chunk(0, 1)[0].system)
        if workers.is_main:
            say_what_was_read(job)
            options.warn(system_options.budget_warnings(settings, scenario))
            options.warn([*file_warnings(scenario, found), *floor_warnings(scenario, streams, [entry])])
        if (rate := solver_options.get("mean_sum_rate")) is not None:
            job = job.at_mean_sum_rate(rate, workers)
            solver_options["watt_price"] = job.entry.price
        # They are cut alike for any number of processes.
        chunks = workers.map(lambda samples: job.results(*samples), file.chunks())
        if not workers.is_main:
            # It yields nothing here: every chunk goes to the main process.
            list(chunks)
            return
        tallies: list[Tally] = []
        stored = _settings(args, job, solver_options)
        write_result(args.out, _tally(chunks, job, tallies), file.batch_shape, stored)
        say_outcome(job, tallies, rate)
        print(f"Wrote {args.out}")
        if picture:
            _draw(args, job, picture)


def _picture_path(args: argparse.Namespace) -> Path | None:
    if not options.given_flags(args, ["plot", "format", "plot_sample", "only"]):
        return None
    picture_options.read_format(args)
    if args.plot is None or not args.plot.suffix:
        return (args.plot or args.out).with_suffix(f".{picture_options.suffix(args)}")
    allowed = [args.format] if args.format else PICTURE_FORMATS
    if args.plot.suffix.lower()[1:] not in allowed:
        raise ValueError(f"--plot {args.plot} must end in .{' or .'.join(allowed)}")
    return args.plot


def _check_outputs(
    args: argparse.Namespace, file: ChannelFile, streams: int | None, picture: Path | None
) -> None:
    options.check_outputs(args, args.out, *filter(None, [picture]))
    precoder = file.sizes._replace(user_antennas=streams)
    check_destination(args.out, file.num_samples * prod(precoder.shape) * file.dtype.itemsize)
    if not 0 <= (args.plot_sample or 0) < file.num_samples:
        raise ValueError(f"--plot-sample must be from 0 to {file.num_samples - 1}, got {args.plot_sample}")


def _read_chunks(file: ChannelFile, workers: Workers) -> Iterator[np.ndarray]:
    for start, stop in tqdm(
        file.chunks(), desc="checking", delay=2, leave=False, disable=not workers.is_main
    ):
        yield file.read(start, stop)


def _tally(chunks: Iterable[Chunk], job: Job, tallies: list[Tally]) -> Iterator[Chunk]:
    samples = job.files.estimate.num_samples
    with tqdm(total=samples, desc="solving", unit=" channels", delay=1, leave=False) as progress:
        for chunk in chunks:
            if not chunk["skipped"].all():
                tallies.append(job.tally(chunk))
            progress.update(len(chunk["skipped"]))
            yield chunk
    if not tallies:
        raise ValueError("every sample holds NaN or infinity, in the estimate or in the true channel")


def _settings(args: argparse.Namespace, job: Job, solver_options: dict[str, Any]) -> dict[str, Any]:
    file, scenario = job.files.estimate, job.scenario
    model, code = scenario.build_power_model(), scenario.build_code()
    flagged = {name: x for name, x in solver_options.items() if name in method_options.OPTION_FLAGS}
    plain = (
        "dac_bits",
        "adc_bits",
        "max_antenna_power",
        "max_access_point_power",
        "bandwidth",
        "snr_db",
        "channel_error_db",
        "quantizer",
        "user_antennas",
    )
    return {
        "library_version": version("torch-qmimo"),
        "method": args.method,
        **{name: getattr(scenario, name) for name in plain},
        "access_points": scenario.points_of(file.antennas),
        "max_power": dbm_to_watts(scenario.max_power_dbm),
        "noise_power": scenario.noise_power(job.mean_gain),
        "static_power": model.static,
        "power_model": {name: getattr(model, name) for name in POWER_FIELDS},
        "code": code and {name: getattr(code, name) for name in CODE_FIELDS},
        "code_preset": args.code,
        "streams": job.streams,
        "wideband": file.wideband,
        "subcarriers": file.subcarriers,
        "channel_file": args.file,
        **file.settings(),
        **options.given_flags(args, ["site", "true_channel", "true_key"]),
        **({} if scenario.channel_error_db is None else {"seed": args.seed}),
        **dict(zip(("sleep_states", "sleep_period"), job.entry.sleep or (), strict=False)),
        **flagged,
        "options": {name: x for name, x in solver_options.items() if name not in flagged} or None,
    }


def _draw(args: argparse.Namespace, job: Job, path: Path) -> None:
    from torch_qmimo.experiments.pictures.solution_chart import plot_solution
    from torch_qmimo.experiments.pictures.style import save

    sample = args.plot_sample or 0
    start, stop = next(chunk for chunk in job.files.estimate.chunks() if sample < chunk[1])
    outcome, skipped = job.outcome(start, stop)
    if skipped[sample - start]:
        raise ValueError(f"sample {sample} was skipped, so there is nothing to draw; give --plot-sample")
    title = f"{job.entry.label} on sample {sample} of {args.file.name}"
    if outcome.sleep is not None:
        title += f", while sending ({outcome.sleep.duty[sample - start]:.1%} of the time)"
        outcome = outcome.sleep.burst
    figure = plot_solution(
        outcome.solution,
        outcome.chunk.system,
        sample - start,
        **outcome.floors,
        bandwidth=job.scenario.bandwidth,
        title=None if args.no_title else title,
        only=args.only or (),
        width=args.width or "page",
        math=args.math,
    )
    save(figure, path)
    print(f"Wrote {path}")
