"""The link that every method goes through: adaptation, LDPC, QAM, real converters, channel and decoder."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from sionna import phy
from sionna.sys import InnerLoopLinkAdaptation
from torch import Tensor

import torch_qmimo as qm
from scripts.sionna_link.sites import ADC_BITS, BANDWIDTH, Drops, resource_grid
from torch_qmimo.adapters import SionnaPrecoder, from_sionna
from torch_qmimo.model.link import build_link
from torch_qmimo.model.tensors import abs2, or_one
from torch_qmimo.model.watts import consumed_power
from torch_qmimo.solvers.problem import score

PILOT_SYMBOLS, DATA_SYMBOLS = 32, 12
# Two symbols of 14 carry pilots, and a 15th of the time is cyclic prefix.
DATA_SHARE = 12 / 14 * 14 / 15
BLER_TARGET = 0.1
# In place of an outer loop. Without it, short blocks on selective channels miss the target.
MARGIN_DB = 1.0
# The downlink's table with 256-QAM.
_MCS_TABLE = {"mcs_table_index": 2, "mcs_category": 1}


class Delivery(NamedTuple):
    """What was measured in each drop."""

    throughput: Tensor  # decoded bit/s
    watts: Tensor
    blocks_sent: Tensor
    users_served: Tensor  # those who decoded their block
    antennas_on: Tensor


class Adaptation:
    """Sionna's choice of a modulation and coding scheme (MCS) for the target block error rate."""

    def __init__(self) -> None:
        self._choose = InnerLoopLinkAdaptation(bler_target=BLER_TARGET)
        self.order, self.code_rate = phy.nr.utils.decode_mcs_index(torch.arange(28), 2, is_pusch=False)

    def __call__(self, sinr: Tensor) -> Tensor:
        """The MCS `[drops, K]` for `sinr [drops, S, K]`, or −1 where even the lowest misses the target."""
        # Sionna's effective SINR is too hopeful where water-filling leaves subcarriers nearly empty. So the
        # MCS must also suit the flat channel of the same capacity.
        flat = sinr.log1p().mean(1, keepdim=True).expm1().expand_as(sinr)
        return torch.minimum(self._by_sionna(sinr), self._by_sionna(flat))

    def _by_sionna(self, sinr: Tensor) -> Tensor:
        sinr = sinr * 10 ** (-MARGIN_DB / 10)
        # Sionna reads an SINR of 0 as a subcarrier that the block does not use.
        sinr = sinr.clamp_min(1e-6)[:, None, :, :, None].expand(-1, DATA_SYMBOLS, -1, -1, -1)
        mcs = self._choose(sinr=sinr, **_MCS_TABLE)
        *_, error_rate, _ = self._choose.phy_abstraction(mcs, sinr=sinr, **_MCS_TABLE)
        return torch.where(error_rate <= BLER_TARGET, mcs, -1).long()

    def staircase(self, subcarriers: int) -> tuple[Tensor, Tensor]:
        """Shannon rates of flat channels, and the information bits that a symbol carries on each."""
        rates = torch.arange(0, 10, 0.05)
        mcs = self._by_sionna((2**rates - 1).expand(1, subcarriers, -1))[0]
        return rates, torch.where(mcs >= 0, (self.order * self.code_rate)[mcs], 0)


