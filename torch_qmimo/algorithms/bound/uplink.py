"""The least radiated power that gives each user its rate on a narrow band, by the dual uplink.

With `Y = channel·u` and the antennas' amplitudes aₙ = ‖u[n]‖, user k has the rate r if

    |Yₖₖ|² ≥ γₖ·(Σⱼ≠ₖ |Yₖⱼ|² + Σₙ Dₖₙ·aₙ² + 1),      γₖ = (1 − 2^−r) / (2^−r − βₖ),

where D is `noise_coupling`. We minimise Σₙ costₙ·aₙ²/zₙ. Antenna n is on to the degree zₙ, which divides
its distortion too, and its cost is 1 plus the Lagrange multipliers of its limits. The multipliers q of the
users are the powers of an uplink with the noise `cost`. Its MMSE receivers are the best beams:

    dₙ = zₙ / (costₙ + Σₖ qₖ·Dₖₙ)      X = √q·channel      E = (I + X·diag(d)·Xᴴ)⁻¹      beams = diag(d)·Xᴴ·E

Receiver k hears the signal (1 − Eₖₖ)², and Fₖⱼ of interference and distortion from user j. With Tₖ for all
that it hears but the signal, ∂log SINR/∂log q = I − F/T, which gives Newton's method. The transposed system
(diag(T) − F)ᵀ·p = q gives the beams' powers p at which the downlink has the uplink's SINRs.

Nothing here has to converge for a bound to be true: `cut.py` makes one from any iterate.
Everything needs double precision.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import choose, iterate
from torch_qmimo.algorithms.bound.cut import ROUNDING, Demand, cut_from
from torch_qmimo.model.link import Link
from torch_qmimo.model.points import point_sum
from torch_qmimo.model.rates import LN2, noise_coupling
from torch_qmimo.model.tensors import diagonal, matvec, off_diagonal, or_one, row_power, vecmat

LONGEST_STEP = 2.0  # in log q
MAX_STEPS = 300
MOMENTUM = 0.9
STEP_GROWTH, STEP_CUT = 1.02, 0.7
SINR_ACCURACY = 1e-6
LIMIT_MARGIN = 2e-5


def demand_of(link: Link, rates: Tensor) -> Demand:
    """For Shannon `rates [B, K]`. The SINR is rounded down, and is ∞ from the ADC's ceiling on."""
    room = (-rates).exp2() * (1 + ROUNDING) - link.adc_distortion
    sinr = torch.where(room > 0, -torch.expm1(-LN2 * rates) / room, torch.inf)
    return Demand(link.channel[:, 0], noise_coupling(link)[:, 0], sinr)


class PowerLimits(NamedTuple):
    """The budget, the access points' limits and the antennas' limits, each `[B, 3, N]` like a multiplier."""

    share: Tensor  # what the antenna's group may radiate
    groups: Tensor  # as in `points.py`

    def of_groups(self, on: Tensor) -> Tensor:
        """Each group's limit, shared among its antennas that are `on [B, N]`, so a sum counts it once."""
        on = on[:, None].expand_as(self.share)
        return self.share * on / or_one(point_sum(self.groups, on))

    def credit(self, multipliers: Tensor, on: Tensor) -> Tensor:
        """Σ multiplier·limit `[B]`, which is the most by which Σₙ costₙ·aₙ² can exceed Σₙ aₙ²."""
        return (multipliers * self.of_groups(on)).sum((1, 2)) * (1 + ROUNDING)

    def ascent(self, radiated: Tensor, softness: Tensor, degree: Tensor | float) -> Tensor:
        """The change of the multipliers that would bring each group to `degree` times its limit.

        That is if nothing else changed, so that each amplitude is in proportion to its `softness`.
        """
        used, slope = (point_sum(self.groups, x[:, None]) for x in (radiated, radiated * softness))
        return torch.where(slope > 0, ((used / (self.share * degree)).sqrt() - 1) * used / slope, 0)


def power_limits(link: Link) -> PowerLimits:
    """A limit that is not set is the budget."""
    antenna, point, points = link.limits
    one = torch.ones_like(link.dac_gain)
    points = link.points if points is None else points
    groups = (0 * one, 0 * one if points is None else points, one.cumsum(-1) - 1)
    shares = [one if x is None else x.clamp_max(1) for x in (None, point, antenna)]
    return PowerLimits(torch.stack(shares, 1), torch.stack(groups, 1))


class Beams(NamedTuple):
    """The downlink with the SINRs of one uplink. Its precoder is `diag(z·softness)·channelᴴ·mixing`."""

    mixing: Tensor  # [B, K, K]: √q·E·√p
    softness: Tensor  # [B, N]: d/z
    amplitude: Tensor  # [B, N]: a/z, which an antenna that is off has too
    shortfall: Tensor  # [B, K]: log(γ/SINR)
    next_powers: Tensor  # [B, K]: q after a step of Newton's method


def first_powers(demand: Demand, z: Tensor) -> Tensor:
    """The dual uplink powers that would do without interference and distortion."""
    return demand.sinr / or_one(row_power(demand.channel * z.sqrt()[:, None]))


