"""The paper's Algorithms 1 (Q-GPI-DO) and 2 (Q-GPI-EEM) as functions of a flat batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import iterate, widened
from torch_qmimo.algorithms.problem import Design
from torch_qmimo.algorithms.steps.direction import (
    Direction,
    antenna_penalty,
    direction_step,
    kkt_terms,
    regularised_start,
    transmit,
)
from torch_qmimo.algorithms.steps.power import gradient_step
from torch_qmimo.algorithms.steps.woodbury import equal_dual_powers
from torch_qmimo.model.link import Link, as_ideal, through_dacs
from torch_qmimo.model.rates import Reception, user_rates
from torch_qmimo.model.tensors import scale_power, total_power, unit_norm
from torch_qmimo.model.watts import amplifier_curve, bits_per_joule, power_curve


class Options(NamedTuple):
    """Algorithm 2's constants; `QGPIEEM` describes them."""

    rho: float
    max_iterations: int
    mu_tolerance: float
    precoder_tolerance: float
    tau_tolerance: float
    direction_tolerance: float
    selection_threshold: float
    step_size: float
    min_tau: float
    initial_tau: float
    initial_mu: float


class SumRateOptions(NamedTuple):
    tolerance: float
    max_iterations: int
    from_rzf: bool = False
    quantization_aware: bool = True


class Iterate(NamedTuple):
    direction: Direction
    tau: Tensor
    mu: Tensor
    steps: Tensor  # direction steps so far


def first_iterate(link: Link, tau: Tensor, mu: Tensor, v: Tensor | None = None) -> Iterate:
    """Starts from `v`, or from the matched filter."""
    # Every later iterate inherits this layout, and sums over a transposed one are several times slower.
    direction = transmit(link, (link.channel.mH if v is None else v).contiguous())
    return Iterate(direction, tau, mu, torch.zeros_like(tau, dtype=torch.long))


def rzf_direction(link: Link) -> Tensor:
    wide = widened(link)
    sent, _ = regularised_start(wide, equal_dual_powers(wide, torch.ones_like(wide.fixed_power)))
    return sent.v.to(link.channel.dtype)


def optimise_direction(
    link: Link, start: Iterate, rho: Tensor | None, tolerance: float, limit: int
) -> tuple[Iterate, Tensor]:
    """Algorithm 1. Without `rho`, antennas cost nothing."""

    def step(context: tuple[Link, Tensor | None], state: Iterate) -> tuple[Iterate, Tensor]:
        link, rho = context
        penalty = None if rho is None else antenna_penalty(link, state.direction.radiated, state.mu, rho)
        terms, _ = kkt_terms(link, state.direction.reception, state.tau, penalty)
        new = transmit(link, direction_step(link, state.direction, terms)[0])
        done = total_power(new.v - state.direction.v) <= tolerance**2
        return state._replace(direction=new, steps=state.steps + 1), done

    return iterate(step, (link, rho), start, limit)


def optimise_power(reception: Reception, tau: Tensor, price: Tensor, options: Options) -> Tensor:
    def step(context: tuple[Reception, Tensor], tau: Tensor) -> tuple[Tensor, Tensor]:
        new_tau = gradient_step(context[0], tau, context[1], options.step_size, options.min_tau)
        return new_tau, (new_tau - tau).abs() <= options.tau_tolerance * new_tau

    return iterate(step, (reception, price), tau, options.max_iterations)[0]


def select_antennas(link: Link, direction: Direction, threshold: float) -> Tensor:
    """Zeroes the rows of `w` that carry less than `threshold` of the strongest row's power."""
    rows = direction.radiated / link.dac_gain
    return direction.v.masked_fill((rows < threshold * rows.amax(-1, keepdim=True))[:, None, :, None], 0)


def maximise_energy_efficiency(link: Link, options: Options, from_rzf: bool) -> tuple[Design, Tensor]:
    """Algorithm 2, and μ before and after each outer iteration. A finished sample repeats its last μ."""
    limit, outer = options.max_iterations, 0

    def alternate(link: Link, old: Iterate) -> tuple[Iterate, Tensor]:
        slope = amplifier_curve(link, old.direction.radiated).slope(old.tau)
        tau = optimise_power(old.direction.reception, old.tau, old.mu * slope, options)
        rho = torch.full_like(tau, options.rho)
        new, _ = optimise_direction(link, old._replace(tau=tau), rho, options.direction_tolerance, limit)
        w_old, w_new = (
            x.direction.v * (x.tau[:, None] / link.dac_gain).sqrt()[:, None, :, None] for x in (old, new)
        )
        return new, total_power(w_new - w_old) <= options.precoder_tolerance**2 * total_power(w_new)

    def update_mu(link: Link, state: tuple[Iterate, Tensor]) -> tuple[tuple[Iterate, Tensor], Tensor]:
        nonlocal outer
        old, history = state
        new, _ = iterate(alternate, link, old, limit)
        radiated, rho = new.direction.radiated, torch.full_like(new.tau, options.rho)
        watts = power_curve(link, radiated, radiated, rho).watts(new.tau)
        mu = bits_per_joule(user_rates(new.direction.reception, new.tau), watts)
        outer += 1
        history = torch.cat([history[:, :outer], mu[:, None].expand(-1, limit + 1 - outer)], dim=1)
        return (new._replace(mu=mu), history), (mu - old.mu).abs() <= options.mu_tolerance * mu

    tau = torch.full_like(link.fixed_power, options.initial_tau)
    mu = torch.full_like(tau, options.initial_mu)
    v = rzf_direction(link) if from_rzf else None
    start = (first_iterate(link, tau, mu, v), mu[:, None].expand(-1, limit + 1))
    (last, history), converged = iterate(update_mu, link, start, limit)
    u = scale_power(select_antennas(link, last.direction, options.selection_threshold), last.tau)
    return Design(u, last.steps, converged), history


def maximise_sum_rate(link: Link, options: SumRateOptions) -> Design:
    """Q-GPI-SEM: Algorithm 1 at full power with μ = 0. GPI-SEM does so believing in ideal converters."""
    believed = link if options.quantization_aware else as_ideal(link)
    tau, mu = torch.ones_like(link.fixed_power), torch.zeros_like(link.fixed_power)
    start = first_iterate(believed, tau, mu, rzf_direction(believed) if options.from_rzf else None)
    last, converged = optimise_direction(believed, start, None, options.tolerance, options.max_iterations)
    v = last.direction.v
    return Design(
        v if options.quantization_aware else unit_norm(through_dacs(link, v)), last.steps, converged
    )
