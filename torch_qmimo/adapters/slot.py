"""One slot of an OFDM grid as a wideband problem, and the noise that its converters add.

Channels are `[symbol, *batch, S, K, N]` and precoders `[symbol, *batch, S, N, K]`, on the subcarriers in
use. With the symbols in front, a system's fields broadcast as they do everywhere else.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_qmimo.algorithms import stream_calls
from torch_qmimo.algorithms.calls import score
from torch_qmimo.model.correlation import adc_colouring, dac_correlation
from torch_qmimo.model.inputs import BudgetWarning, as_precoder
from torch_qmimo.model.link import Link, through_dacs
from torch_qmimo.model.settings import like
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.system import System, fields_in_use
from torch_qmimo.model.tensors import abs2, band_mean, matvec, or_one, row_power

# Other transmitters matter where they take this share of a user's rate, or this many bit/s/Hz of a low one.
NOTABLE_LOSS = 0.05


def as_band(h: Tensor, system: System) -> Tensor:
    """`[*batch, S, K, N]` if the channel holds for the slot, or else `[*batch, symbol·S, K, N]`."""
    if (h == h[:1]).all():
        # The mean shares a gradient among the symbols, and this form of it is exact.
        return h[0] + (h - h[:1]).mean(0)
    if system.quantizer is not None:
        raise ValueError(
            "a system with a quantizer needs one precoder for all symbols of the slot, but the channel or "
            "the schedule changes within it; design on one symbol, h[..., :1, :], or leave quantizer out"
        )
    return h.movedim(0, -4).flatten(-4, -3)


def by_symbol(w: Tensor, subcarriers: int) -> Tensor:
    """The way back from `as_band`. A precoder for the whole slot has one symbol."""
    return w.unflatten(-3, (-1, subcarriers)).movedim(-4, 0)


def solve_band(
    solve: Callable[[Tensor, System], Any],
    h: Tensor,
    system: System,
    share: Tensor | None = None,
    users: int | None = None,
) -> Solution:
    """Scores what `solve` returns, whatever it says of itself.

    With `share [*batch]`, only that much of `max_power` may be used, and streams without a channel get none.
    With `users`, the rows of `h` are the antennas of so many users.
    """
    batch, h = h.shape[:-3], h if users is None else h.unflatten(-2, (users, -1))
    returned = solve(h, system if share is None else _with_budget(system, share))
    w = returned.w if isinstance(returned, Solution) else returned
    if share is not None:
        w = as_precoder(w, h, system)
        w = torch.where((h != 0).any(-1)[..., None, :], w, 0) * share.sqrt()[..., None, None, None]
    solution = (score if users is None else stream_calls.score)(system, h, w)
    if solution.power.shape != batch:
        raise ValueError(
            f"the system, the floors and w must broadcast to the batch axes {list(batch)}, "
            f"and give {list(solution.power.shape)}"
        )
    if not solution.feasible.all():
        message = "the solver's w radiates more than max_power, or an antenna's or a point's limit, allows"
        warnings.warn(message, BudgetWarning, stacklevel=1)
    if not isinstance(returned, Solution):
        return solution
    feasible = solution.feasible & returned.feasible
    return solution._replace(iterations=returned.iterations, converged=returned.converged, feasible=feasible)


def warn_of_other_cells(power: Tensor, rates: Tensor) -> None:
    """`power [B, L, K, L, K, streams]` is what each cell's users receive of each cell's users' streams.

    Each of the `rates [B, L, K]` is taken for one SINR, to whose inverse the other cells add their share.
    """
    cells, streams = power.shape[1], power.shape[-1]
    at_home = torch.eye(cells, dtype=torch.bool, device=power.device)[:, None, :]
    foreign = power.sum((-2, -1)).masked_fill(at_home, 0).sum(-1)
    sinr = torch.exp2(rates / streams) - 1
    left = streams * torch.log2(1 + sinr / (1 + sinr * foreign / or_one(torch.einsum("blklks->blk", power))))
    if (rates - left > NOTABLE_LOSS * rates.clamp_min(1)).any():
        warnings.warn(
            "interference from the other transmitters lowers some users' rates below those of `solution`, "
            "since each transmitter solves for its own users alone. Measure the rates with Sionna, or join "
            "the transmitters as access points.",
            RuntimeWarning,
            stacklevel=1,
        )


def _with_budget(system: System, share: Tensor) -> System:
    share = or_one(share)
    model = system.power_model
    if system.max_antenna_power is None and "amplifier_exponent" in fields_in_use(system):
        # Such an amplifier takes its size from max_power, and must draw what it did before.
        shrink = share ** (1 - like(model.amplifier_exponent, share))
        model = model.replace(amplifier_efficiency=like(model.amplifier_efficiency, share) * shrink)
    return system.replace(max_power=like(system.max_power, share) * share, power_model=model)


def dac_noise(link: Link, h: Tensor, w: Tensor) -> Tensor:
    """What the DACs add at any M receive antennas, `[symbol, *batch, S, M]`, for their input `w`."""
    u = through_dacs(link, w)
    radiated = band_mean(row_power(u), keepdim=True).mean(0)
    noise = matvec(abs2(h), (1 - link.dac_gain[..., None, :]) * radiated)
    correlation = dac_correlation(link, u, h * link.dac_gain.sqrt()[..., None, None, :])
    return noise if correlation is None else (noise + correlation).clamp_min(0)


def adc_noise(link: Link, received: Tensor) -> Tensor:
    """What the ADCs add, referred to their input, where `received [symbol, *batch, S, K]` arrives in all."""
    beta = link.adc_distortion[..., None, :]
    mean = band_mean(received, keepdim=True).mean(0)
    # Only the spectrum's shape matters, so the mean stands in for the unit noise that `adc_colouring` adds.
    ripple = (received - band_mean(received, keepdim=True)) / or_one(mean)
    colouring = adc_colouring(link, (1 - beta) * ripple)
    return (mean * (beta if colouring is None else beta + colouring) / (1 - beta)).expand_as(received)
