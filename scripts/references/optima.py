"""Slow ways to an optimum that share nothing with the package's search."""

import itertools
import warnings
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import minimize

import torch_qmimo as qm
from scripts.references.dense_model import DenseModel, dense_models, field

DIFFERENCE = 1e-7
DUALITY_STEPS = 60
PRICE_ROUNDS, STEPS_A_PRICE = 60, 10


def subsets(antennas: int, sizes: range) -> list[list[int]]:
    return [list(subset) for size in sizes for subset in itertools.combinations(range(antennas), size)]


def slsqp(
    model: DenseModel,
    user_floors: np.ndarray,
    sum_floor: float,
    weights: np.ndarray | None,
    price: float | None,
) -> float:
    """The most weighted rate per watt with all antennas on, or −∞ if no start meets the floors.

    Without weights the value is 1, which asks for the fewest watts. With a price, the result is the weighted
    rate less the price of the watts beyond the fixed ones. Every user stays between the cut-off and the cap.
    """
    _, cut_off, cap, _ = model.code
    user_floors, capped = np.maximum(user_floors, cut_off), np.isfinite(cap)
    matched = model.g.conj().swapaxes(-1, -2)
    scale = min(1, (model.watts(0 * matched) / model.amplifier_watts) ** 0.5)

    def terms(x: np.ndarray) -> np.ndarray:
        """The loss, and then each constraint's slack."""
        u = scale * np.ascontiguousarray(x).view(complex).reshape(*x.shape[:-1], *matched.shape)
        rates, watts = model.smooth_rates(u), model.watts(u)
        value = 1 if weights is None else rates @ weights + 1e-12
        loss = np.log(watts / value) if price is None else price * (watts - model.fixed_watts) - value
        above, below = rates.sum(-1, keepdims=True) - sum_floor, (cap - rates)[..., capped]
        return np.concatenate([loss[..., None], rates - user_floors, above, below, model.headroom(u)], -1)

    @lru_cache(1)
    def values(x: bytes) -> np.ndarray:
        return terms(np.frombuffer(x))

    @lru_cache(1)
    def slopes(x: bytes) -> np.ndarray:
        moved = np.frombuffer(x) + DIFFERENCE * np.eye(2 * matched.size)
        return np.ascontiguousarray((terms(moved) - values(x)).T / DIFFERENCE)

    def part(rows: int | slice) -> dict[str, Callable]:
        return {"fun": lambda x: values(x.tobytes())[rows], "jac": lambda x: slopes(x.tobytes())[rows]}

    random = np.random.default_rng(0).normal(size=(*matched.shape, 2)).view(complex)[..., 0]
    best = -np.inf
    for start in (matched / np.linalg.norm(matched, axis=-2, keepdims=True), np.linalg.pinv(model.g), random):
        x = np.ascontiguousarray(start / model.radiated(start).sum() ** 0.5).view(float).ravel()
        constraints = {"type": "ineq", **part(slice(1, None))}
        # The default limits can end a run several percent short, so one that is near its floors goes on.
        for options in ({}, {"maxiter": 300, "ftol": 1e-9}):
            x = minimize(x0=x, method="SLSQP", constraints=constraints, options=options, **part(0)).x
            loss, *slack = terms(x)
            if min(slack) >= -1e-5:
                best = max(best, np.exp(-loss) if price is None else -loss)
            elif min(slack) < -1e-2:
                break
    return best


def brute_force(
    h: torch.Tensor,
    system: qm.System,
    min_user_rate: float | torch.Tensor = 0.0,
    min_sum_rate: float | torch.Tensor = 0.0,
    user_weights: float | torch.Tensor | None = 1.0,
    watt_price: float | None = None,
) -> np.ndarray:
    """`slsqp` on every subset of the antennas, but for those within one that misses the floors, or else 0.

    Under a code it also tries every subset of the users.
    """
    count, (users, antennas) = len(h), h.shape[-2:]
    user_floors, sum_floors = field(min_user_rate, count, users), field(min_sum_rate, count)
    user_sets = subsets(users, range(1 if system.code else users, users + 1))
    best = np.zeros(count)
    for (index, model), served in itertools.product(enumerate(dense_models(h, system)), user_sets):
        if np.delete(user_floors[index], served).any():
            continue
        weights = None if user_weights is None else field(user_weights, count, users)[index, served]
        goal, too_small = (user_floors[index, served], sum_floors[index], weights, watt_price), []
        for subset in subsets(antennas, range(antennas, 0, -1)):
            if not any(larger >= set(subset) for larger in too_small):
                found = slsqp(model.serving(served).on(subset), *goal)
                best[index] = max(best[index], found)
                too_small += [set(subset)] if found == -np.inf else []
    return best


