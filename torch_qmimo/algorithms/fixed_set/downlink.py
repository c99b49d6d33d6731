"""A step on one set of antennas for problems that the dual uplink alone does not decide.

Bands, real amplifiers, limits on each antenna and real converters all need the precoder itself. The
uplink still gives the beams and the powers; the precoder that follows is scored by the true model.
"""

import math

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import choose
from torch_qmimo.algorithms.fixed_set.allocation import MAX_RATE, keep_alive
from torch_qmimo.algorithms.fixed_set.band import normalised, single_links, water_filled
from torch_qmimo.algorithms.fixed_set.candidate import FLAT_LEVEL, Candidate, Downlink
from torch_qmimo.algorithms.fixed_set.coded import ROUNDING, allocate_carried, next_bit
from torch_qmimo.algorithms.fixed_set.power_costs import COST_EXPONENT, next_costs, power_at_costs
from torch_qmimo.algorithms.problem import Problem
from torch_qmimo.algorithms.score import Score, no_score, score_of
from torch_qmimo.algorithms.steps.power import step_to_floor
from torch_qmimo.algorithms.steps.uplink import (
    MIN_DUAL_POWER,
    Coupling,
    beams_at_costs,
    downlink_powers,
    power_per_rate,
    uplink_rates,
)
from torch_qmimo.model.goal import FLOOR_MARGIN, ON_FLOOR
from torch_qmimo.model.rates import (
    RateCurve,
    Reception,
    carried_rates,
    coded_for,
    coded_rates,
    coded_slope,
    interference_price,
    rate_curve,
    receive_by_stream,
    sinr_for,
    true_reception,
    user_rates,
)
from torch_qmimo.model.tensors import abs2, band_mean, inverse_root, matvec, or_one, root, vecmat
from torch_qmimo.model.trees import map_tensors
from torch_qmimo.model.watts import PowerCurve, circuit_power, consumed_power

# The most by which the goal bids all power costs up or down in a step.
MAX_DEMAND = 2.0
DEMAND_ON_A_MISS = 1.5


def aimed(problem: Problem, margin: float) -> Problem:
    """With floors and cut-offs higher by the share `margin`. At ∞, no precoder meets the users' floors."""
    if not margin:
        return problem
    (link, goal), code, floors = problem, problem.link.code, problem.goal.min_user_rate
    if floors is not None and math.isinf(margin):
        code = code and code._replace(max_rate=torch.full_like(floors, torch.inf))
        floors = floors * (MAX_RATE / or_one(floors.amax(-1, keepdim=True)))
    else:
        goal = goal._replace(min_sum_rate=goal.min_sum_rate * (1 + margin))
        code, floors = (
            code and code._replace(min_rate=code.min_rate * (1 + margin)),
            map_tensors(lambda x: x * (1 + margin), floors),
        )
        if code is not None:
            code = code._replace(max_rate=code.max_rate * (1 + margin))
    return Problem(link._replace(code=code), goal._replace(min_user_rate=floors))


def downlink_step(problem: Problem, state: Candidate, margin: float) -> Candidate:
    """New beams, then new powers."""
    assert state.downlink is not None
    _, _, disturbance, rates, levels, costs, _ = state.downlink
    if problem.link.code is not None:
        # A muted user cannot come back little by little, so it is offered the whole band.
        levels = levels.where(carried_rates(problem.link.code, rates) > 0, FLAT_LEVEL)
    beams, signal, quality = beams_at_costs(
        problem.link, state.active, state.dual_powers, costs and costs.total
    )
    if problem.link.subcarriers > 1:
        beams = beams * root(water_filled(quality, signal, disturbance, levels))[:, :, None]
    return fit_powers(problem, state, beams, margin)


