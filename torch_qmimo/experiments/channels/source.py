"""The channels of an experiment, generated or from a file, in chunks that can be drawn in any order."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from torch_qmimo.experiments.channels.recording import Recording
from torch_qmimo.experiments.config import expect, expect_choice, field_kinds
from torch_qmimo.experiments.scoring.entries import Entry
from torch_qmimo.experiments.scoring.outcome import Chunk
from torch_qmimo.files.axes import Sizes
from torch_qmimo.files.layouts import DEEPMIMO_SCALE
from torch_qmimo.files.limits import check_sample_size, working_entries
from torch_qmimo.files.survey import Survey
from torch_qmimo.model.code_presets import CODE_FIELDS
from torch_qmimo.model.estimation import draw_true_channel
from torch_qmimo.model.settings import check_count
from torch_qmimo.model.tensors import abs2
from torch_qmimo.presets import POWER_FIELDS, PRESET_NAMES
from torch_qmimo.scenarios import Scenario
from torch_qmimo.system_settings import SystemSettings
from torch_qmimo.units import PLAUSIBLE_SNR_DB, dbm_to_watts

# Both decide which channels a seed gives, so changing them needs a new format version for sweeps.
CHUNK_SAMPLES = 250
CHUNK_ENTRIES = 2**20

# Each field of these is a setting of its own, such as `code.max_rate`.
_PARTS = ("power_model", "code")
SETTING_KINDS = {
    **{name: kinds for name, kinds in field_kinds(Scenario).items() if name not in _PARTS},
    **{f"power_model.{name}": (float,) for name in POWER_FIELDS},
    **{f"code.{name}": (float, list) for name in CODE_FIELDS},
    "code": (str, type(None)),
    "site": (str,),
    "streams": (int,),
}
# The settings that mean nothing when a file gives the channels.
CELL_FIELDS = {field.name for field in fields(Scenario)} - {field.name for field in fields(SystemSettings)}


def build_scenario(settings: Mapping[str, Any], sizes: Sizes | None = None) -> Scenario:
    """From `SETTING_KINDS`, where `site` is a preset under the rest. `sizes` are a file's."""
    for name, value in settings.items():
        expect(name, value, *SETTING_KINDS[expect_choice("scenario setting", name, SETTING_KINDS)])
        if sizes and name in CELL_FIELDS:
            raise ValueError(f"{name} has no effect on channels from a file")
    given = {name: value for name, value in settings.items() if "." not in name and name != "streams"}
    for part in _PARTS:
        if own := {name.partition(".")[2]: x for name, x in settings.items() if name.startswith(f"{part}.")}:
            given[part] = own | ({"preset": given[part]} if given.get(part) else {})
    if sizes:
        given |= {"users": sizes.users, "user_antennas": sizes.user_antennas, "antennas": sizes.antennas}
        if (points := sizes.access_points(given.get("access_points"))) is not None:
            given["access_points"] = points
    if "site" in given:
        expect_choice("site", given["site"].partition("@")[0], PRESET_NAMES)
        scenario = Scenario.site(given.pop("site"), **given)
    else:
        scenario = Scenario(**given)
    for name in ("max_access_point_power", "power_model.access_point"):
        if settings.get(name) and scenario.access_points is None:
            raise ValueError(f"{name} is in watts for each point, and needs access_points or a in --axes")
    return scenario


def settle_streams(settings: Mapping[str, Any], scenario: Scenario) -> int | None:
    """The streams for each user, or None for channels without an axis of each user's antennas."""
    streams, antennas = settings.get("streams", 1), scenario.user_antennas
    check_count("streams", streams)
    if streams > (antennas or 1):
        have = f"have {antennas}" if antennas else "have one, without m in --axes or user_antennas"
        raise ValueError(f"{streams} streams need as many antennas at each user, and these users {have}")
    return None if antennas is None else streams


def mean_snr_db(settings: SystemSettings, mean_gain: float) -> float:
    snr = dbm_to_watts(settings.max_power_dbm) * mean_gain / settings.noise_power(mean_gain)
    return 10 * math.log10(snr) if snr else -math.inf


def file_warnings(settings: SystemSettings, survey: Survey) -> list[str]:
    # An SNR makes the scale irrelevant.
    warnings = [x for x in survey.warnings if x != DEEPMIMO_SCALE or settings.snr_db is None]
    snr_db = mean_snr_db(settings, survey.mean_gain)
    if not PLAUSIBLE_SNR_DB[0] <= snr_db <= PLAUSIBLE_SNR_DB[1]:
        warnings.append(
            f"an SNR of {snr_db:.0f} dB is implausible; give --snr-db for a normalised file, or --noise-dbm"
        )
    return warnings