def exhaustive_least_watts(model: DenseModel, sinr: float, max_antennas: int) -> float:
    """For ideal converters on a narrow band, by the dual uplink on every set of K or more antennas."""
    _, users, antennas = model.g.shape
    sets = subsets(antennas, range(users, max_antennas + 1))
    on = np.array([np.isin(np.arange(antennas), subset) for subset in sets])
    g = model.g * on[:, None]
    gram, loads = g @ g.conj().swapaxes(-1, -2), np.zeros((len(sets), users))
    for _ in range(DUALITY_STEPS):
        total = np.linalg.solve(np.eye(users) + gram * loads[:, None], gram).diagonal(0, -2, -1).real
        loads = np.minimum(sinr * (1 / total - loads), 2)
    watts = model.fixed_watts + on @ model.antenna_watts + model.amplifier_watts * loads.sum(-1)
    return watts[loads.sum(-1) <= 1].min(initial=np.inf)


def conic_least_power(model: DenseModel, sinr: np.ndarray) -> float:
    """The least share of the budget that gives `sinr [S, K]` within the limits. A band needs ideal ADCs."""
    import cvxpy as cp

    subcarriers, users, antennas = model.g.shape
    u = [cp.Variable((antennas, users), complex=True) for _ in range(subcarriers)]
    amplitude = cp.Variable(antennas)
    constraints = [cp.norm(cp.hstack(u), axis=1) <= amplitude * subcarriers**0.5, cp.norm(amplitude) <= 1]
    if model.limit is not None:
        constraints.append(amplitude <= model.limit**0.5)
    if model.point_limit is not None:
        groups = zip(model.points, model.point_limit, strict=True)
        constraints += [cp.norm(amplitude[on]) <= limit**0.5 for on, limit in groups if on.any()]
    for s, k in itertools.product(range(subcarriers), range(users)):
        streams = (model.g[s, k] * np.sqrt(1 - model.dac_beta)) @ u[s]
        noise = cp.multiply(np.sqrt(model.dac_beta * np.abs(model.g[s, k]) ** 2 + model.error[k]), amplitude)
        others = cp.multiply(np.arange(users) != k, streams)
        leakage = cp.hstack([cp.real(others), cp.imag(others), noise, np.ones(1)])
        # The ADC turns a share of the user's own stream into noise.
        own = 1 - model.adc_beta[k] * (1 + sinr[s, k])
        if own <= 0:
            return np.inf
        # A user beside an access point is so much stronger than the others that the solver would fail.
        scale = 1 / np.linalg.norm(model.g[s, k])
        constraints.append(
            (sinr[s, k] / own) ** 0.5 * cp.norm(scale * leakage) <= scale * cp.real(streams[k])
        )
    problem = cp.Problem(cp.Minimize(cp.norm(amplitude)), constraints)
    try:
        norm = problem.solve(cp.CLARABEL)
    except cp.SolverError:
        # An interior-point method can stall where the limits leave almost no interior.
        norm = problem.solve(cp.SCS, eps=1e-7)
    if problem.status == cp.USER_LIMIT:
        raise cp.SolverError("the conic solver ran out of iterations, so its value is no optimum")
    return norm**2


def conic_optimum(model: DenseModel, floors: np.ndarray, max_antennas: int) -> float:
    """The least watts that carry `floors [K]` on a narrow band, over every set of antennas, or ∞."""
    antennas, served = model.g.shape[-1], list(np.flatnonzero(floors))
    if not served:
        return model.fixed_watts
    model, floors = model.serving(served), floors[served]
    gap_db, cut_off, cap, efficiency = model.code
    if (floors > cap).any():
        return np.inf
    sinr = 10 ** (gap_db / 10) * (2 ** (np.maximum(floors, cut_off) / efficiency) - 1)

    def amplifiers(subset: list[int]) -> float:
        part = model.on(subset)
        return model.amplifier_watts * conic_least_power(part, sinr[None]) if part.g.any(-1).all() else np.inf

    def circuits(subset: list[int]) -> float:
        return model.circuit_watts(np.isin(np.arange(antennas), subset))

    best, least = np.inf, amplifiers(list(range(antennas)))
    for subset in sorted(subsets(antennas, range(1, max_antennas + 1)), key=circuits):
        if circuits(subset) + least < best:
            best = min(best, circuits(subset) + amplifiers(subset))
    return best