def fit_powers(
    problem: Problem, state: Candidate, beams: Tensor, margin: float, trimming: bool = True
) -> Candidate:
    """Scales each user's column of `beams [B, S, N, K]` by one number for the whole band.

    A precoder over a local limit is scaled down. With `trimming`, users first give up what exceeds their
    floors.
    """
    assert state.downlink is not None
    true, problem = problem, aimed(problem, margin)
    link, code = problem.link, problem.link.code
    active, powers, costs = state.active, state.downlink.powers, state.downlink.costs
    entries = abs2(beams)
    rows = entries.mean(1)
    # `powers` count in units of a beam's cost. What follows from the beams is scaled, since they are large.
    cost = or_one(rows.sum(-2) if costs is None else vecmat(costs.total, rows))
    signal, interference = receive_by_stream(link, beams, entries)
    signal, interference, rows = (
        signal.sum(0) / cost[:, None],
        interference / cost.T[:, :, None, None],
        rows / cost[:, None],
    )

    def receive(powers: Tensor) -> Reception:
        if link.converters is not None:
            return true_reception(link, beams * (powers.sqrt() * inverse_root(cost))[:, None, None])
        return Reception(signal * powers[:, None], (interference * powers.T[:, :, None, None]).sum(0))

    coupling = single_links(receive(powers), interference, powers, code)
    if costs is None:
        power, ceiling = (
            PowerCurve(circuit_power(link, active), link.amplifier_power),
            torch.ones_like(link.fixed_power),
        )
    else:
        power, ceiling = power_at_costs(link, active, matvec(rows, powers), costs)
    dual_powers, hoped = _allocate_below(ceiling, coupling, band_mean(state.dual_powers), power, problem)
    powers = keep_alive(downlink_powers(coupling, dual_powers))
    levels = power_per_rate(coupling, dual_powers, powers)

    planned = uplink_rates(coupling, dual_powers)
    sent = _within_limits(true, coupling, planned, rows, powers) if trimming else powers
    reception, radiated = receive(sent), matvec(rows, sent)
    curve = rate_curve(reception, torch.ones_like(ceiling))
    counted, rise = _steps_to_floors(problem, curve, planned)
    scale = torch.minimum(rise.exp(), 1 / or_one(link.limits.usage(radiated)))
    watts = consumed_power(link, active, radiated * scale[:, None])
    rates = user_rates(reception, scale)
    carried = carried_rates(true.link.code, rates)
    score = score_of(true.goal, carried, watts, 0.0 if code is None else ROUNDING)
    amplitudes = (sent * scale[:, None]).sqrt() * inverse_root(cost)
    if code is not None:
        amplitudes, levels = amplitudes.where(carried > 0, 0), levels * coded_slope(code, rates).detach()
    u = beams * amplitudes[:, None, None]
    if costs is not None:
        demand = _demand(problem, counted, next_bit(code, curve.rate, levels), watts)
        if margin and link.limits.any_local:
            # Power control has stopped at the limits, so their usage no longer shows how far the costs lag.
            demand = demand.where(hoped.feasible, demand.clamp_min(DEMAND_ON_A_MISS))
        wanted = matvec(rows, powers)
        costs = next_costs(link, active, wanted, costs, demand, hasty=margin > 0)
        inflation = or_one((costs.total * wanted).sum(-1) / powers.sum(-1))[:, None]
        dual_powers, levels = dual_powers * inflation, levels * inflation.detach()
        powers = keep_alive(powers * vecmat(costs.total, rows))
    disturbance = 1 + reception.interference
    dual_powers = dual_powers[:, None] * normalised(
        interference_price(reception.signal, disturbance)
    ).clamp_min(MIN_DUAL_POWER)
    return Candidate(
        active,
        dual_powers,
        score,
        state.steps,
        Downlink(u, powers, disturbance, rates, levels, costs, hoped),
    )


def fit_exactly(problem: Problem, start: Candidate, fits: int, steering: bool = False) -> Candidate:
    """The best powers for the beams of `start`. With `steering`, later fits take new beams."""
    assert start.downlink is not None
    best = last = start._replace(score=no_score(start.score.objective))
    for fit in range(fits):
        if steering and fit:
            last = downlink_step(problem, last, 0.0)
        else:
            last = fit_powers(problem, last, start.downlink.u, 0.0, steering)
        best = choose(last.score.beats(best.score), last, best)
    return best


def _allocate_below(
    ceiling: Tensor, coupling: Coupling, dual_powers: Tensor, power: PowerCurve, problem: Problem
) -> tuple[Tensor, Score]:
    """`allocate_carried`, with a budget of `ceiling` instead of 1."""
    unit = ceiling[:, None]
    found, score = allocate_carried(
        Coupling(coupling.signal * unit, coupling.interference * unit[..., None], coupling.width),
        dual_powers / unit,
        PowerCurve(power.circuit, power.amplifier * ceiling),
        problem.goal,
        problem.link.code,
    )
    return found * unit, score


