"""A system as plain settings, the way that commands, studies and training configs describe it."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_qmimo.model.code import Code
from torch_qmimo.model.points import as_points
from torch_qmimo.model.power import PowerModel
from torch_qmimo.model.settings import POSITIVE, Rule, check, check_count
from torch_qmimo.model.system import System
from torch_qmimo.model.tensors import abs2
from torch_qmimo.units import dbm_to_watts, noise_for_snr, thermal_noise_dbm

Bits = float | list[float] | str
_LISTS = (list, tuple, np.ndarray, Tensor)

DECIBELS_BELOW = Rule(
    "from 0 to 300: it says how far the error lies below the channel", lambda x: (x >= 0) & (x <= 300)
)


@dataclass(frozen=True, kw_only=True)
class SystemSettings:
    """The defaults are the paper's.

    Args:
        dac_bits, adc_bits: one number, a list with one for each converter, or a range such as `"2..12"`
            from which each converter of each sample draws a whole number.
        max_antenna_power: the watts that each antenna may radiate, as one number or a list.
        access_points: a list with each antenna's point, or a number of points that take equally many in turn.
        max_access_point_power: the watts that each point may radiate, as one number or a list.
        power_model: any fields of `PowerModel`. They win over `static_power` and `sampling_rate`.
        quantizer: as in `System`.
        code: a `Code`, the name of a preset, or a dict of its fields that may also name a `"preset"`.
        channel_error_db: the channels are estimates, with an error this far below each user's mean |h|².
        snr_db: sets the noise to `max_power`·mean|h|²/SNR.
        noise_dbm: sets the noise. Without either, it is thermal over `bandwidth`, plus `noise_figure_db`.
    """

    dac_bits: Bits = "2..12"
    adc_bits: Bits = "2..6"
    max_power_dbm: float = 30.0
    max_antenna_power: float | list[float] | None = None
    static_power: float = 0.0
    sampling_rate: float = 100e6
    power_model: dict[str, float] | None = None
    quantizer: str | None = None
    channel_error_db: float | None = None
    snr_db: float | None = None
    noise_dbm: float | None = None
    bandwidth: float = 100e6
    noise_figure_db: float = 5.0
    code: Code | str | dict[str, Any] | None = None
    access_points: int | list[int] | None = None
    max_access_point_power: float | list[float] | None = None

    def __post_init__(self) -> None:
        check("bandwidth", self.bandwidth, POSITIVE)
        if self.noise_dbm is not None and self.snr_db is not None:
            raise ValueError("give noise_dbm or snr_db, not both")
        if self.channel_error_db is not None:
            check("channel_error_db", self.channel_error_db, DECIBELS_BELOW)
        if not (self.access_points is None or isinstance(self.access_points, _LISTS)):
            check_count("access_points", self.access_points)
        self.build_code()

    @property
    def data_bandwidth(self) -> float:
        """The bit/s that one bit/s/Hz gives over a whole frame."""
        return self.bandwidth * float(self.build_power_model().data_share)

    @property
    def error_ratio(self) -> float:
        """The error's variance over the estimate's."""
        return 0.0 if self.channel_error_db is None else 10 ** (-self.channel_error_db / 10)

    def _drawn_antennas(self, antennas: int) -> int:
        """How many antennas random numbers are drawn for, so that `antennas` of them can be kept."""
        return antennas

    def noise_power(self, mean_gain: float = 1.0) -> float:
        """In watts, for channels whose mean |h|² is `mean_gain`."""
        if self.snr_db is not None:
            return noise_for_snr(dbm_to_watts(self.max_power_dbm), mean_gain, self.snr_db)
        thermal = thermal_noise_dbm(self.bandwidth, self.noise_figure_db)
        return dbm_to_watts(thermal if self.noise_dbm is None else self.noise_dbm)

    def system_for(
        self, h: Tensor, generator: torch.Generator | None = None, mean_gain: float = 1.0
    ) -> System:
        """The system of channels `[count, K, N]`, or the wideband one of `[count, S, K, N]`.

        `generator` draws the bits of a range. `mean_gain` is the mean |h|² that `snr_db` refers to.
        """
        generator = torch.Generator("cpu").manual_seed(0) if generator is None else generator
        count, (users, antennas), wideband = len(h), h.shape[-2:], h.ndim == 4
        error = None
        if self.channel_error_db is not None:
            error = self.error_ratio * abs2(h.detach().to(torch.complex128)).mean((1, 3) if wideband else 2)
        quantizer: Any = self.quantizer
        # Always drawn, so that one converter's setting does not move the other's draw.
        for_dacs, for_adcs = (
            torch.rand(count, number, generator=generator, dtype=torch.float64, device="cpu")
            for number in (self._drawn_antennas(antennas), users)
        )
        return System(
            draw_bits("dac_bits", self.dac_bits, for_dacs[:, :antennas]),
            draw_bits("adc_bits", self.adc_bits, for_adcs),
            dbm_to_watts(self.max_power_dbm),
            self.noise_power(mean_gain),
            self.build_power_model(),
            wideband=wideband,
            channel_error=error,
            quantizer=quantizer,
            max_antenna_power=self.max_antenna_power,
            code=self.build_code(),
            access_points=self.points_of(antennas),
            max_access_point_power=self.max_access_point_power,
        )

    def points_of(self, antennas: int) -> list[int] | None:
        """Each antenna's access point."""
        if self.access_points is None:
            return None
        if isinstance(self.access_points, _LISTS):
            if len(points := self.access_points) != antennas:
                raise ValueError(
                    f"access_points must name each antenna's point, "
                    f"and has {len(points)} values for {antennas} antennas"
                )
            return as_points(points).tolist()
        if antennas % self.access_points:
            raise ValueError(
                f"{self.access_points} access_points cannot take equally many of {antennas} antennas; "
                "list each antenna's point instead"
            )
        return [n * self.access_points // antennas for n in range(antennas)]

    def build_power_model(self) -> PowerModel:
        """The `PowerModel` that these settings describe."""
        fields = {"sampling_rate": self.sampling_rate, **(self.power_model or {})}
        return PowerModel(self.static_power).replace(**fields)

    def build_code(self) -> Code | None:
        """The `Code` that these settings describe, if any."""
        if not isinstance(self.code, str | dict):
            return self.code
        fields = {"preset": self.code} if isinstance(self.code, str) else dict(self.code)
        preset = fields.pop("preset", None)
        return (Code() if preset is None else Code.preset(preset)).replace(**fields)


def draw_bits(name: str, bits: Bits, uniform: Tensor) -> float | Tensor:
    """A range takes its draws from `uniform [count, converters]`."""
    if isinstance(bits, list | tuple):
        if len(bits) != uniform.shape[1]:
            raise ValueError(f"{name} lists {len(bits)} values for {uniform.shape[1]} converters")
        return torch.tensor([float(b) for b in bits], dtype=torch.float64, device="cpu")
    if isinstance(bits, str) and (match := re.fullmatch(r"(\d+)\.\.(\d+)", bits)):
        low, high = int(match[1]), int(match[2])
        if not 1 <= low <= high:
            raise ValueError(f"{name} must be a rising range that starts at 1 or more, got {bits!r}")
        return (low + (high - low + 1) * uniform).floor().float()
    try:
        return float(bits)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number, a list or a range like '2..12', got {bits!r}") from None
