"""The rates that a precoder delivers on true channels around an estimate, by seeded Monte Carlo.

Every sample meets the same draws, so its result does not depend on its batch.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_qmimo.model.correlation import dac_correlation
from torch_qmimo.model.link import Link, with_true_channel
from torch_qmimo.model.rates import receive, through_adcs, user_rates, with_real_adcs
from torch_qmimo.model.settings import Rule, check
from torch_qmimo.model.tensors import row_power
from torch_qmimo.model.trees import map_tensors

MIN_OUTAGE = 1e-3
SEED = 0
# This many draws are expected to miss the floors, which fixes the outage to about 6% of itself.
MISSED_DRAWS = 300
MIN_DRAWS = 2000
# The errors of subcarriers are independent, so a band takes fewer draws of each and recombines them.
MIN_DRAWS_OF_A_SUBCARRIER = 512
RECOMBINATIONS = 4
BLOCK_ENTRIES = 2**18
# Callers bound the memory for all draws by giving no more samples than this.
SAMPLES_AT_ONCE = 64


def check_outage(outage: float) -> float:
    check("outage", outage, Rule("a probability above 0 and below 1", lambda x: (x > 0) & (x < 1)))
    check(
        "outage",
        outage,
        Rule(f"at least {MIN_OUTAGE:g} to be checked by simulation", lambda x: x >= MIN_OUTAGE),
    )
    return float(outage)


@torch.no_grad()
def delivered_rates(link: Link, u: Tensor, outage: float) -> Tensor:
    """Shannon rates `[draws, B, K]` for a flat batch, with enough draws to tell `outage`."""
    samples, subcarriers, users, antennas = link.channel.shape
    wanted = max(MIN_DRAWS, math.ceil(MISSED_DRAWS / outage))
    draws = max(MIN_DRAWS_OF_A_SUBCARRIER, wanted // subcarriers)
    generator = torch.Generator("cpu").manual_seed(SEED)
    pairs = max(1, min(draws, BLOCK_ENTRIES // (subcarriers * users * antennas)) // 2)
    links = [map_tensors(lambda x, sample=sample: _single(x[sample]), link) for sample in range(samples)]
    blocks = []
    for _ in range(math.ceil(draws / (2 * pairs))):
        half = torch.randn(
            pairs, subcarriers, users, antennas, dtype=torch.complex64, device="cpu", generator=generator
        )
        # Opposite draws cancel the error of the mean rate, which decides a band's outage.
        noise = torch.cat([half, -half]).to(u.device)
        blocks.append([_at_the_adcs(noise, *sample) for sample in zip(links, _single(u), strict=True)])

    rates = []
    for own, *parts in zip(links, *blocks, strict=True):
        arriving = torch.cat(parts)
        bands = [arriving] if subcarriers == 1 else _recombined(arriving, RECOMBINATIONS * wanted)
        receptions = (with_real_adcs(own, through_adcs(own, *band.unbind(-2))) for band in bands)
        rates.append(torch.cat([user_rates(reception) for reception in receptions]))
    return torch.stack(rates, 1).to(u.real.dtype)


def _recombined(arriving: Tensor, count: int) -> Iterator[Tensor]:
    """`count` bands, in blocks, whose subcarriers each come from any of the draws `[draws, S, 2, K]`.

    This must come before the ADCs, whose noise ties the subcarriers of a band together.
    """
    draws, subcarriers, _, users = arriving.shape
    generator = torch.Generator("cpu").manual_seed(SEED + 1)
    size = max(1, BLOCK_ENTRIES // (subcarriers * users))
    for first in range(0, count, size):
        chosen = torch.randint(
            draws, (min(size, count - first), subcarriers), device="cpu", generator=generator
        )
        index = chosen.to(arriving.device) * subcarriers + torch.arange(subcarriers, device=arriving.device)
        yield arriving.flatten(0, 1).index_select(0, index.flatten()).unflatten(0, index.shape)


def _single(x: Tensor) -> Tensor:
    """The draws' own scatter is far above the rounding of single precision."""
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def _at_the_adcs(noise: Tensor, link: Link, u: Tensor) -> Tensor:
    """One sample's signal and interference, `[draws, S, 2, K]`."""
    rows = row_power(u)
    on = rows.any(0).nonzero()[:, 0]
    true = with_true_channel(link, noise[..., on], on)
    u, rows = u[:, on], rows[:, on]
    # The draws stand in as further users, so that what depends on the precoder alone is done once.
    channels = true.channel.transpose(0, 1).flatten(1, 2)

    def by_draw(x: Tensor) -> Tensor:
        return x.unflatten(1, (len(noise), -1)).transpose(0, 1)

    correlation = dac_correlation(true, u, channels)
    correlation = None if correlation is None else by_draw(correlation)
    ideal_adcs = true._replace(adc_distortion=torch.zeros_like(true.adc_distortion))
    return torch.stack(receive(ideal_adcs, by_draw(channels @ u), rows, correlation), -2)