def _within_limits(
    problem: Problem, coupling: Coupling, planned: Tensor, rows: Tensor, powers: Tensor
) -> Tensor:
    """Scaling down would break the users' floors, so this takes only from what they get beyond those.

    Floors and limits are both linear in the powers, so the floors hold all the way to the least powers.
    """
    (link, goal), code = problem, problem.link.code
    if not link.limits.any_local or goal.min_user_rate is None:
        return powers
    floors = (
        goal.min_user_rate if code is None else coded_for(code, goal.min_user_rate).maximum(code.min_rate)
    )
    rates = planned.minimum(floors * (1 + FLOOR_MARGIN))
    need = sinr_for(rates if coupling.width is None else rates / coupling.width) / or_one(coupling.signal)
    system = torch.diag_embed(torch.ones_like(need)) - need[..., None] * coupling.interference
    least = torch.linalg.solve_ex(system, need[..., None]).result[..., 0].clamp_min(0).minimum(powers)
    low, high = (link.limits.local_usage(matvec(rows, x)) for x in (least, powers))
    share = ((1 - low) / or_one(high - low)).where(high > 1, 1).amin(-1, keepdim=True).clamp(0, 1)
    return keep_alive(least.lerp(powers, share))


def _steps_to_floors(problem: Problem, curve: RateCurve, planned: Tensor) -> tuple[RateCurve, Tensor]:
    """The rates that count along τ, and the rise in log τ that meets every floor, or 0.

    Under a code, the cut-off is a floor for every user whose `planned` rate reaches it.
    """
    code, goal = problem.link.code, problem.goal
    own, floors = curve, goal.min_user_rate
    if code is not None:
        own = curve._replace(
            rate=coded_rates(code, curve.rate), slope=curve.slope * coded_slope(code, curve.rate)
        )
        served = planned >= code.min_rate
        floors = torch.maximum(
            code.min_rate * served, 0 * planned if floors is None else coded_for(code, floors)
        )
        curve = own._replace(
            rate=own.rate.minimum(code.max_rate) * served,
            slope=own.slope * (served & (own.rate < code.max_rate)),
        )

    def step(rate: Tensor, slope: Tensor, floor: Tensor) -> Tensor:
        rise = step_to_floor(rate, slope, floor * (1 + FLOOR_MARGIN / 2))
        return rise.clamp_min(0).where((floor > 0) & (slope > 0), 0)

    rise = step(curve.rate.sum(-1), curve.slope.sum(-1), goal.min_sum_rate)
    return curve, rise if floors is None else torch.maximum(rise, step(own.rate, own.slope, floors).amax(-1))


def _demand(problem: Problem, curve: RateCurve, levels: Tensor, watts: Tensor) -> Tensor:
    """The factor `[B]` on every power cost: above 1 where more power would pay, or the floors need it."""
    link, goal = problem
    needed = (
        goal.min_sum_rate
        if goal.min_user_rate is None
        else torch.maximum(goal.min_sum_rate, goal.min_user_rate.sum(-1))
    )
    rise = step_to_floor(curve.rate.sum(-1), curve.slope.sum(-1), needed * (1 + FLOOR_MARGIN))
    for_floors = (COST_EXPONENT * rise).exp().where(needed > 0, 0)
    worth, cost = (
        goal.marginal_value(levels),
        link.amplifier_power * goal.mu(goal.value(curve.rate) / watts),
    )
    for_value = worth / or_one(cost if goal.watt_price is None else cost.maximum(worth / MAX_DEMAND))
    if link.code is not None:
        # Users on a cap, a cut-off or a floor keep their rates. If all are, the limits alone move the costs.
        least = (
            link.code.min_rate
            if goal.min_user_rate is None
            else link.code.min_rate.maximum(goal.min_user_rate)
        )
        any_free = (levels.isfinite() & (curve.rate > ON_FLOOR * least)).any(-1)
        for_value = for_value.where(any_free, for_value.clamp_min(1))
    return torch.maximum(for_floors, for_value).clamp(1 / MAX_DEMAND, MAX_DEMAND)
