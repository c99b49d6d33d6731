"""The channels of an experiment, generated or from a file, in chunks that can be drawn in any order."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_qmimo.model.settings import check_count
from torch_qmimo.model.system import System
from torch_qmimo.scenarios import Scenario

# Both decide which channels a seed gives, so changing them needs a new format version for sweeps.
CHUNK_SAMPLES = 250
CHUNK_ENTRIES = 2**20
# A slip of a few digits should be an error, and not the end of the machine's memory.
MAX_ENTRIES = 2**22

# The fields of a scenario that still mean something when a file gives the channels.
SYSTEM_FIELDS = (
    "dac_bits",
    "adc_bits",
    "max_power_dbm",
    "static_power",
    "sampling_rate",
    "snr_db",
    "bandwidth",
    "noise_figure_db",
)


class Recording(NamedTuple):
    """Channels from a file."""

    h: Tensor  # [samples, K, N]
    mean_gain: float

    @classmethod
    def of(cls, h: Tensor) -> "Recording":
        return cls(h.reshape(-1, *h.shape[-2:]), h.abs().double().square().mean().item())


class Chunk(NamedTuple):
    h: Tensor
    system: System
    seed: int  # for whatever else is random, such as symbols and noise


@dataclass(frozen=True)
class Source:
    """The first `samples` channels of a recording, or that many from the scenario."""

    scenario: Scenario
    samples: int
    seed: int = 0
    recording: Recording | None = None

    def __post_init__(self) -> None:
        check_count("samples", self.samples)
        if not isinstance(self.seed, int) or self.seed < 0:
            raise ValueError(f"seed must be a whole number that is not negative, got {self.seed!r}")
        users, antennas = self.shape
        if users * max(users, antennas) > MAX_ENTRIES:
            raise ValueError(f"{users} users and {antennas} antennas are too many: K·max(K, N) is above 2^22")
        if self.recording is None:
            return
        if self.samples > len(self.recording.h):
            raise ValueError(f"samples is {self.samples}, and the file holds {len(self.recording.h)}")
        if self.scenario.snr_db is not None and not self.recording.mean_gain:
            raise ValueError("an SNR cannot set the noise, because every channel is zero")

    @property
    def shape(self) -> tuple[int, ...]:
        """Users and antennas."""
        if self.recording is None:
            return self.scenario.users, self.scenario.antennas
        return tuple(self.recording.h.shape[1:])

    @property
    def starts(self) -> range:
        """The first sample of each chunk."""
        users, antennas = self.shape
        step = min(CHUNK_SAMPLES, CHUNK_ENTRIES // (users * max(users, antennas)))
        return range(0, self.samples, max(step, 1))

    def count(self, start: int) -> int:
        return min(self.starts.step, self.samples - start)

    def chunk(self, start: int) -> Chunk:
        count = self.count(start)
        channel_seed, other_seed = np.random.SeedSequence([self.seed, start]).generate_state(2).tolist()
        if self.recording is None:
            return Chunk(*self.scenario.sample(count, channel_seed), other_seed)
        users, antennas = self.shape
        scenario = replace(self.scenario, users=users, antennas=antennas, fading="rayleigh")
        h = self.recording.h[start : start + count]
        if scenario.snr_db is not None:
            h = h / self.recording.mean_gain**0.5
        return Chunk(h, scenario.sample(count, channel_seed)[1], other_seed)
