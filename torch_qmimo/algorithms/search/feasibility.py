"""The first phase of every search: a precoder that meets the floors, whatever the objective.

With every antenna on, power control either meets the users' floors or gives all the same share of them. Under
local limits it would take many steps to land on the floors from outside. So it is aimed far above them. That
is max-min fairness, whose iterates lie within the limits, and pass the floors if any precoder does.

A sum floor and `max_antennas` make the problem combinatorial, so `stages.py` goes on with the local search.
"""

import torch
from torch import Tensor

from torch_qmimo.algorithms.batching import iterate, redo_where
from torch_qmimo.algorithms.dinkelbach import SumRateOptions, maximise_sum_rate
from torch_qmimo.algorithms.fixed_set.allocation import MAX_RATE
from torch_qmimo.algorithms.fixed_set.candidate import Candidate, new_candidate
from torch_qmimo.algorithms.fixed_set.coded import CUT_OFF_MARGIN
from torch_qmimo.algorithms.fixed_set.refine import Refinement, least_dual_powers, precoder_of, refine
from torch_qmimo.algorithms.problem import Problem, attainable
from torch_qmimo.algorithms.score import Status, better_of
from torch_qmimo.algorithms.search.effort import settling
from torch_qmimo.algorithms.search.moves import highest
from torch_qmimo.algorithms.steps.power import MIN_TAU
from torch_qmimo.algorithms.steps.uplink import dual_powers_of
from torch_qmimo.algorithms.steps.user_order import weights_of
from torch_qmimo.algorithms.steps.woodbury import equal_dual_powers
from torch_qmimo.model.goal import ON_FLOOR
from torch_qmimo.model.rates import coded_rates, true_reception, user_rates
from torch_qmimo.model.tensors import band_mean, band_sum, or_one
from torch_qmimo.model.watts import circuit_power

# No link carries this many bit/s/Hz.
UNREACHABLE = 1e4
FLOOR_STEPS = 8
# No other optimum makes up for reaching less than this share of a sum floor.
NEAR = 0.8
MAX_MIN = Refinement(steps=200, tolerance=1e-3, margin=float("inf"))


def with_plain_floors(problem: Problem) -> Problem:
    """A floor is raised to the code's cut-off, and its user then has no cut-off to fall from."""
    link, goal = problem = attainable(problem)
    if link.code is None or goal.min_user_rate is None:
        return problem
    floored = goal.min_user_rate > 0
    floors = goal.min_user_rate.maximum(link.code.min_rate * floored * (1 + CUT_OFF_MARGIN))
    code = link.code._replace(
        min_rate=link.code.min_rate * ~floored, max_rate=link.code.max_rate.maximum(floors)
    )
    return Problem(link._replace(code=code), goal._replace(min_user_rate=floors))


def as_max_min(problem: Problem) -> Problem:
    """With floors in proportion to the weights, so high that they are out of reach or at a code's cap."""
    (link, goal), weights = problem, weights_of(problem) * problem.link.channel.any(-1).any(1)
    highest = (
        MAX_RATE
        if link.code is None
        else (link.code.max_rate / or_one(weights))
        .where(weights > 0, MAX_RATE)
        .amin(-1, keepdim=True)
        .clamp_max(MAX_RATE)
    )
    return Problem(link, goal._replace(min_user_rate=weights * highest, user_weights=None, least_power=True))


def without_objective(problem: Problem) -> Problem:
    """For the plain EE, which stands in for every objective. It is `problem` itself if that has no other."""
    link, goal = problem
    if goal.user_weights is None and goal.watt_price is None and not goal.least_power:
        return problem
    return Problem(link, goal._replace(user_weights=None, watt_price=None, least_power=False))


def full_array(problem: Problem) -> Candidate:
    """The best that power control finds with every antenna on."""
    link, how = problem.link, settling(problem.link)
    active = torch.ones_like(link.dac_gain, dtype=torch.bool)
    tau = (circuit_power(link, active) / link.amplifier_power).clamp(MIN_TAU, 1)
    start = new_candidate(problem, active, equal_dual_powers(link, tau))
    best = refine(
        problem, start, how if problem.goal.min_user_rate is None else how._replace(steps=FLOOR_STEPS)
    )
    missed = best.score.status == Status.USER_FLOOR_MISSED
    best = redo_where(missed, lambda part, x: better_of(x, refine(part, x, MAX_MIN)), problem, best)
    best = redo_where(best.score.status > Status.USER_FLOOR_MISSED, _from_other_powers, problem, best)
    near = (best.score.status == Status.SUM_FLOOR_MISSED) & (best.score.objective > NEAR)
    return redo_where(near, _from_sum_rate_solver, problem, best)


