"""The link that every method goes through: adaptation, LDPC, QAM, real converters, channel and decoder."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from sionna import phy
from sionna.sys import InnerLoopLinkAdaptation
from torch import Tensor

import torch_qmimo as qm
from scripts.sionna_link.sites import ADC_BITS, BANDWIDTH, DAC_GAIN, Drops, resource_grid
from torch_qmimo.adapters import SionnaPrecoder, from_sionna

PILOT_SYMBOLS, DATA_SYMBOLS = 32, 12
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
    required: Tensor  # the users who must be served
    required_served: Tensor


class Adaptation:
    """Sionna's choice of a modulation and coding scheme (MCS) for the target block error rate."""

    def __init__(self) -> None:
        self._choose = InnerLoopLinkAdaptation(bler_target=BLER_TARGET)
        indices = torch.arange(28, device=phy.config.device)
        self.order, self.code_rate = phy.nr.utils.decode_mcs_index(indices, 2, is_pusch=False)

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


class CodedLink:
    """Sends one code block to each user of each drop. Every precoder meets the same noise."""

    def __init__(self, drops: Drops, adaptation: Adaptation, seed: int) -> None:
        self.drops, self.adaptation, self.seed = drops, adaptation, seed
        self.count, self.subcarriers, self.users, _ = drops.band.shape

    def __call__(self, w: Tensor) -> Delivery:
        if not self._score(w).feasible.all():
            raise ValueError("a precoder exceeds max_power or max_antenna_power")
        w, mcs, gain, noise = self.adapt(w)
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
        estimates = (received / gain).flatten(2)
        variances = (noise / gain.abs().square()).expand(received.shape).flatten(2)
        decoded = radiated.new_zeros(mcs.shape)
        for codec, users, bits in blocks:
            # Block by block, the demapper's tables stay in the cache.
            guess = codec.decoder(torch.stack([*map(codec.demapper, estimates[users], variances[users])]))
            decoded[users] = (guess == bits).all(-1).float() * codec.encoder.k
        # Watts follow each antenna's output alone, so one stream with the measured outputs stands in for `w`.
        as_measured = torch.zeros_like(w)
        as_measured[..., 0] = (radiated / DAC_GAIN).sqrt()[:, None]
        return Delivery(
            throughput=decoded.sum(-1) / elements * self.drops.data_share * BANDWIDTH,
            watts=self._score(as_measured).power,
            blocks_sent=(mcs >= 0).sum(-1).float(),
            users_served=(decoded > 0).sum(-1).float(),
            antennas_on=(radiated > 0).sum(-1).float(),
            required=self.drops.required.sum(-1).float(),
            required_served=(self.drops.required & (decoded > 0)).sum(-1).float(),
        )

    def adapt(self, w: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """What is sent of `w`, with the users' MCSs and the `measure` of exactly that.

        Of the users whom no MCS suits, only the weakest is muted at a time: that may lift the others.
        """
        while True:
            phy.config.seed = self.seed
            gain, noise = self.measure(w)
            # The fit's own error inflates the gain.
            sinr = (gain.abs().square() / noise - 1 / PILOT_SYMBOLS).clamp_min(0)
            mcs, has_power = self.adaptation(sinr), (w != 0).any(1).any(1)
            unsuited = has_power & (mcs < 0)
            if not unsuited.any():
                return w, torch.where(has_power, mcs, -1), gain, noise
            weakest = torch.where(unsuited, sinr.log1p().mean(1), torch.inf).argmin(-1, keepdim=True)
            w = self.mute(w, unsuited & (torch.arange(self.users, device=w.device) == weakest))

    def mute(self, w: Tensor, users: Tensor) -> Tensor:
        """Gives the power of `users [drops, K]` to the others, as far as every antenna's limit allows."""
        system, rest = self.drops.system, w * ~users[:, None, None]
        before, after = (DAC_GAIN * system.max_power * x.abs().square().sum(-1).mean(1) for x in (w, rest))
        boost = before.sum(-1) / after.sum(-1)
        if system.max_antenna_power is not None:
            boost = boost.minimum(system.max_antenna_power / after.amax(-1))
        return rest * torch.where(after.any(-1), boost, 0).sqrt()[:, None, None, None]

    def measure(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Each user's gain and all else that it hears, `[drops, S, K]`, fitted to precoded pilots."""
        pilots = phy.mapping.QAMSource(2)([self.count, self.users, PILOT_SYMBOLS, self.subcarriers])
        received, _ = self.send(w, pilots)
        gain = (received * pilots.conj()).mean(2, keepdim=True)
        noise = (received - gain * pilots).abs().square().sum(2) / (PILOT_SYMBOLS - 1)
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
        radiated = sent.abs().square().mean(2).sum(-1) / (self.subcarriers * self.users)
        return heard[..., grid.effective_subcarrier_ind], radiated

    def _score(self, w: Tensor) -> qm.Solution:
        return _Given(self.drops.system, w)(self.drops.band)


class _Given(qm.Solver):
    """Has the library score a precoder from elsewhere."""

    def __init__(self, system: qm.System, w: Tensor) -> None:
        super().__init__(system)
        self.w = w

    def precode(self, h: Tensor, system: qm.System) -> Tensor:
        return self.w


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