def newton_step(demand: Demand, z: Tensor, cost: Tensor, q: Tensor, ceiling: Tensor) -> Beams:
    """Where Σq would pass `ceiling [B]`, the step aims at the highest common share of the SINRs instead."""
    channel, coupling, target = demand
    served, softness = target > 0, 1 / (cost + vecmat(q, coupling))
    x = channel * q.sqrt()[..., None]
    gram = (x * (z * softness)[:, None]) @ x.mH
    identity = torch.eye(q.shape[-1], dtype=q.dtype, device=q.device)
    inverse = torch.linalg.inv_ex(gram + identity).inverse
    responses = _squared(inverse @ x) * softness.square()[:, None]
    weighted = responses * z[:, None]
    heard = off_diagonal(_squared(inverse)) + weighted @ coupling.mT * q[:, None]
    total = or_one(heard.sum(-1) + matvec(weighted, cost))
    # These are equal. The first cancels at a high SINR, and the second at a low one.
    low, high = (inverse * gram.mT).real.sum(-1), 1 - diagonal(inverse).real
    signal = low.where(diagonal(gram).real < 1, high)
    shortfall = (target * total / signal.square()).log().where(served, 0)

    factors = torch.linalg.lu_factor_ex(identity - heard / total[..., None])[:2]
    # How far Σq moves with each user's log SINR.
    slopes = torch.linalg.lu_solve(*factors, q[..., None], adjoint=True)[..., 0].clamp_min(0) * served
    growth = (slopes * shortfall).sum(-1) / q.sum(-1)
    allowed = torch.minimum(growth, (ceiling / q.sum(-1)).log()).clamp(-LONGEST_STEP, LONGEST_STEP)
    aim = shortfall - ((growth - allowed) * q.sum(-1) / slopes.sum(-1))[:, None] * served
    step = torch.linalg.lu_solve(*factors, aim[..., None])[..., 0]
    step = step / (step.abs().amax(-1, keepdim=True) / (2 * LONGEST_STEP)).clamp_min(1)

    p = slopes / total
    mixing = inverse * (q[..., None] * p[:, None]).sqrt()
    return Beams(mixing, softness, vecmat(p, responses).sqrt(), shortfall, q * step.nan_to_num(0).exp())


def _squared(x: Tensor) -> Tensor:
    return torch.addcmul(x.real.square(), x.imag, x.imag)


class LeastPower(NamedTuple):
    """A sample that is not `reached`, and whose bound is below what is `enough`, is undecided."""

    u: Tensor  # [B, N, K]; zero unless `reached`
    reached: Tensor  # [B]: whether `u` has the SINRs, within the limits
    bound: Tensor  # [B]: no precoder within the limits radiates less; ∞ if there is none


class _Ascent(NamedTuple):
    found: LeastPower
    powers: Tensor
    multipliers: Tensor
    velocity: Tensor
    step_size: Tensor


def least_power(
    demand: Demand, limits: PowerLimits, on: Tensor, enough: Tensor, tolerance: float
) -> LeastPower:
    """With the antennas `on [B, N]`, to within the share `tolerance`, or until the bound is `enough [B]`.

    The limits' multipliers climb the dual function by projected gradient steps with momentum. An overshoot
    ends the momentum and shortens the steps.
    """

    def step(context: tuple[Demand, PowerLimits, Tensor, Tensor], state: _Ascent) -> tuple[_Ascent, Tensor]:
        (demand, limits, z, enough), (found, q, multipliers, velocity, size) = context, state
        cost, credit = 1 + multipliers.sum(1), limits.credit(multipliers, z)
        capacity = limits.of_groups(z).sum(-1).amin(-1) * (1 + ROUNDING)
        q = newton_step(demand, z, cost, q, 2 * (capacity + credit)).next_powers
        beams = newton_step(demand, z, cost, q, 2 * (capacity + credit))
        least = cut_from(demand, beams.mixing, q, z * beams.amplitude, z).least_cost(z / cost)
        bound = torch.fmax(found.bound, least - credit)
        bound = bound.masked_fill(bound > capacity, torch.inf)

        radiated = z * beams.amplitude.square()
        within = (point_sum(limits.groups, radiated[:, None]) <= limits.share).flatten(1).all(-1)
        reached = within & (beams.shortfall.abs().amax(-1) < SINR_ACCURACY)
        u = (z * beams.softness)[..., None] * (demand.channel.mH @ beams.mixing)
        found = LeastPower(choose(reached, u, found.u), reached | found.reached, bound)
        # Aiming just inside the limits lets an iterate meet them, and leaves a gap in proportion.
        gap = radiated.sum(-1) * (1 - tolerance) - 2 * LIMIT_MARGIN * credit - bound
        done = (reached & (gap <= 0)) | (bound >= enough) | ~gap.isfinite()

        ascent = limits.ascent(radiated, beams.softness, 1 - LIMIT_MARGIN)
        ascent[:, 0] = 0  # A multiplier on the budget would only scale the cost.
        uphill = (ascent * velocity * (radiated * beams.softness)[:, None]).sum((1, 2), keepdim=True) >= 0
        size = torch.where(uphill, STEP_GROWTH * size, STEP_CUT * size)
        moved = (multipliers + size * ascent + MOMENTUM * velocity * uphill).clamp_min(0)
        growth = ((1 + moved.sum(1)) * radiated).sum(-1) / (cost * radiated).sum(-1)
        return _Ascent(found, beams.next_powers * growth[:, None], moved, moved - multipliers, size), done

    z, zero, hopeless = on.to(enough.dtype), torch.zeros_like(limits.share), demand.out_of_reach(on)
    bound = torch.zeros_like(enough).masked_fill(hopeless, torch.inf)
    nothing = LeastPower(torch.zeros_like(demand.channel.mT), torch.zeros_like(hopeless), bound)
    start = _Ascent(nothing, first_powers(demand, z), zero, zero, torch.ones_like(enough)[:, None, None])
    return iterate(step, (demand, limits, z, enough), start, MAX_STEPS)[0].found
