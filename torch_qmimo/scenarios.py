"""Seeded channel generators: the paper's cell, and i.i.d. Rayleigh fading, narrowband or wideband."""

import math
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torch_qmimo.model.estimation import draw_true_channel
from torch_qmimo.model.settings import NOT_NEGATIVE, POSITIVE, check, check_count
from torch_qmimo.model.system import System
from torch_qmimo.presets import site_settings
from torch_qmimo.system_settings import SystemSettings

SPEED_OF_LIGHT = 299_792_458.0
# A wideband channel is this many paths of equal mean power, each with a delay and a fading of its own.
PATHS = 24


@dataclass(frozen=True, kw_only=True)
class Scenario(SystemSettings):
    """A cell with a half-wavelength line array. The defaults are the paper's main setting.

    Scenarios that differ only in bits, powers or noise draw the same channels.

    Args:
        dac_bits, adc_bits: one number, a list with one for each converter, or a range such as `"2..12"`
            from which each converter of each sample draws a whole number.
        power_model: any fields of `PowerModel`, as a dict.
        max_antenna_power, quantizer: as in `System`.
        fading: `"one-ring"` or `"rayleigh"`.
        min_distance, cell_radius: users are uniform over the area between them. The loss is that of free
            space up to `min_distance`.
        snr_db: replaces path loss and shadowing. Entries have unit variance; the noise is `max_power`/SNR.
        subcarriers: makes the channels wideband, with this many points spread evenly over `bandwidth`.
        delay_spread: in seconds. The paths' delays are exponential with this deviation.
        channel_error_db: makes the channels estimates, with an error this far below each user's mean |h|².

    >>> h, system = Scenario(antennas=64, users=4, dac_bits=3).sample(10, seed=1)
    >>> h.shape, system.adc_bits.shape
    (torch.Size([10, 4, 64]), torch.Size([10, 4]))
    """

    antennas: int = 32
    users: int = 8
    fading: str = "one-ring"
    angular_spread_deg: float = 30.0
    min_distance: float = 100.0
    cell_radius: float = 1000.0
    path_loss_exponent: float = 4.0
    shadowing_db: float = 8.7
    carrier_frequency: float = 2.4e9
    subcarriers: int | None = None
    delay_spread: float = 100e-9

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("antennas", self.antennas)
        check_count("users", self.users)
        if self.subcarriers is not None:
            check_count("subcarriers", self.subcarriers)
        for name in ("min_distance", "carrier_frequency"):
            check(name, getattr(self, name), POSITIVE)
        for name in ("shadowing_db", "delay_spread"):
            check(name, getattr(self, name), NOT_NEGATIVE)
        if self.delay_spread > 1e-3:
            raise ValueError(f"delay_spread is in seconds, such as 100e-9, got {self.delay_spread:g}")
        if self.fading not in ("one-ring", "rayleigh"):
            raise ValueError(f"fading must be 'one-ring' or 'rayleigh', got {self.fading!r}")
        if not 0 < self.angular_spread_deg <= 90:
            raise ValueError(f"angular_spread_deg must be in (0, 90], got {self.angular_spread_deg}")
        if not self.cell_radius >= self.min_distance:
            raise ValueError(f"cell_radius must be at least min_distance, got {self.cell_radius}")

    @classmethod
    def site(cls, name: str, **fields: Any) -> Self:
        """The site of a `PowerModel.preset`, limits included. `fields` replace its settings.

        >>> Scenario.site("macro", users=4).sample(1)[1].max_antenna_power
        3.125
        """
        settings = site_settings(name, fields.get("antennas"))
        power_model = {**settings["power_model"], **(fields.get("power_model") or {})}
        return cls(**{**settings, **fields, "power_model": power_model})

    def sample(
        self, count: int, seed: int | torch.Generator = 0, *, dtype: torch.dtype = torch.complex64
    ) -> tuple[Tensor, System]:
        """`count` channels `[count, K, N]` or `[count, S, K, N]`, and their system, on the CPU.

        `dtype` does not change the draw.
        """
        check_count("count", count)
        generator = _generator(seed)
        with torch.device("cpu"):
            h = self._fading((count, self.users), generator)
            # The true channel, which is the estimate plus its error, has the cell's power.
            h = h if self.channel_error_db is None else h / math.sqrt(1 + self.error_ratio)
            if self.snr_db is None:
                amplitude = 10 ** (-self._loss_db((count, self.users), generator)[..., None] / 20)
                h = h * (amplitude if self.subcarriers is None else amplitude[:, None])
            return h.to(dtype), self.system_for(h, generator)

    def sample_with_truth(
        self, count: int, seed: int | torch.Generator = 0, *, dtype: torch.dtype = torch.complex64
    ) -> tuple[Tensor, System, Tensor]:
        """What `sample` gives, and the true channels behind those estimates.

        >>> h, system, truth = Scenario(channel_error_db=20).sample_with_truth(100)
        >>> round(((truth - h).norm(dim=-1) / h.norm(dim=-1)).mean().item(), 2)
        0.1
        """
        generator = _generator(seed)
        h, system = self.sample(count, generator)
        return h.to(dtype), system, draw_true_channel(system, h, generator).to(dtype)

    def _fading(self, shape: tuple[int, int], generator: torch.Generator) -> Tensor:
        paths = 1 if self.subcarriers is None else PATHS
        if self.fading == "rayleigh":
            gains = torch.randn(*shape, paths, self.antennas, dtype=torch.complex64, generator=generator)
        else:
            directions = math.pi * (torch.rand(shape, generator=generator) - 0.5)
            spread = math.radians(self.angular_spread_deg)
            gains = torch.stack(
                [one_ring(directions, spread, self.antennas, generator) for _ in range(paths)], 2
            )
        if self.subcarriers is None:
            return gains[:, :, 0]
        delays = self.delay_spread * torch.empty(*shape, paths).exponential_(generator=generator)
        offsets = (torch.arange(self.subcarriers) / self.subcarriers - 0.5) * self.bandwidth
        turns = torch.exp(-2j * math.pi * offsets[:, None] * delays[:, :, None]).to(gains.dtype)
        return (turns @ gains / math.sqrt(paths)).transpose(1, 2).contiguous()

    def _loss_db(self, shape: tuple[int, int], generator: torch.Generator) -> Tensor:
        area_ratio = (self.cell_radius / self.min_distance) ** 2
        relative_distance = (1 + (area_ratio - 1) * torch.rand(shape, generator=generator)).sqrt()
        free_space = 20 * math.log10(
            4 * math.pi * self.min_distance * self.carrier_frequency / SPEED_OF_LIGHT
        )
        shadowing = self.shadowing_db * torch.randn(shape, generator=generator)
        return free_space + 10 * self.path_loss_exponent * relative_distance.log10() + shadowing


def _generator(seed: int | torch.Generator) -> torch.Generator:
    return seed if isinstance(seed, torch.Generator) else torch.Generator("cpu").manual_seed(seed)


def one_ring(directions: Tensor, spread: float, antennas: int, generator: torch.Generator) -> Tensor:
    """Unit-variance Gaussian fading `[..., N]` from angles uniform within ±`spread` of each direction.

    A line array's covariance is the Fourier transform of the power in sin(angle). So independent gains
    on a fine grid of sines and one FFT replace the eigendecomposition of an N×N matrix for each user.
    """
    bins = max(128, 4 * antennas)
    edges = torch.linspace(-1, 1, bins + 1).asin()
    low, high = directions[..., None] - spread, directions[..., None] + spread
    # Angles past ±90° fold back onto the same sines.
    covered = sum(
        angles.clamp(low, high).diff().abs() for angles in (edges, math.pi - edges, -math.pi - edges)
    )
    gains = torch.randn(*directions.shape, bins, dtype=torch.complex64, generator=generator)
    first_sine = -1 + 1 / bins
    shift = torch.exp(-1j * math.pi * first_sine * torch.arange(antennas))
    return torch.fft.fft(gains * (covered / (2 * spread)) ** 0.5)[..., :antennas] * shift
