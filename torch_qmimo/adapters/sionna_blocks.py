"""Sionna blocks that precode with any solver. This is the only module that imports Sionna."""

from functools import partial
from typing import Any

import torch
from sionna.phy.ofdm import PrecodedChannel  # type: ignore[import-untyped]
from torch import Tensor, nn

from torch_qmimo.adapters.slot import (
    adc_noise,
    as_band,
    by_symbol,
    dac_noise,
    solve_band,
    warn_of_other_cells,
)
from torch_qmimo.methods import call_solver, find_method
from torch_qmimo.model.converters import AQNMDAC, Converter
from torch_qmimo.model.limits import LIMIT_TOLERANCE
from torch_qmimo.model.link import Link, build_link
from torch_qmimo.model.quantizers import QUANTIZERS
from torch_qmimo.model.settings import NOT_NEGATIVE, as_setting, like
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.system import System
from torch_qmimo.model.tensors import abs2
from torch_qmimo.solvers.multi_antenna import MultiAntennaUsers

_CHANNEL_AXES = "[batch, rx, rx_ant, tx, tx_ant, symbol, fft_size]"


class _SolverBlock(PrecodedChannel):
    """Goes from Sionna's axes to those of `adapters.slot`, and back."""

    def __init__(
        self,
        grid: Any,
        streams: Any,
        solver: Any,
        system: System | None,
        options: dict[str, Any],
        **block: Any,
    ) -> None:
        super().__init__(grid, streams, **block)
        if (streams.rx_tx_association.sum(1) != 1).any():
            raise ValueError("rx_tx_association must give each receiver exactly one transmitter")
        # Of each transmitter, where a receiver is one user. Otherwise each receive antenna is one.
        self._users: int | None = None
        if isinstance(solver, MultiAntennaUsers):
            self._users = int(streams.num_rx_per_tx)
            if solver.streams != streams.num_streams_per_rx:
                raise ValueError(
                    f"the solver has streams={solver.streams}, but the stream management has "
                    f"num_streams_per_rx = {streams.num_streams_per_rx}"
                )
        method = find_method(solver)
        system = getattr(solver, "system", None) if system is None else system
        if not isinstance(system, System):
            raise TypeError(f"solver {method.name!r} needs system=, a torch_qmimo.System")
        _refuse_alpha(options)
        self.system = system
        self.solver = method.build(self._wideband(), **options) if method.is_built else method.source
        if method.is_built and isinstance(self.solver, nn.Module):
            self.solver.to(self.device)
        self._options = {} if method.is_built else options
        self.solution: Solution | None = None
        self.register_buffer(
            "_used", torch.as_tensor(grid.effective_subcarrier_ind, device=self.device), False
        )
        self.register_buffer("_rx_order", self._precoding_ind_tensor.flatten().argsort(), False)

    def _wideband(self) -> System:
        return self.system.replace(wideband=True)

    def _desired(self, name: str, h: Tensor) -> Tensor:
        """Each transmitter's channel to its own users."""
        grid, streams = self._resource_grid, self._stream_management
        if h.ndim != 7 or (h.shape[1], h.shape[3], h.shape[6]) != (
            streams.num_rx,
            streams.num_tx,
            grid.fft_size,
        ):
            raise ValueError(
                f"{name} must be {_CHANNEL_AXES}, with rx = {streams.num_rx}, tx = {streams.num_tx} and "
                f"fft_size = {grid.fft_size}; got {list(h.shape)}"
            )
        if h.shape[5] not in (1, grid.num_ofdm_symbols):
            raise ValueError(f"{name} must have 1 or {grid.num_ofdm_symbols} symbols, got {h.shape[5]}")
        if self._users is None and h.shape[2] != streams.num_streams_per_rx:
            raise ValueError(
                f"each receive antenna is a user with one stream, but {name} has {h.shape[2]} of them for "
                f"num_streams_per_rx = {streams.num_streams_per_rx}; for receivers that combine their "
                "antennas, give SionnaPrecoder a MultiAntennaUsers"
            )
        # As Sionna's `get_desired_channels`, which insists on a stream for each receive antenna.
        transmitters = torch.arange(streams.num_tx, device=h.device)[:, None]
        own = h[..., self._used].movedim(3, 1)[:, transmitters, self._precoding_ind_tensor]
        return self._to_slot(own.flatten(2, 3).movedim((2, 3), (-2, -1)).to(self.cdtype))

    def _to_slot(self, x: Tensor) -> Tensor:
        """From `[batch, tx, symbol, ...]`. A lone transmitter has no axis, so settings can be `[batch]`."""
        return x.squeeze(1).movedim(1, 0) if self._stream_management.num_tx == 1 else x.movedim(2, 0)

    def _from_slot(self, x: Tensor) -> Tensor:
        return x.movedim(0, 1).unsqueeze(1) if self._stream_management.num_tx == 1 else x.movedim(0, 2)

    def _to_receivers(self, x: Tensor) -> Tensor:
        """`[symbol, *batch, S, K]` as `[batch, rx, rx_ant, symbol, S]`."""
        streams = self._from_slot(x).movedim(-1, 2).flatten(1, 2)
        return streams.unflatten(1, (len(self._rx_order), -1))[:, self._rx_order]

    def _design(self, h: Tensor, options: dict[str, Any], share: Tensor | None = None) -> tuple[Link, Tensor]:
        """The converters, and `w` for each symbol or for all. Sets `solution`."""
        _refuse_alpha(options)
        self.solution, solve = None, partial(call_solver, self.solver, options=self._options | options)
        system = self._wideband()
        band = as_band(h, system)
        self.solution = solve_band(solve, band, system, share, self._users)
        # The blocks need only the link's converters, so a row for each user will do.
        return build_link(system, band[..., : self._users, :]), by_symbol(self.solution.w, len(self._used))

    def _on_grid(self, w: Tensor) -> Tensor:
        """Sionna's `g [batch, tx, symbol, fft_size, N, K]`, with zeros on the nulled subcarriers."""
        g = self._from_slot(w)
        nulls = g.new_zeros(*g.shape[:3], self._resource_grid.fft_size, *g.shape[4:])
        return nulls.index_copy(3, self._used, g)

    def _effective(self, h: Tensor, w: Tensor) -> Tensor:
        h_eff = self.compute_effective_channel(h, self._on_grid(w))
        return h_eff.expand(*h_eff.shape[:5], self._resource_grid.num_ofdm_symbols, -1)

    @torch.no_grad()
    def _check_other_cells(self, h: Tensor, w: Tensor) -> None:
        """Warns where the beams `w` of the other transmitters void the rates of `solution`."""
        streams, solution = self._stream_management, self.solution
        if streams.num_tx == 1 or solution is None:
            return
        # As [batch, home transmitter, user, transmitter, stream], summed over each user's antennas.
        power = abs2(self.compute_effective_channel(h, self._on_grid(w))).mean((-2, -1))
        users = solution.rates.shape[-1]
        power = power[:, self._precoding_ind_tensor].flatten(2, 3).unflatten(2, (users, -1)).sum(3)
        warn_of_other_cells(power.unflatten(-1, (users, -1)), solution.rates)

    def _thermal_noise(self, unit: Tensor | float) -> Tensor:
        """`noise_power` over `unit [*batch]` watts, as `[batch or 1, rx, rx_ant]`."""
        streams, real = self._stream_management, torch.empty(0, dtype=self.dtype, device=self.device)
        batch = (1,) if streams.num_tx == 1 else (1, streams.num_tx)
        ones = real.new_ones(*batch, self._users or streams.num_streams_per_tx)
        no = ones * like(self.system.noise_power, real) / like(unit, real)[..., None]
        return self._to_receivers(no[None, ..., None, :])[..., 0, 0]