class CodedLink:
    """Sends one code block to each user of each drop. Every precoder meets the same noise."""

    def __init__(self, drops: Drops, adaptation: Adaptation, seed: int) -> None:
        self.drops, self.adaptation, self.seed = drops, adaptation, seed
        self.count, self.subcarriers, self.users, _ = drops.band.shape

    def __call__(self, w: Tensor) -> Delivery:
        system, band = self.drops.system, self.drops.band
        if not score(system, band, w).feasible.all():
            raise ValueError("a precoder exceeds max_power or max_antenna_power")
        phy.config.seed = self.seed
        gain, noise = self.measure(w)
        # The fit's own error inflates the gain.
        mcs = self.adaptation((abs2(gain) / noise - 1 / PILOT_SYMBOLS).clamp_min(0))
        # A user who gets no block gets no power either.
        w = w * (mcs >= 0)[:, None, None]
        elements = self.subcarriers * DATA_SYMBOLS
        symbols, blocks = w.new_zeros(*mcs.shape, elements), []
        for index in mcs[mcs >= 0].unique().tolist():
            codec = _codec(
                int(self.adaptation.order[index]), float(self.adaptation.code_rate[index]), elements
            )
            users = mcs == index
            bits = phy.mapping.BinarySource()([int(users.sum()), codec.encoder.k])
            symbols[users] = codec.mapper(codec.encoder(bits))
            blocks.append((codec, users, bits))

        phy.config.seed = self.seed + 1
        received, radiated = self.send(w, symbols.unflatten(-1, (DATA_SYMBOLS, -1)))
        gain, noise = gain.mT[:, :, None], noise.mT[:, :, None]
        estimates = (received * gain.conj() / or_one(abs2(gain))).flatten(2)
        variances = (noise / or_one(abs2(gain))).expand(received.shape).flatten(2)
        decoded = torch.zeros(mcs.shape)
        for codec, users, bits in blocks:
            guess = codec.decoder(codec.demapper(estimates[users], variances[users]))
            decoded[users] = (guess == bits).all(-1).float() * codec.encoder.k
        return Delivery(
            throughput=decoded.sum(-1) / elements * DATA_SHARE * BANDWIDTH,
            watts=consumed_power(build_link(system, band), radiated > 0, radiated),
            blocks_sent=(mcs >= 0).sum(-1).float(),
            users_served=(decoded > 0).sum(-1).float(),
            antennas_on=(radiated > 0).sum(-1).float(),
        )

    def measure(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Each user's gain and all else that it hears, `[drops, S, K]`, fitted to precoded pilots."""
        pilots = phy.mapping.QAMSource(2)([self.count, self.users, PILOT_SYMBOLS, self.subcarriers])
        received, _ = self.send(w, pilots)
        gain = (received * pilots.conj()).mean(2, keepdim=True)
        noise = abs2(received - gain * pilots).sum(2) / (PILOT_SYMBOLS - 1)
        # Data also suffer from the error of the fitted gain.
        return gain[:, :, 0].mT, noise.mT * (1 + 1 / PILOT_SYMBOLS)

    def send(self, w: Tensor, symbols: Tensor) -> tuple[Tensor, Tensor]:
        """What the users hear of `symbols [drops, K, symbol, S]`, and each antenna's share of the budget."""
        grid = resource_grid(self.subcarriers, self.users, symbols.shape[2])
        streams = phy.mimo.StreamManagement(np.ones((self.users, 1), int), self.users)
        dac = qm.UniformQuantizer()
        precoder = SionnaPrecoder(grid, streams, solver=lambda _: w, system=self.drops.system, dac=dac)
        sent = precoder(phy.ofdm.ResourceGridMapper(grid)(symbols.flatten(2)[:, None]), self.drops.estimate)[
            :, 0
        ]
        # As ApplyOFDMChannel, without its array of every user, antenna and resource element.
        clean = torch.einsum("bfkn,bntf->bktf", from_sionna(self.drops.truth)[:, 0], sent)
        noisy = phy.channel.AWGN()(clean / precoder.no.sqrt()[..., None], 1.0)
        samples = qm.UniformQuantizer(ADC_BITS)(phy.ofdm.OFDMModulator()(noisy))
        heard = phy.ofdm.OFDMDemodulator(grid.fft_size, 0)(samples)
        radiated = abs2(sent).mean(2).sum(-1) / (self.subcarriers * self.users)
        return heard[..., grid.effective_subcarrier_ind], radiated


class Codec(NamedTuple):
    encoder: Any
    mapper: Any
    demapper: Any
    decoder: Any


@cache
def _codec(order: int, code_rate: float, elements: int) -> Codec:
    length = order * elements
    encoder = phy.fec.ldpc.LDPC5GEncoder(int(code_rate * length), length, num_bits_per_symbol=order)
    return Codec(
        encoder,
        phy.mapping.Mapper("qam", order),
        phy.mapping.Demapper("app", "qam", order),
        phy.fec.ldpc.LDPC5GDecoder(encoder),
    )
