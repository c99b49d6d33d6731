"""What `qmimo solve` prints: what it understood, and what came out."""

import sys
from typing import Any

import numpy as np

from torch_qmimo.experiments.channels.source import mean_snr_db
from torch_qmimo.experiments.scoring.measures import to_rows
from torch_qmimo.experiments.scoring.metrics import HARDWARE, METRICS, ON_REQUEST, basis_notes
from torch_qmimo.experiments.scoring.statistics import Tally
from torch_qmimo.experiments.solving import Job
from torch_qmimo.experiments.summary import PRINTED
from torch_qmimo.files.arrays import format_some
from torch_qmimo.files.axes import describe_points
from torch_qmimo.files.tables import Table
from torch_qmimo.units import watts_to_dbm

_MOST_LISTED = 32
_FAULTS = {
    "floors_met": "miss a rate floor",
    "within_budget": "radiate more than the system allows, so the hardware would not deliver their figures",
    "converged": "stopped before converging",
}


def say_what_was_read(job: Job) -> None:
    (file, truth), scenario, entry = job.files, job.scenario, job.entry
    how = f"{file.key!r}, axes {file.axes}, {file.dtype}{', conjugated' * file.conjugate}"
    print(f"Read {file.path} ({how}): {file.describe()}")
    for note in file.notes:
        print(f"  {note}")
    if truth is not None:
        print(f"True channel: {truth.path} ({truth.key!r})")
    elif scenario.channel_error_db is not None:
        print(f"True channel: drawn with seed {job.seed}, {scenario.channel_error_db:g} dB from the estimate")
    print(f"DAC bits {_listed(scenario.dac_bits)}; ADC bits {_listed(scenario.adc_bits)}")
    if points := scenario.points_of(file.antennas):
        drawn = scenario.build_power_model().access_point
        print(f"Antennas in {describe_points(points)}; a point that is on draws {drawn:g} W besides them")
    cap = getattr(scenario.build_code(), "max_rate", np.inf)
    for text, values in (
        ("Streams for each user {}", job.streams),
        ("The code's caps {} bit/s/Hz", cap if np.ndim(cap) else None),
        ("Limit on each antenna {} W", scenario.max_antenna_power),
        ("Limit on each access point {} W", scenario.max_access_point_power),
        ("Floor on the sum {} bit/s/Hz", entry.floors.get("min_sum_rate")),
        ("Floor on each user {} bit/s/Hz", entry.floors.get("min_user_rate")),
        ("Users' weights {}", entry.setting("user_weights")),
    ):
        if values is not None:
            print(text.format(_listed(values)))
    band = " over the whole band" * file.wideband
    noise_dbm = watts_to_dbm(scenario.noise_power(job.mean_gain))
    print(
        f"Power {scenario.max_power_dbm:.1f} dBm, noise {noise_dbm:.1f} dBm{band}, "
        f"mean |h|^2 {job.mean_gain:.3g}: SNR {mean_snr_db(scenario, job.mean_gain):.1f} dB",
        flush=True,
    )


def _listed(given: object) -> str:
    values = np.ravel(np.asarray(given))
    listed = format_some((f"{value:g}" for value in values), most=_MOST_LISTED)
    return listed + f" (all from {values.min():g} to {values.max():g})" * (len(values) > _MOST_LISTED)


def say_outcome(job: Job, tallies: list[Tally], mean_sum_rate: float | None) -> None:
    [means] = to_rows(tallies, [job.entry], job.basis)
    solved, scenario = means["samples"], job.scenario
    views = ["", "delivered_"] if "delivered_sum_rate" in means else [""]
    titles = {
        "overall_mbit_per_joule": f"All bits over all joules (Mbit/J at {scenario.bandwidth / 1e6:g} MHz)",
        "users_served": f"Users served, of {scenario.users}",
        "antennas_on": f"Antennas on, of {scenario.antennas}",
        "points_on": f"Access points on, of {scenario.num_access_points}",
    }
    lines = []
    for name in filter(means.__contains__, [*PRINTED, *HARDWARE, *ON_REQUEST, "net_rate", "floors_met"]):
        figures: list[Any] = [means.get(view + name, means[name]) for view in views]
        style = ".1%" if METRICS[name].is_share else ".4g" if max(figures) < 9999 else ".0f"
        lines.append([f"  {titles.get(name, METRICS[name].title)}", *(format(x, style) for x in figures)])
    print(f"{job.entry.label}, mean of {solved:,}:")
    print(
        Table(
            [["", "promised", "delivered"]] * (len(views) > 1), lines, [f"{x}." for x in basis_notes([means])]
        ).text()
    )
    if job.entry.price is not None:
        silent = round(solved * (1 - means["sending"]))
        print(
            f"Price of a watt {_listed(job.entry.price)} bit/s/Hz; samples with every antenna off: {silent:,}"
        )
    if mean_sum_rate is not None:
        jumps = ", the nearest above that any price gave" * (means["sum_rate"] > 1.01 * mean_sum_rate)
        print(
            f"Fitted to a mean sum SE of {mean_sum_rate:.4g}; reached {means['sum_rate']:.4g} bit/s/Hz{jumps}"
        )
    for name, fault in _FAULTS.items():
        if count := round(solved * (1 - means.get(name, 1))):
            print(
                f"warning: {count:,} of {solved:,} samples {fault}; see `{name}` in the result",
                file=sys.stderr,
            )