class SionnaPrecoder(_SolverBlock):
    """Takes the place of `sionna.phy.ofdm.RZFPrecoder`: x ↦ DAC(√K·w·x), with `w` from any solver.

    A slot is one wideband problem on the subcarriers in use, with one set of antennas. Pilots are precoded
    as data are, and nulled subcarriers stay empty. The scale is Sionna's: the whole of `max_power` is a unit
    of power for each stream and resource element, and `no` is the noise on that scale.

    Args:
        solver: a method's name, a solver or its class, or any `f(h, system)` that returns `w`. With a
            `MultiAntennaUsers`, a receiver is one user, and may have fewer streams than antennas.
        system: by default the solver's own. It is made wideband. Its batch axes are `[batch]`, or
            `[batch, tx]` with several transmitters, each of which solves for its own users alone.
        dac: `True` sends the time signal through the system's `quantizer`, or else the AQNM. A converter
            without bits replaces them. `False` gives the DACs' input, for a link with DACs of its own.
        options: for the solver, such as `min_user_rate`. Those of its call can also be given in this call.

    The call takes `x [batch, tx, K, symbol, fft_size]` and the transmitter's knowledge of the channel,
    `h [batch, rx, rx_ant, tx, N, symbol or 1, fft_size]`. It returns `[batch, tx, N, symbol, fft_size]`, and
    with `return_effective_channel` also `[batch, rx, rx_ant, tx, K, symbol, S]`. `solution` is then the
    `Solution` of that call.

    Examples:
        >>> import torch
        >>> from sionna import phy
        >>> import torch_qmimo as qm
        >>> from torch_qmimo.adapters import SionnaPrecoder
        >>> grid = phy.ofdm.ResourceGrid(2, 8, 30e3, num_streams_per_tx=2, dc_null=True)
        >>> streams = phy.mimo.StreamManagement(torch.ones(2, 1).numpy(), 2)
        >>> system = qm.System(4, 8, noise_power=0.1)
        >>> precoder = SionnaPrecoder(grid, streams, solver="qrzf", system=system)
        >>> x = phy.utils.complex_normal([3, 1, 2, 2, 8])
        >>> h = phy.utils.complex_normal([3, 2, 1, 1, 6, 1, 8])
        >>> precoder(x, h).shape, precoder.solution.antennas_on
        (torch.Size([3, 1, 6, 2, 8]), tensor([6, 6, 6]))
    """

    def __init__(
        self,
        resource_grid: Any,
        stream_management: Any,
        return_effective_channel: bool = False,
        precision: Any = None,
        device: str | None = None,
        *,
        solver: Any,
        system: System | None = None,
        dac: Converter | bool = True,
        **options: Any,
    ) -> None:
        super().__init__(
            resource_grid, stream_management, solver, system, options, precision=precision, device=device
        )
        if not (isinstance(dac, bool) or (isinstance(dac, Converter) and dac.bits is None)):
            raise ValueError("dac must be True, False or a converter without bits: it takes the system's")
        self.dac = dac
        self._return_effective_channel = return_effective_channel

    @property
    def no(self) -> Tensor:
        """K·`noise_power`/`max_power` as `[batch or 1, rx, rx_ant or 1]`: what to give Sionna's channel."""
        return self._thermal_noise(self.system.max_power / self._stream_management.num_streams_per_tx)

    def call(self, x: Tensor, h: Tensor, alpha: Any = None, **options: Any) -> Any:
        """What calling the block runs. `alpha` has `RZFPrecoder`'s place, and must be `None`."""
        grid, streams, desired = self._resource_grid, self._stream_management, self._desired("h", h)
        expected = [len(h), streams.num_tx, streams.num_streams_per_tx, grid.num_ofdm_symbols, grid.fft_size]
        if list(x.shape) != expected:
            raise ValueError(
                f"x must be [batch, tx, stream, symbol, fft_size] = {expected}, got {list(x.shape)}"
            )
        link, w = self._design(desired, options | {"alpha": alpha})
        w = w * streams.num_streams_per_tx**0.5
        sent = torch.einsum("btofnk,btkof->btnof", self._on_grid(w), x.to(self.cdtype))
        if self.dac is not False:
            sent, w = self._through_dacs(sent), w * link.dac_gain[..., None, :, None]
        self._check_other_cells(h, w)
        return (sent, self._effective(h, w)) if self._return_effective_channel else sent

    def _through_dacs(self, grid: Tensor) -> Tensor:
        """Each DAC is scaled to its power in the slot. An ideal filter then clears the nulled subcarriers."""
        system, dac = self.system, self.dac
        if not isinstance(dac, Converter):
            dac = QUANTIZERS[system.quantizer]() if system.quantizer else AQNMDAC(system)
        # A cyclic prefix only repeats samples, so it changes nothing here.
        samples = torch.fft.ifft(torch.fft.ifftshift(grid, -1), norm="ortho").flatten(-2).squeeze(1)
        samples = dac(samples, bits=system.dac_bits, generator=self.torch_rng).reshape(grid.shape)
        spectrum = torch.fft.fftshift(torch.fft.fft(samples, norm="ortho"), -1)
        return torch.zeros_like(grid).index_copy(-1, self._used, spectrum[..., self._used])