def sets_worth_solving(model: DenseModel, sinr: np.ndarray, watts: float) -> tuple[np.ndarray, np.ndarray]:
    """All sets `[M, N]` that may give `sinr [K]` with less than `watts`, and a lower bound for each.

    Antennas that draw nothing go with their point. Any prices on the points' limits give a bound, which the
    dual uplink approaches from below as long as no price falls. It takes a narrow band, ideal ADCs and linear
    amplifiers.
    """
    units = np.eye(model.g.shape[-1]) if model.antenna_watts.any() else model.points
    on = np.array(list(itertools.product((0.0, 1.0), repeat=len(units)))[1:]) @ units
    gain, dac_noise = model.g[0] * np.sqrt(1 - model.dac_beta), model.dac_beta * np.abs(model.g[0]) ** 2
    limits = np.ones(len(model.points)) if model.point_limit is None else model.point_limit
    loads, prices = np.zeros((len(on), len(sinr))), np.ones((len(on), len(limits)))
    least = np.zeros(len(on))
    for step in range(1, PRICE_ROUNDS * STEPS_A_PRICE):
        weighted = gain * (on / (prices @ model.points + loads @ dac_noise))[:, None]
        gram = weighted @ gain.conj().T
        beams = np.linalg.solve(np.eye(len(sinr)) + gram * loads[:, None], weighted).conj().swapaxes(-1, -2)
        loads = sinr * (1 / (gain @ beams).diagonal(0, -2, -1).real - loads)
        least = np.maximum(least, loads.sum(-1) - (prices - 1) @ limits)
        if step % STEPS_A_PRICE == 0:
            received, rows = np.abs(gain @ beams) ** 2, np.abs(beams) ** 2
            needs = received * np.eye(len(sinr)) * (1 + 1 / sinr) - received - dac_noise @ rows
            radiated = (rows @ np.linalg.solve(needs, np.ones_like(loads)[..., None]))[..., 0]
            prices = prices * (radiated @ model.points.T / limits).clip(1, 10) ** 0.5
        bounds = model.circuit_watts(on) + model.amplifier_watts * least
        left = (bounds < watts) & (least <= np.minimum((on @ model.points.T > 0) @ limits, 1))
        on, loads, prices, least, bounds = (x[left] for x in (on, loads, prices, least, bounds))
    return on, bounds


def conic_least_watts(model: DenseModel, sinr: np.ndarray, watts: float = np.inf) -> float:
    """The proven optimum over all sets of points and antennas, if it is below `watts`, and else ∞."""
    sets, bounds = sets_worth_solving(model, sinr, watts)
    best = np.inf
    for index in bounds.argsort():
        if bounds[index] < min(best, watts):
            share = conic_least_power(model.on(list(np.flatnonzero(sets[index]))), sinr[None])
            best = min(best, model.circuit_watts(sets[index]) + model.amplifier_watts * share)
    return best if best < watts else np.inf


def conic_least_power_of_one_user(model: DenseModel, rate: float) -> float:
    """The same for a mean rate over a band, with ideal converters. It is convex in the antennas' powers."""
    import cvxpy as cp

    gain = np.abs(model.g[:, 0])
    subcarriers, antennas = gain.shape
    power = cp.Variable((subcarriers, antennas), nonneg=True)
    # With aligned phases the SNR is (Σ |g|·√p)², the concave ½-norm of |g|²·p.
    snr = cp.hstack([cp.pnorm(cp.multiply(gain[s] ** 2, power[s]), 0.5) for s in range(subcarriers)])
    radiated = cp.sum(power, 0) / subcarriers
    constraints = [cp.sum(cp.log1p(snr)) >= subcarriers * rate * np.log(2), radiated <= model.limit]
    with warnings.catch_warnings():
        # It calls the cones for the ½-norm an approximation, though they are exact.
        warnings.filterwarnings("ignore", "pnorm")
        return cp.Problem(cp.Minimize(cp.sum(radiated)), [*constraints, cp.sum(radiated) <= 1]).solve(
            cp.CLARABEL
        )
