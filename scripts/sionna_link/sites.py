"""The two sites, their resource grid, and drops of users with estimated channels."""

import math
from typing import Any, NamedTuple

import torch
from sionna import phy
from sionna.phy.channel import tr38901
from torch import Tensor

import torch_qmimo as qm
from torch_qmimo.adapters import from_sionna


def _uniform_distortion(bits: int) -> float:
    """β of a uniform quantizer. Behind one, and with next to no noise, the rate is −log₂ β."""
    one = torch.ones(1, 1, dtype=torch.float64)
    system = qm.System(torch.inf, bits, noise_power=1e-8, quantizer="uniform")
    return 2 ** -qm.SpectralEfficiency(system)(one, one).item()


CARRIER, BANDWIDTH = 3.5e9, 100e6
DAC_BITS, ADC_BITS = 4, 8
_DISTORTION = tuple(map(_uniform_distortion, range(1, ADC_BITS + 1)))
# The share of its input's power that a DAC passes on.
DAC_GAIN = 1 - _DISTORTION[DAC_BITS - 1]
CODE = qm.Code.preset("5g-256qam")
# The SINR that a user who must be served is to get, and the bit/s/Hz that the code carries there: about 1.
_FLOOR_SINR = 10 ** (3.5 / 10)
FLOOR = CODE.efficiency * math.log2(1 + _FLOOR_SINR / 10 ** (CODE.gap_db / 10))
# The shares of the time that the cyclic prefix leaves, and that pilots leave where no frame counts them.
_AFTER_PREFIX, _AFTER_PILOTS = 14 / 15, 12 / 14
# A user sounds with 23 dBm, and the station averages this many pilots for each estimate.
SOUNDING_WATTS, SOUNDING_PILOTS = 0.2, 32
_DROPS_AT_ONCE = 8


class Size(NamedTuple):
    drops: int = 256  # one lost block in a hundred costs a few percent of the bits per joule
    users: int = 8
    subcarriers: int = 24
    array_rows: int = 4


QUICK = Size(drops=3, users=2, subcarriers=8, array_rows=1)


class Site(NamedTuple):
    title: str
    scenario: str
    array_columns: int
    power_model: str
    serves_all: bool = False  # every user that can be reached must be served

    @property
    def is_hard(self) -> bool:
        """Whether beams should matter more here than on the plain sites."""
        return self.serves_all or self.scenario == "rays"


SITES = {
    "paper": Site("The paper's power model, UMi", "umi", 4, "paper"),
    "macro": Site("The macro site, UMa", "uma", 8, "macro"),
    "everyone": Site("Every user in reach must be served, UMi", "umi", 4, "paper", serves_all=True),
    "close": Site("Users close together, on six rays", "rays", 4, "paper"),
}


class Drops(NamedTuple):
    truth: Tensor  # in Sionna's layout, for one symbol
    estimate: Tensor  # likewise
    band: Tensor  # the estimate as `[drops, S, K, N]`
    system: qm.System  # what every method is told
    data_share: float  # of the time
    required: Tensor  # [drops, K]: who must be served


def resource_grid(subcarriers: int, users: int, symbols: int) -> Any:
    """The subcarriers in use span the band. Guards and the DC null oversample it by 1.25, as in 5G."""
    nulls = subcarriers // 4
    return phy.ofdm.ResourceGrid(
        symbols,
        subcarriers + nulls,
        BANDWIDTH / subcarriers,
        num_streams_per_tx=users,
        num_guard_carriers=(nulls // 2, (nulls - 1) // 2),
        dc_null=True,
    )


def draw_drops(site: Site, size: Size, seed: int) -> Drops:
    phy.config.seed = seed
    grid = resource_grid(size.subcarriers, size.users, 1)
    truth = _draw_rays(site, size, grid, seed) if site.scenario == "rays" else draw_3gpp(site, size, grid)
    antennas = truth.shape[4]
    limit = qm.Scenario.site(site.power_model).max_antenna_power
    system = qm.System(
        DAC_BITS,
        ADC_BITS,
        max_power=1.0 if limit is None else antennas * limit,
        power_model=qm.PowerModel.preset(site.power_model),
        distortion_table=_DISTORTION,
        wideband=True,
        max_antenna_power=limit,
    )
    # The linear MMSE estimate of each entry, from an uplink pilot and the user's mean gain.
    noise = system.noise_power / (SOUNDING_WATTS * SOUNDING_PILOTS)
    gain = truth.abs().square().mean((4, 6), keepdim=True)
    weight = gain / (gain + noise)
    estimate = weight * (truth + noise**0.5 * phy.utils.complex_normal(truth.shape))
    band = from_sionna(estimate)[:, 0, grid.effective_subcarrier_ind]
    system = system.replace(channel_error=noise * weight.flatten(1))
    frame = system.power_model.data_share
    data_share = _AFTER_PREFIX * (frame if frame < 1 else _AFTER_PILOTS)
    return Drops(truth, estimate, band, system, data_share, _in_reach(band, system) & site.serves_all)


def _in_reach(band: Tensor, system: qm.System) -> Tensor:
    """The users who would get `FLOOR` if each were alone, with a matched beam and a K-th of the budget."""
    alone = system.replace(
        max_power=system.max_power / band.shape[2], channel_error=system.channel_error[..., None], code=CODE
    )
    return qm.QMRT(alone)(band.movedim(2, 1)[..., None, :]).sum_rate >= FLOOR


def _draw_rays(site: Site, size: Size, grid: Any, seed: int) -> Tensor:
    """All users stand in a square of 10 m, from 50 to 250 m away, and share their rays."""
    scenario = qm.Scenario(
        antennas=2 * size.array_rows * site.array_columns,
        array_rows=size.array_rows,
        users=size.users,
        fading="rays",
        rays=6,
        user_spacing=10.0,
        min_distance=50.0,
        cell_radius=250.0,
        carrier_frequency=CARRIER,
        subcarriers=grid.fft_size,
        bandwidth=grid.fft_size * grid.subcarrier_spacing,
    )
    h = scenario.sample(size.drops, seed)[0].to(phy.config.device)
    return h.movedim(1, -1)[:, :, None, None, :, None]


def draw_3gpp(site: Site, size: Size, grid: Any, user: Any = None) -> Tensor:
    """In Sionna's layout. `user` is each user's array, by default one antenna."""
    station = tr38901.PanelArray(size.array_rows, site.array_columns, "dual", "cross", "38.901", CARRIER)
    user = user or tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER)
    model_class = {"umi": tr38901.UMi, "uma": tr38901.UMa}[site.scenario]
    parts = []
    for start in range(0, size.drops, _DROPS_AT_ONCE):
        count = min(_DROPS_AT_ONCE, size.drops - start)
        model = model_class(CARRIER, "low", user, station, "downlink")
        model.set_topology(*phy.channel.gen_single_sector_topology(count, size.users, site.scenario))
        parts.append(phy.channel.GenerateOFDMChannel(model, grid)(count))
    return torch.cat(parts)