class SionnaPrecodedChannel(_SolverBlock):
    """A `sionna.phy.ofdm.PrecodedChannel` for any solver: h·diag(α)·w·√(`max_power`/S), in root watts.

    `solver`, `system`, the options and `solution` are those of `SionnaPrecoder`. The call takes the true
    channel `h [batch, rx, rx_ant, tx, N, symbol or 1, fft_size]`, and `h_hat` if the transmitter knows only
    an estimate. It returns `[batch, rx, rx_ant, tx, K, symbol, S]`. The converters' distortion is not in
    that: give `add_distortion()` to `PostEqualizationSINR` as its noise.

    `tx_power [batch, tx, K, symbol, fft_size]`, or its first axes, is in watts for each resource element. A
    transmitter's total is its budget, which the solver shares out anew and need not use up. A stream is
    silent wherever its entry is 0. Without `tx_power`, the budget is `max_power`.

    Examples:
        >>> import torch
        >>> from sionna import phy
        >>> import torch_qmimo as qm
        >>> from torch_qmimo.adapters import SionnaPrecodedChannel
        >>> grid = phy.ofdm.ResourceGrid(2, 8, 30e3, num_streams_per_tx=2, dc_null=True)
        >>> streams = phy.mimo.StreamManagement(torch.ones(2, 1).numpy(), 2)
        >>> system = qm.System(4, 8, noise_power=0.1)
        >>> channel = SionnaPrecodedChannel(grid, streams, solver="qrzf", system=system)
        >>> h_eff = channel(phy.utils.complex_normal([3, 2, 1, 1, 6, 1, 8]))
        >>> sinr = phy.ofdm.LMMSEPostEqualizationSINR(grid, streams)
        >>> sinr(h_eff, channel.add_distortion(), interference_whitening=False).shape
        torch.Size([3, 2, 7, 2, 1])
    """

    def __init__(
        self,
        resource_grid: Any,
        stream_management: Any,
        precision: Any = None,
        device: str | None = None,
        *,
        solver: Any,
        system: System | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            resource_grid, stream_management, solver, system, options, precision=precision, device=device
        )
        if self._users is not None:
            raise ValueError(
                "SionnaPrecodedChannel cannot take a MultiAntennaUsers: Sionna's `no` cannot say that the "
                "DAC noise at a user's antennas is correlated. Use SionnaPrecoder, which sends that noise."
            )
        self._last_slot: tuple[Link, Tensor, Tensor, Tensor] | None = None

    @property
    def no(self) -> Tensor:
        """`noise_power`/S as `[batch or 1, rx, rx_ant]`: a resource element's thermal noise, in watts."""
        return self._thermal_noise(float(len(self._used)))

    def call(
        self, h: Tensor, tx_power: Any = None, h_hat: Tensor | None = None, alpha: Any = None, **options: Any
    ) -> Tensor:
        """What calling the block runs. `alpha` has `RZFPrecodedChannel`'s place, and must be `None`."""
        self._last_slot, desired, share = None, self._desired("h", h), None
        if h_hat is not None:
            desired = self._desired("h_hat", h_hat)
            if h_hat.shape[:5] != h.shape[:5]:
                raise ValueError(f"h_hat is {list(h_hat.shape)}, and does not match h, {list(h.shape)}")
        elif self.system.channel_error is not None:
            raise ValueError("the system's channel_error describes an estimate; give that as h_hat")
        max_power = like(self.system.max_power, h)
        if tx_power is not None:
            watts = self._checked_watts(like(as_setting("tx_power", tx_power, NOT_NEGATIVE), h), len(h))
            share = watts.sum((-2, -1)).mean(0) / max_power
            if (share > 1 + LIMIT_TOLERANCE).any():
                raise ValueError(f"tx_power adds up to {share.max():.4g} times the system's max_power")
            desired, share = torch.where(watts[..., None] > 0, desired, 0), share.clamp(max=1)
        link, w = self._design(desired, options | {"alpha": alpha}, share)
        w = w * (max_power / len(self._used)).sqrt()[..., None, None, None]
        h_eff = self._effective(h, w * link.dac_gain[..., None, :, None])
        self._check_other_cells(h, w * link.dac_gain[..., None, :, None])
        self._last_slot = link, h, w, h_eff
        return h_eff

    def _checked_watts(self, tx_power: Tensor, batch: int) -> Tensor:
        """As `[symbol, *batch, S, K]`."""
        grid, streams = self._resource_grid, self._stream_management
        full = [batch, streams.num_tx, streams.num_streams_per_tx, grid.num_ofdm_symbols, grid.fft_size]
        if tx_power.ndim > 5 or any(n not in (1, m) for n, m in zip(tx_power.shape, full, strict=False)):
            raise ValueError(f"tx_power must be {full} or its first axes, got {list(tx_power.shape)}")
        watts = tx_power[(..., *[None] * (5 - tx_power.ndim))].expand(full)
        return self._to_slot(watts[..., self._used].movedim(2, -1))

    def add_distortion(self, no: Tensor | float | None = None) -> Tensor:
        """The noise of the last call with its converters' distortion, `[batch, rx, rx_ant, symbol, S]`.

        `no` has those axes or the first of them, and is by default the system's. Every transmitter's DACs
        count, through the true channel, and the ADCs' noise follows all that reaches them.
        """
        if self._last_slot is None:
            raise RuntimeError("add_distortion describes the last call, so call the block first")
        link, h, w, h_eff = self._last_slot
        no = self.no if no is None else like(as_setting("no", no, NOT_NEGATIVE), h)
        to_everyone = self._to_slot(h[..., self._used].flatten(1, 2).permute(0, 2, 4, 5, 1, 3))
        from_dacs = self._from_slot(dac_noise(link, to_everyone, w)).sum(1).movedim(-1, 1)
        no = no[(..., *[None] * (5 - no.ndim))] + from_dacs.unflatten(1, h.shape[1:3])
        received = (no + abs2(h_eff).sum((3, 4)))[:, self._precoding_ind_tensor]
        return no + self._to_receivers(adc_noise(link, self._to_slot(received.flatten(2, 3).movedim(2, -1))))


def _refuse_alpha(options: dict[str, Any]) -> None:
    if options.pop("alpha", None) is not None:
        raise ValueError(
            "alpha is RZF's regularisation; a solver takes its own from the system's noise_power"
        )