def floor_warnings(scenario: Scenario, streams: int | None, entries: Iterable[Entry]) -> Iterator[str]:
    """Names a floor that is out of reach because of the code's cap."""
    if (code := scenario.build_code()) is None:
        return
    caps = np.broadcast_to(np.asarray(code.max_rate), scenario.users) * (streams or 1)
    for entry in entries:
        asked = np.broadcast_to(entry.floors.get("min_user_rate", 0.0), scenario.users)
        faults = [(f"of user {k} (counting from 0)", asked[k], caps[k]) for k in np.flatnonzero(asked > caps)]
        if (total := entry.floors.get("min_sum_rate", 0.0)) > caps.sum():
            faults.append(("on the sum", total, caps.sum()))
        for whose, floor, cap in faults[:1]:
            yield (
                f"the floor {whose} cannot be met: it is {floor:g} bit/s/Hz, "
                f"and the code's max_rate allows at most {cap:g}"
            )


def _seeds(seed: int, start: int) -> list[int]:
    """For the channels and bits, for symbols and noise, and for a file's true channel."""
    return np.random.SeedSequence([seed, start]).generate_state(3).tolist()


def recorded_chunk(
    scenario: Scenario,
    h: np.ndarray,
    truth: np.ndarray | None,
    mean_gain: float,
    seed: int,
    start: int,
    streams: int | None,
) -> Chunk:
    """A file's samples from `start` on. With an error and no `truth`, one is drawn."""
    bits_seed, other_seed, truth_seed = _seeds(seed, start)
    estimate = torch.from_numpy(h)
    # A system needs only the sizes and each user's mean gain.
    by_user = estimate if streams is None else abs2(estimate.to(torch.complex128)).mean(-2).sqrt()
    system = scenario.system_for(by_user, mean_gain=mean_gain)
    if isinstance(scenario.dac_bits, str) or isinstance(scenario.adc_bits, str):
        # A seed gives a file the bits that it gives a Rayleigh cell.
        drawn = replace(scenario, fading="rayleigh", area_side=None).sample(len(h), bits_seed)[1]
        system = system.replace(dac_bits=drawn.dac_bits, adc_bits=drawn.adc_bits)
    true = None if truth is None else torch.from_numpy(truth)
    if true is None and system.channel_error is not None:
        generator, axis = torch.Generator("cpu").manual_seed(truth_seed), 0 if streams is None else -2
        true = draw_true_channel(system, estimate.movedim(axis, 0), generator).movedim(0, axis)
    return Chunk(estimate, system, other_seed, true, streams)


@dataclass(frozen=True)
class ChannelSource:
    """The first `samples` channels of a recording, or that many from the scenario."""

    scenario: Scenario
    samples: int
    seed: int = 0
    recording: Recording | None = None
    streams: int | None = None  # from `settle_streams`

    def __post_init__(self) -> None:
        check_count("samples", self.samples)
        if not isinstance(self.seed, int) or self.seed < 0:
            raise ValueError(f"seed must be a whole number that is not negative, got {self.seed!r}")
        check_sample_size(*self._drawn_sizes.as_single_antennas, self.scenario.rays)
        if self.recording and self.samples > len(self.recording.h):
            hint = "; ask for more groups" * self.recording.grouped
            raise ValueError(f"samples is {self.samples}, and the file holds {len(self.recording.h)}{hint}")

    @property
    def sizes(self) -> Sizes:
        if self.recording is None:
            cell = self.scenario
            return Sizes(cell.subcarriers, cell.users, cell.user_antennas, cell.antennas)
        return self.recording.sizes

    @property
    def _drawn_sizes(self) -> Sizes:
        """Chunks of equal length keep the points of a sweep over `antennas` paired."""
        return self.sizes._replace(antennas=self.scenario.largest_array or self.sizes.antennas)

    @property
    def first(self) -> Chunk:
        """One sample, to check settings on."""
        return replace(self, samples=1).chunk(0)

    @property
    def has_truth(self) -> bool:
        recorded = self.recording is not None and self.recording.truth is not None
        return recorded or self.scenario.channel_error_db is not None

    @property
    def absent_metrics(self) -> dict[str, str]:
        """As `check_measured` takes them."""
        absent = {} if self.has_truth else {"delivered_": "channel_error_db or a true_channel"}
        return absent if self.scenario.access_points else absent | {"points_on": "access_points"}

    @property
    def starts(self) -> range:
        """The first sample of each chunk."""
        step = min(CHUNK_SAMPLES, CHUNK_ENTRIES // working_entries(*self._drawn_sizes.as_single_antennas))
        return range(0, self.samples, max(step, 1))

    def chunk(self, start: int) -> Chunk:
        stop = min(start + self.starts.step, self.samples)
        if self.recording is not None:
            h, truth, survey, *_ = self.recording
            h, truth = h[start:stop], None if truth is None else truth[start:stop]
            return recorded_chunk(self.scenario, h, truth, survey.mean_gain, self.seed, start, self.streams)
        channel_seed, other_seed, _ = _seeds(self.seed, start)
        estimate, system, drawn = self.scenario.sample_with_truth(stop - start, channel_seed)
        return Chunk(estimate, system, other_seed, drawn if self.has_truth else None, self.streams)

    def chunks(self) -> Iterator[Chunk]:
        """All of them, with a progress bar on a terminal."""
        with tqdm(total=self.samples, unit=" channels", disable=None, leave=False) as progress:
            for chunk in map(self.chunk, self.starts):
                yield chunk
                progress.update(len(chunk.h))
