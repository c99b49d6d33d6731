"""Seeded channel generators: the paper's cell, and i.i.d. Rayleigh fading."""

import math
import re
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qmimo.model.power import PowerModel
from torch_qmimo.model.settings import NOT_NEGATIVE, POSITIVE, check, check_count
from torch_qmimo.model.system import System
from torch_qmimo.units import dbm_to_watts, thermal_noise_dbm

SPEED_OF_LIGHT = 299_792_458.0

Bits = float | list[float] | str


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A cell with a half-wavelength line array. The defaults are the paper's main setting.

    Bits are one number, a list with one for each converter, or a range such as `"2..12"` from which
    each converter of each sample draws a whole number. `fading` is `"one-ring"` or `"rayleigh"`.
    Users are uniform over the ring's area; the loss is that of free space up to `min_distance`.
    `snr_db` replaces path loss and shadowing: entries have unit variance, and the noise is
    `max_power / SNR`. Scenarios that differ only in bits, powers or noise draw the same channels.

    >>> h, system = Scenario(antennas=64, users=4, dac_bits=3).sample(10, seed=1)
    >>> h.shape, system.adc_bits.shape
    (torch.Size([10, 4, 64]), torch.Size([10, 4]))
    """

    antennas: int = 32
    users: int = 8
    dac_bits: Bits = "2..12"
    adc_bits: Bits = "2..6"
    max_power_dbm: float = 30.0
    static_power: float = 0.0
    sampling_rate: float = 100e6
    fading: str = "one-ring"
    angular_spread_deg: float = 30.0
    snr_db: float | None = None
    min_distance: float = 100.0
    cell_radius: float = 1000.0
    path_loss_exponent: float = 4.0
    shadowing_db: float = 8.7
    carrier_frequency: float = 2.4e9
    bandwidth: float = 100e6
    noise_figure_db: float = 5.0

    def __post_init__(self) -> None:
        check_count("antennas", self.antennas)
        check_count("users", self.users)
        for name in ("min_distance", "carrier_frequency", "bandwidth"):
            check(name, getattr(self, name), POSITIVE)
        check("shadowing_db", self.shadowing_db, NOT_NEGATIVE)
        if self.fading not in ("one-ring", "rayleigh"):
            raise ValueError(f"fading must be 'one-ring' or 'rayleigh', got {self.fading!r}")
        if not 0 < self.angular_spread_deg <= 90:
            raise ValueError(f"angular_spread_deg must be in (0, 90], got {self.angular_spread_deg}")
        if not self.cell_radius >= self.min_distance:
            raise ValueError(f"cell_radius must be at least min_distance, got {self.cell_radius}")

    def sample(
        self, count: int, seed: int | torch.Generator = 0, *, dtype: torch.dtype = torch.complex64
    ) -> tuple[Tensor, System]:
        """`count` channels `[count, K, N]` and their system, on the CPU. `dtype` does not change the draw."""
        check_count("count", count)
        generator = seed if isinstance(seed, torch.Generator) else torch.Generator().manual_seed(seed)
        shape = (count, self.users)
        if self.fading == "rayleigh":
            h = torch.randn(*shape, self.antennas, dtype=torch.complex64, generator=generator)
        else:
            directions = math.pi * (torch.rand(shape, generator=generator) - 0.5)
            h = one_ring(directions, math.radians(self.angular_spread_deg), self.antennas, generator)
        if self.snr_db is None:
            h = h * 10 ** (-self._loss_db(shape, generator)[..., None] / 20)
            noise_dbm = thermal_noise_dbm(self.bandwidth, self.noise_figure_db)
        else:
            noise_dbm = self.max_power_dbm - self.snr_db
        system = System(
            draw_bits("dac_bits", self.dac_bits, (count, self.antennas), generator),
            draw_bits("adc_bits", self.adc_bits, shape, generator),
            dbm_to_watts(self.max_power_dbm),
            dbm_to_watts(noise_dbm),
            PowerModel(self.static_power, sampling_rate=self.sampling_rate),
        )
        return h.to(dtype), system

    def _loss_db(self, shape: tuple[int, int], generator: torch.Generator) -> Tensor:
        area_ratio = (self.cell_radius / self.min_distance) ** 2
        relative_distance = (1 + (area_ratio - 1) * torch.rand(shape, generator=generator)).sqrt()
        free_space = 20 * math.log10(
            4 * math.pi * self.min_distance * self.carrier_frequency / SPEED_OF_LIGHT
        )
        shadowing = self.shadowing_db * torch.randn(shape, generator=generator)
        return free_space + 10 * self.path_loss_exponent * relative_distance.log10() + shadowing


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


def draw_bits(name: str, bits: Bits, shape: tuple[int, int], generator: torch.Generator) -> float | Tensor:
    # Always drawn, so that one converter's setting does not move the other's draw.
    uniform = torch.rand(shape, generator=generator, dtype=torch.float64)
    if isinstance(bits, list | tuple):
        if len(bits) != shape[1]:
            raise ValueError(f"{name} lists {len(bits)} values for {shape[1]} converters")
        return torch.tensor([float(b) for b in bits], dtype=torch.float64)
    if isinstance(bits, str) and (match := re.fullmatch(r"(\d+)\.\.(\d+)", bits)):
        low, high = int(match[1]), int(match[2])
        if not 1 <= low <= high:
            raise ValueError(f"{name} must be a rising range that starts at 1 or more, got {bits!r}")
        return (low + (high - low + 1) * uniform).floor().float()
    try:
        return float(bits)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number, a list or a range like '2..12', got {bits!r}") from None