def _from_other_powers(problem: Problem, best: Candidate) -> Candidate:
    how = settling(problem.link)
    if problem.goal.min_user_rate is not None:
        best = from_floors(problem, better_of(best, refine(problem, best, how)))
    # Users dropped at a power far from the right one seldom come back by themselves.
    dual_powers = equal_dual_powers(problem.link, band_sum(best.dual_powers).clamp_max(1))
    return better_of(best, refine(problem, new_candidate(problem, best.active, dual_powers), how))


def from_floors(problem: Problem, best: Candidate) -> Candidate:
    """Where one user's surplus drives up the power that the others need, this is a separate optimum."""
    if problem.goal.min_user_rate is None:
        return best
    dual_powers = least_dual_powers(problem, best.active, problem.goal.min_user_rate, FLOOR_STEPS)
    return better_of(
        best, refine(problem, new_candidate(problem, best.active, dual_powers), settling(problem.link))
    )


def _from_sum_rate_solver(problem: Problem, best: Candidate) -> Candidate:
    """Q-GPI-SEM reaches other optima of the sum rate than water-filling does."""
    v, steps, _ = maximise_sum_rate(problem.link, SumRateOptions(0.1, 10))
    dual_powers = dual_powers_of(true_reception(problem.link, v), torch.ones_like(best.score.objective))
    new = refine(problem, new_candidate(problem, best.active, dual_powers), settling(problem.link))
    return better_of(best, new._replace(steps=new.steps + steps))


def above_the_cut_off(problem: Problem, nearest: Candidate) -> Candidate:
    """Under a code, a common share of floors that are out of reach may be too little to carry a bit.

    Those users then get the cut-off, at the others' expense. If that fails too, the dearest of them is left
    out.
    """
    link, goal = problem
    if link.code is None or goal.min_user_rate is None:
        return nearest

    def step(problem: Problem, state: tuple[Candidate, Tensor]) -> tuple[tuple[Candidate, Tensor], Tensor]:
        (link, goal), (found, floors) = problem, state
        assert link.code is not None
        rates, cut_off = (
            coded_rates(link.code, user_rates(true_reception(link, precoder_of(problem, found)))),
            link.code.min_rate,
        )
        short = (floors > 0) & (rates < cut_off * (1 + CUT_OFF_MARGIN / 2))
        # The others give up twice what those lack, since a weak user's bits are dear.
        lack, spare = ((cut_off - rates) * short).sum(-1), ((rates - cut_off) * (floors > 0) * ~short).sum(-1)
        kept = 1 - (2 * lack / or_one(spare)).clamp(0.02, 1)[:, None]
        stuck = (floors <= cut_off * ON_FLOOR).all(-1, keepdim=True)
        left_out = highest(band_mean(found.dual_powers), short & stuck)
        floors = (cut_off + (rates - cut_off) * kept * ~short).where((floors > 0) & ~left_out, 0)
        going = short.any(-1) & floors.any(-1)

        def again(part: Problem, start: Candidate) -> Candidate:
            new = refine(with_plain_floors(part), start, MAX_MIN._replace(steps=4 * FLOOR_STEPS))
            return new._replace(score=start.score, steps=start.steps + new.steps)

        lowered = Problem(
            link, goal._replace(min_user_rate=floors, min_sum_rate=goal.min_sum_rate + UNREACHABLE)
        )
        return (redo_where(going, again, lowered, found), floors), ~going

    def admitted(problem: Problem, start: Candidate) -> Candidate:
        floors = with_plain_floors(problem).goal.min_user_rate
        assert floors is not None
        return iterate(step, problem, (start, floors), 3 * floors.shape[-1])[0][0]

    return redo_where(nearest.score.status == Status.USER_FLOOR_MISSED, admitted, problem, nearest)
