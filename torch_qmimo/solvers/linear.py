"""Closed-form precoders at full power with every antenna on.

The plain ones design as if the converters were ideal and the channel exact, and are then scaled into the
true budget. The Q- ones use the channel through the DACs' gain, and Q-ZF and Q-RZF charge each antenna
for the DAC noise and channel error that it puts on the users. Without either, the two kinds agree.
"""

from typing import Literal

from torch import Tensor

from torch_qmimo.algorithms.batching import widened
from torch_qmimo.algorithms.linear import matched_beams, regularised_beams, zero_forcing_beams
from torch_qmimo.algorithms.problem import Problem, project_and_evaluate, without_iterations
from torch_qmimo.model.link import Link, as_ideal, through_dacs
from torch_qmimo.model.solution import Solution
from torch_qmimo.model.system import System
from torch_qmimo.model.tensors import unit_columns, unit_norm
from torch_qmimo.solvers.base import LinkSolver


class LinearPrecoder(LinkSolver):
    _quantization_aware = False

    def __init__(self, system: System, *, normalization: Literal["column", "matrix"] = "column") -> None:
        """Sets how the power is shared.

        Args:
            normalization: `"column"` gives every user the same power. `"matrix"` scales each subcarrier's
                precoder by one number.
        """
        super().__init__(system)
        if normalization not in ("column", "matrix"):
            raise ValueError(f"normalization must be 'column' or 'matrix', got {normalization!r}")
        self.normalization = normalization

    def _beams(self, link: Link) -> Tensor:
        raise NotImplementedError

    def _solve(self, problem: Problem) -> Solution:
        link = problem.link
        beams = self._beams(link if self._quantization_aware else as_ideal(link))
        if self.normalization == "column":
            beams = unit_columns(beams)
        elif link.subcarriers > 1:
            # Otherwise zero forcing would spend the whole band's power on its deepest fade.
            beams = unit_norm(beams[:, :, None])[:, :, 0]
        if not self._quantization_aware:
            beams = through_dacs(link, beams)
        return project_and_evaluate(problem, without_iterations(unit_norm(beams)))


class MRT(LinearPrecoder):
    """Maximum ratio transmission: w ∝ hᴴ.

    It designs for ideal converters and an exact channel. It uses full power and every antenna.
    A call takes `h [..., K, N]`, or `[..., S, K, N]` for a wideband system, and returns a `Solution`.

    Examples:
        >>> import torch
        >>> import torch_qmimo as qm
        >>> ideal = qm.System(torch.inf, torch.inf, noise_power=1.0)
        >>> qm.MRT(ideal)(torch.tensor([[3.0, 4.0]])).w.real.mT
        tensor([[0.6000, 0.8000]])
    """

    def _beams(self, link: Link) -> Tensor:
        return matched_beams(link)


class ZF(LinearPrecoder):
    """Zero forcing: w ∝ hᴴ(h·hᴴ)⁻¹, or a pseudo-inverse where the users are dependent.

    It designs for ideal converters and an exact channel. It uses full power and every antenna.
    A call takes `h [..., K, N]`, or `[..., S, K, N]` for a wideband system, and returns a `Solution`.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=8, users=2, dac_bits=4, snr_db=10).sample(1)
        >>> crosstalk = (h @ qm.ZF(system)(h).w)[0, 0, 1]
        >>> bool(crosstalk.abs() < 1e-5)
        True
    """

    def _beams(self, link: Link) -> Tensor:
        return zero_forcing_beams(link)


class RZF(LinearPrecoder):
    """Regularised zero forcing: w ∝ hᴴ(h·hᴴ + K·noise_power/max_power)⁻¹.

    It designs for ideal converters and an exact channel. It uses full power and every antenna.
    A call takes `h [..., K, N]`, or `[..., S, K, N]` for a wideband system, and returns a `Solution`.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=8, users=8, snr_db=0).sample(50)
        >>> bool(qm.RZF(system)(h).sum_rate.mean() > qm.ZF(system)(h).sum_rate.mean())
        True
    """

    def _beams(self, link: Link) -> Tensor:
        return regularised_beams(widened(link))


class QMRT(MRT):
    """MRT for the channel through the DACs' gains α: w ∝ diag(α)·hᴴ.

    It equals `MRT` where all DACs have one resolution. It uses full power and every antenna.
    A call takes `h [..., K, N]`, or `[..., S, K, N]` for a wideband system, and returns a `Solution`.

    Examples:
        >>> import torch
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=8, users=2, dac_bits=3).sample(5)
        >>> torch.allclose(qm.QMRT(system)(h).w, qm.MRT(system)(h).w, atol=1e-5)
        True
    """

    _quantization_aware = True


class QZF(ZF):
    """Zero forcing through the DACs' gains α: h·diag(α)·w is diagonal, with the least power plus DAC noise.

    Channel error is charged like that noise. It uses full power and every antenna.
    A call takes `h [..., K, N]`, or `[..., S, K, N]` for a wideband system, and returns a `Solution`.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=32, users=4, dac_bits="1..8", adc_bits=10, snr_db=30).sample(20)
        >>> bool(qm.QZF(system)(h).sum_rate.mean() > qm.ZF(system)(h).sum_rate.mean())
        True
    """

    _quantization_aware = True


class QRZF(RZF):
    """RZF that knows the DACs' gains α and noise: √α·w ∝ (aᴴ·diag(ℓ)·a + diag(D))⁻¹·aᴴ·diag(ℓ).

    Here a = h·diag(√α)·√(max_power/noise_power), and ℓ weighs each user by one over all its noise. Dₙ is
    the thermal noise, plus the DAC noise and channel error that antenna n puts on the users, so weighed.

    With ideal converters and an exact channel it is `RZF`. It uses full power and every antenna.
    A call takes `h [..., K, N]`, or `[..., S, K, N]` for a wideband system, and returns a `Solution`.

    Examples:
        >>> import torch_qmimo as qm
        >>> h, system = qm.Scenario(antennas=32, users=4, dac_bits="1..8", adc_bits=10, snr_db=30).sample(20)
        >>> bool(qm.QRZF(system)(h).sum_rate.mean() > qm.RZF(system)(h).sum_rate.mean())
        True
    """

    _quantization_aware = True
