"""`qmimo solve`: precoders for every channel of a file, a chunk at a time."""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from torch_qmimo.cli import file_options, method_options, options, system_options
from torch_qmimo.distributed import Workers, join_workers
from torch_qmimo.files.arrays import format_some
from torch_qmimo.files.channels import ChannelFile
from torch_qmimo.files.layouts import DEEPMIMO_SCALE
from torch_qmimo.files.results import Chunk, check_destination, write_result
from torch_qmimo.files.survey import is_finite
from torch_qmimo.methods import METHODS
from torch_qmimo.units import watts_to_dbm

if TYPE_CHECKING:
    from torch_qmimo.solvers.base import Solver

_MOST_BITS_LISTED = 32
_MEANS = {
    "energy_efficiency": ("EE", "bit/J/Hz"),
    "sum_rate": ("sum SE", "bit/s/Hz"),
    "users_served": ("users served", "of {users}"),
    "antennas_on": ("antennas on", "of {antennas}"),
    "power": ("power", "W"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    file_options.add_file_arguments(parser)
    file_options.add_position_arguments(parser)
    system_options.add_system_arguments(parser)
    method_options.add_method_arguments(parser)
    parser.add_argument(
        "--out", metavar="FILE", type=Path, required=True, help=".npz, .mat, or .csv for a summary"
    )


def run(args: argparse.Namespace) -> None:
    solver_options = method_options.read_options(args)
    options.protect_inputs(args, args.out)
    drawing = {name: getattr(args, name) for name in ("users", "groups", "seed")}
    with file_options.open_file(args, **drawing) as file, join_workers() as workers:
        check_destination(args.out, file.num_samples * prod(file.sample_shape) * file.dtype.itemsize)
        found = file.survey(args.skip_nan, _read_chunks(file, workers))
        setup = system_options.read_setup(args, file.users, file.antennas, found.mean_gain)
        if workers.is_main:
            _say_what_was_read(file, setup, found.mean_gain)
            for warning in found.warnings + setup.snr_warnings(found.mean_gain):
                # An SNR makes the scale irrelevant.
                if warning != DEEPMIMO_SCALE or args.snr_db is None:
                    print(f"warning: {warning}", file=sys.stderr)
        chunks = _solve_chunks(file, method_options.build_method(args, setup.build(file.wideband)), workers)
        if not workers.is_main:
            # It yields nothing here: every chunk goes to the main process.
            list(chunks)
            return
        totals: Counter[str] = Counter()
        settings = _settings(args, file, setup, solver_options)
        write_result(args.out, _tally(chunks, totals, file.num_samples), file.batch_shape, settings)
        _say_outcome(args, file, totals)


def _read_chunks(file: ChannelFile, workers: Workers) -> Iterator[np.ndarray]:
    for start, stop in tqdm(
        file.chunks(), desc="checking", delay=2, leave=False, disable=not workers.is_main
    ):
        yield file.read(start, stop)


def _solve_chunks(file: ChannelFile, solver: Solver, workers: Workers) -> Iterator[Chunk]:
    """Solved chunks in file order, on the main process. They are cut alike for any number of processes."""
    ranges = file.chunks()
    for first in range(0, len(ranges), workers.size):
        mine = workers.share(ranges[first : first + workers.size])
        for solved in workers.gather([_solve_range(solver, file, start, stop) for start, stop in mine]):
            yield from solved


def _solve_range(solver: Solver, file: ChannelFile, start: int, stop: int) -> Chunk:
    chunk, positions = _solve(solver, file.read(start, stop)), file.positions(start, stop)
    return chunk if positions is None else {**chunk, "positions": positions}


def _solve(solver: Solver, h: np.ndarray) -> Chunk:
    import torch

    skipped = ~is_finite(h)
    # Skipped samples keep their places, so that results line up with the file.
    h[skipped] = 0
    with torch.inference_mode():
        solution = solver(torch.from_numpy(h))
        fields = {
            name: getattr(solution, name).numpy(force=True).copy() for name in (*solution._fields, *_MEANS)
        }
    for values in fields.values():
        values[skipped] = np.nan if values.dtype.kind == "f" else 0
    return fields | {"skipped": skipped}


def _tally(chunks: Iterable[Chunk], totals: Counter[str], samples: int) -> Iterator[Chunk]:
    with tqdm(total=samples, desc="solving", unit=" channels", delay=1, leave=False) as progress:
        for chunk in chunks:
            solved = ~chunk["skipped"]
            totals["solved"] += int(solved.sum())
            for name in (*_MEANS, "converged", "feasible"):
                totals[name] += chunk[name][solved].sum(dtype=float)
            progress.update(len(solved))
            yield chunk


def _settings(
    args: argparse.Namespace, file: ChannelFile, setup: system_options.Setup, solver_options: dict[str, Any]
) -> dict[str, Any]:
    return {
        "library_version": version("torch-qmimo"),
        "method": args.method,
        **setup._asdict(),
        "wideband": file.wideband,
        "subcarriers": file.subcarriers,
        "channel_file": args.file,
        **file.settings(),
        "snr_db": args.snr_db,
        **solver_options,
    }


def _say_what_was_read(file: ChannelFile, setup: system_options.Setup, mean_gain: float) -> None:
    how = f"{file.key!r}, axes {file.axes}, {file.dtype}{', conjugated' * file.conjugate}"
    print(f"Read {file.path} ({how}): {file.describe()}")
    for note in file.notes:
        print(f"  {note}")
    print(f"DAC bits {_describe_bits(setup.dac_bits)}; ADC bits {_describe_bits(setup.adc_bits)}")
    print(
        f"Power {watts_to_dbm(setup.max_power):.1f} dBm, noise {watts_to_dbm(setup.noise_power):.1f} dBm"
        f"{' over the whole band' * file.wideband}, "
        f"mean |h|^2 {mean_gain:.3g}: SNR {setup.snr_db(mean_gain):.1f} dB",
        flush=True,
    )


def _describe_bits(bits: float | list[float]) -> str:
    values = np.ravel(bits)
    listed = format_some((f"{value:g}" for value in values), most=_MOST_BITS_LISTED)
    return listed + f" (all from {values.min():g} to {values.max():g})" * (len(values) > _MOST_BITS_LISTED)


def _say_outcome(args: argparse.Namespace, file: ChannelFile, totals: Counter[str]) -> None:
    solved = totals["solved"]
    print(f"{METHODS[args.method].label}, mean of {solved:,}:")
    for name, (label, unit) in _MEANS.items():
        unit = unit.format(users=file.users, antennas=file.antennas)
        print(f"  {label:<13}{totals[name] / solved:8.4g} {unit}")
    for name, fault in (("feasible", "miss a rate floor"), ("converged", "stopped before converging")):
        if totals[name] < solved:
            count = solved - int(totals[name])
            print(
                f"warning: {count:,} of {solved:,} samples {fault}; see `{name}` in the result",
                file=sys.stderr,
            )
    print(f"Wrote {args.out}")
