"""Seeded channel generators: the paper's cell, Rayleigh fading and sparse rays, narrowband or wideband."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torch_qmimo.fading import one_ring, over_band, sparse_rays
from torch_qmimo.model.estimation import draw_true_channel
from torch_qmimo.model.settings import NOT_NEGATIVE, POSITIVE, Rule, check, check_count
from torch_qmimo.model.system import System
from torch_qmimo.model.tensors import abs2
from torch_qmimo.presets import site_settings
from torch_qmimo.system_settings import SystemSettings

SPEED_OF_LIGHT = 299_792_458.0
# A wideband channel is this many paths of equal mean power, each with a delay and a fading of its own.
PATHS = 24
FADINGS = ("one-ring", "rayleigh", "rays")
DECIBELS = Rule("from -100 to 100", lambda x: abs(x) <= 100)


@dataclass(frozen=True, kw_only=True)
class Scenario(SystemSettings):
    """A cell with a half-wavelength array. The defaults are the paper's main setting.

    `sample` draws channels `[count, K, N]`, or `[count, S, K, N]` with `subcarriers`, and their `System`.
    Scenarios that differ only in bits, powers or noise draw the same channels.

    Args:
        dac_bits: one number, a list with one for each converter, or a range such as `"2..12"`
            from which each converter of each sample draws a whole number.
        adc_bits: likewise.
        power_model: any fields of `PowerModel`, as a dict.
        max_antenna_power: as in `System`.
        quantizer: as in `System`.
        code: a `Code`, the name of a preset, or a dict of its fields.
        noise_dbm: sets the noise. By default it is thermal over `bandwidth`, plus `noise_figure_db`.
        fading: `"one-ring"`, `"rayleigh"`, or `"rays"` for a few plane waves, as ray tracers find them.
        angular_spread_deg: a user's waves come from within this angle of its own direction.
        rays: for `"rays"`, the number of scattered rays.
        line_of_sight_db: for `"rays"`, the power of a direct ray over theirs.
        array_rows: for `"rays"`, the rows of a planar array.
        user_spacing: for `"rays"`, the side in metres of a square in which all users stand, and share their
            rays and their loss.
        min_distance: in metres. The loss is that of free space up to here.
        cell_radius: in metres. Users are uniform over the area between `min_distance` and this.
        snr_db: replaces path loss and shadowing. Entries have unit variance; the noise is `max_power`/SNR.
        subcarriers: makes the channels wideband, with this many points spread evenly over `bandwidth`.
        delay_spread: in seconds. The paths' delays are exponential with this deviation.
        user_antennas: gives each user a half-wavelength line of M antennas, for `MultiAntennaUsers`. The
            channels are then `[count, K, M, N]` or `[count, S, K, M, N]`. A user's antennas share its
            direction and its loss. They fade independently, but for `"rays"`, where they share the rays.
        access_points: a list with each antenna's point, or a number of points that take equally many in turn.
        max_access_point_power: as in `System`.
        area_side: in metres. The access points and the users are then uniform over a square, in place of the
            cell, and each point has its own loss and fading. Without it, the points are panels of one array.
        point_height: in metres above the users, for `area_side`.
        largest_array: draws an array of this many antennas, and keeps the first `antennas`. Scenarios that
            differ only in `antennas` then have the same users, fading and bits.
        channel_error_db: makes the channels estimates, with an error this far below each user's mean |h|².

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=64, users=4, dac_bits=3).sample(10, seed=1)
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
    rays: int = 4
    line_of_sight_db: float | None = None
    array_rows: int = 1
    user_spacing: float | None = None
    user_antennas: int | None = None
    area_side: float | None = None
    point_height: float = 10.0
    largest_array: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("antennas", "users", "rays", "array_rows"):
            check_count(name, getattr(self, name))
        for name in ("subcarriers", "user_antennas", "largest_array"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        for name in ("min_distance", "carrier_frequency"):
            check(name, getattr(self, name), POSITIVE)
        for name in ("shadowing_db", "delay_spread"):
            check(name, getattr(self, name), NOT_NEGATIVE)
        if self.delay_spread > 1e-3:
            raise ValueError(f"delay_spread is in seconds, such as 100e-9, got {self.delay_spread:g}")
        if self.fading not in FADINGS:
            raise ValueError(f"fading must be one of {', '.join(FADINGS)}, got {self.fading!r}")
        for name in ("rays", "line_of_sight_db", "array_rows", "user_spacing"):
            if self.fading != "rays" and getattr(self, name) != getattr(Scenario, name):
                raise ValueError(f"{name} has no effect unless fading is 'rays'")
        if self.user_spacing is not None:
            check("user_spacing", self.user_spacing, NOT_NEGATIVE)
        if self.line_of_sight_db is not None:
            check("line_of_sight_db", self.line_of_sight_db, DECIBELS)
        if not 0 < self.angular_spread_deg <= 90:
            raise ValueError(f"angular_spread_deg must be in (0, 90], got {self.angular_spread_deg}")
        if self.area_side is not None:
            check("area_side", self.area_side, POSITIVE)
            check("point_height", self.point_height, NOT_NEGATIVE)
            if self.access_points is None or self.user_spacing is not None:
                raise ValueError("area_side needs access_points, and does not combine with user_spacing")
            if self.cell_radius != Scenario.cell_radius:
                raise ValueError("cell_radius has no effect with area_side")
        if self.largest_array and (self.largest_array < self.antennas or self.area_side is not None):
            raise ValueError(
                f"largest_array must be at least the {self.antennas} antennas, without area_side"
            )
        if not self.cell_radius >= self.min_distance:
            raise ValueError(f"cell_radius must be at least min_distance, got {self.cell_radius}")

    @classmethod
    def site(cls, name: str, **fields: Any) -> Self:
        """The site of a `PowerModel.preset`, limits included. `fields` replace its settings.

        `"cell-free"` has 12 access points of 4 antennas in a square of 500 m, and each may radiate 0.2 W.
        Give `antennas` or `access_points`, and the other follows. The budget is the sum of the limits.

        Examples:
            >>> import torch_qmimo as qm
            >>> qm.Scenario.site("macro", users=4).sample(1)[1].max_antenna_power
            3.125
        """
        return cls(**site_settings(name, fields))

    def sample(
        self, count: int, seed: int | torch.Generator = 0, *, dtype: torch.dtype = torch.complex64
    ) -> tuple[Tensor, System]:
        """`count` channels `[count, K, N]` or `[count, S, K, N]`, and their system, on the CPU.

        `dtype` does not change the draw.
        """
        check_count("count", count)
        generator = _generator(seed)
        with torch.device("cpu"):
            h = (
                self._in_a_cell(count, generator)
                if self.area_side is None
                else self._in_an_area(count, generator)
            )
            if self.user_antennas is None:
                return h[..., 0, :].to(dtype), self.system_for(h[..., 0, :], generator)
            # The system needs only the sizes and each user's mean gain.
            return h.to(dtype), self.system_for(abs2(h.to(torch.complex128)).mean(-2).sqrt(), generator)

    def sample_with_truth(
        self, count: int, seed: int | torch.Generator = 0, *, dtype: torch.dtype = torch.complex64
    ) -> tuple[Tensor, System, Tensor]:
        """What `sample` gives, and the true channels behind those estimates.

        Examples:
            >>> import torch_qmimo as qm
            >>> h, system, truth = qm.Scenario(channel_error_db=20).sample_with_truth(100)
            >>> round(((truth - h).norm(dim=-1) / h.norm(dim=-1)).mean().item(), 2)
            0.1
        """
        generator = _generator(seed)
        h, system = self.sample(count, generator)
        if self.user_antennas is None:
            truth = draw_true_channel(system, h, generator)
        else:
            truth = draw_true_channel(system, h.movedim(-2, 0), generator).movedim(0, -2)
        return h.to(dtype), system, truth.to(dtype)

    def positions(self, count: int, seed: int | torch.Generator = 0) -> tuple[Tensor, Tensor]:
        """In metres, where `sample(count, seed)` puts the points, `[count, L, 2]`, and the users.

        Examples:
            >>> import torch_qmimo as qm
            >>> points, users = qm.Scenario.site("cell-free").positions(5)
            >>> points.shape, users.shape
            (torch.Size([5, 12, 2]), torch.Size([5, 8, 2]))
        """
        if self.area_side is None:
            raise ValueError("only a scenario with area_side has positions")
        generator = _generator(seed)
        users, points = (
            self.area_side * torch.rand(count, number, 2, generator=generator, device="cpu")
            for number in (self.users, self.num_access_points)
        )
        return points, users

    @property
    def num_access_points(self) -> int:
        """One, unless `access_points` is set."""
        return max(self.points_of(self.antennas) or [0]) + 1

    @property
    def _places(self) -> int:
        """How many different places the users stand in."""
        return self.users if self.user_spacing is None else 1

    def _drawn_antennas(self, antennas: int) -> int:
        return max(antennas, self.largest_array or 0)

    def _in_a_cell(self, count: int, generator: torch.Generator) -> Tensor:
        whole = replace(self, antennas=self.largest_array) if self.largest_array else self
        h = whole._fading((count, self.users, self.user_antennas or 1), generator)
        h = h[..., : self.antennas].contiguous() if self.largest_array else h
        # With `snr_db` no place is drawn.
        uniform = torch.rand(count, self._places * (self.snr_db is None), generator=generator)
        area = 1 + ((self.cell_radius / self.min_distance) ** 2 - 1) * uniform
        return self._attenuated(h, area.sqrt(), generator)

    def _in_an_area(self, count: int, generator: torch.Generator) -> Tensor:
        """Each pair of a user and a point is drawn as a user of a cell whose array is the largest point's."""
        points = torch.tensor(self.points_of(self.antennas))
        members, (stations, users) = torch.nn.functional.one_hot(points), self.positions(count, generator)
        size, number = int(members.sum(0).max()), members.shape[1]
        distance = (torch.cdist(users, stations) ** 2 + self.point_height**2).sqrt().flatten(1)
        pairs = replace(self, antennas=size, users=self.users * number)
        h = pairs._fading((count, pairs.users, self.user_antennas or 1), generator)
        h = self._attenuated(h, (distance / self.min_distance).clamp_min(1), generator)
        place = (members.cumsum(0) * members).sum(1) - 1
        return h.unflatten(-3, (self.users, number)).transpose(-3, -2)[..., points, place]

    def _fading(self, shape: tuple[int, int, int], generator: torch.Generator) -> Tensor:
        """`[count, K, M, N]` or `[count, S, K, M, N]`, for `shape` = (count, K, M)."""
        count, paths, spread = (
            shape[0],
            1 if self.subcarriers is None else PATHS,
            math.radians(self.angular_spread_deg),
        )
        if self.fading == "rayleigh":
            gains = torch.randn(*shape, paths, self.antennas, dtype=torch.complex64, generator=generator)
        else:
            directions = math.pi * (torch.rand(count, self._places, 1, generator=generator) - 0.5)
            if self.fading == "one-ring":
                gains = torch.stack(
                    [
                        one_ring(directions.expand(shape), spread, self.antennas, generator)
                        for _ in range(paths)
                    ],
                    3,
                )
            else:
                side = (self.user_spacing or 0.0) * self.carrier_frequency / SPEED_OF_LIGHT
                offsets = side * torch.rand(*shape[:2], 1, 2, generator=generator)
                offsets = offsets + torch.arange(shape[2])[:, None] * torch.tensor([0.5, 0.0])
                array = (self.antennas, self.array_rows)
                gains = sparse_rays(
                    directions, spread, offsets, array, self.rays, self.line_of_sight_db, generator
                )
        if self.subcarriers is None:
            return gains.sum(3)
        delays = torch.empty(count, self._places, gains.shape[3]).exponential_(generator=generator)
        if self.line_of_sight_db is not None:
            delays[..., 0] = 0
        band = over_band(gains, self.delay_spread * self.bandwidth * delays, self.subcarriers)
        return band if self.fading == "rays" else band / math.sqrt(paths)

    def _attenuated(self, h: Tensor, relative_distance: Tensor, generator: torch.Generator) -> Tensor:
        """After the loss over `relative_distance [count, K or 1]`, in units of `min_distance`."""
        # The true channel, which is the estimate plus its error, has the cell's power.
        h = h if self.channel_error_db is None else h / math.sqrt(1 + self.error_ratio)
        if self.snr_db is not None:
            return h
        free_space = 20 * math.log10(
            4 * math.pi * self.min_distance * self.carrier_frequency / SPEED_OF_LIGHT
        )
        shadowing = self.shadowing_db * torch.randn(relative_distance.shape, generator=generator)
        loss = free_space + 10 * self.path_loss_exponent * relative_distance.log10() + shadowing
        amplitude = 10 ** (-loss[..., None, None] / 20)
        return h * (amplitude if self.subcarriers is None else amplitude[:, None])


def _generator(seed: int | torch.Generator) -> torch.Generator:
    return seed if isinstance(seed, torch.Generator) else torch.Generator("cpu").manual_seed(seed)
