"""Mirrors `algorithms/fixed_set/refine.py`, for the problems that `allocation.py` covers."""

from typing import NamedTuple

import numpy as np

from torch_qmimo.accel.access import read_row, write_row
from torch_qmimo.accel.allocation import Task, allocate
from torch_qmimo.accel.kernel import kernel
from torch_qmimo.accel.maths import dot, scale
from torch_qmimo.accel.power import (
    FEASIBLE,
    UNSCORED,
    Score,
    beats,
)
from torch_qmimo.accel.simd import Pointer, compiled
from torch_qmimo.accel.uplink import Coupling, UplinkInputs, compacted, couple, load_whole, new_coupling
from torch_qmimo.accel.workspace import (
    AMPLIFIER,
    FIXED,
    Direction,
    Link,
    Scratch,
    new_direction,
    new_link,
    new_matrix,
    new_workspace,
)
from torch_qmimo.algorithms.fixed_set.refine import MISSED_SCORE_SCALE, Refinement
from torch_qmimo.algorithms.steps.power import MIN_TAU


class Candidates(NamedTuple):
    """The rest of the problem, and then the results, some of which are starts too."""

    antenna_power: np.ndarray
    terms: np.ndarray  # [B, 3]: the fixed watts, the amplifiers' and the floor
    caps: np.ndarray
    floors: np.ndarray  # [B, K], or [B, 0] without any
    least_power: bool
    active: np.ndarray
    dual_powers: np.ndarray
    status: np.ndarray
    objective: np.ndarray
    steps: np.ndarray


class FixedSet(NamedTuple):
    part: Link
    work: Scratch
    beams: Direction
    coupling: Coupling
    tally: Pointer  # at FLOOR and STEPS
    how: Refinement
    task: Task


FLOOR, STEPS = range(2)


@compiled
def new_fixed_set(memory: np.ndarray, inputs: UplinkInputs, given: Candidates, how: Refinement) -> FixedSet:
    channel, real = inputs.channel, inputs.dual_powers
    part, work = new_workspace(memory, channel, real)
    beams, tally = new_direction(memory, channel, real), new_matrix(memory, real, 1, 2)[0]
    users, rows = part.users, new_matrix(memory, real, 3, part.users)
    task = Task(
        rows[2], given.floors.shape[1] > 0, given.least_power, new_matrix(memory, real, users, users), rows
    )
    return FixedSet(part, work, beams, new_coupling(memory, inputs), tally, how, task)


@compiled
def load_sample(
    link: Link,
    fixed: FixedSet,
    inputs: UplinkInputs,
    given: Candidates,
    sample: int,
    on: Pointer,
    dual_powers: Pointer,
) -> None:
    load_whole(link, inputs, sample, on, dual_powers)
    read_row(given.antenna_power.ctypes.data, sample, link.antennas, link.antenna_power)
    for k in range(given.floors.shape[1]):
        fixed.task.floors[k] = given.floors[sample, k]
    link.watts[FIXED], link.watts[AMPLIFIER] = given.terms[sample, 0], given.terms[sample, 1]
    fixed.tally[FLOOR], fixed.tally[STEPS] = given.terms[sample, 2], 0


@compiled
def store_sample(
    link: Link, fixed: FixedSet, out: Candidates, sample: int, on: Pointer, dual_powers: Pointer, score: Score
) -> None:
    write_row(dual_powers, link.users, out.dual_powers.ctypes.data, sample)
    for n in range(link.antennas):
        out.active[sample, n] = on[n] > 0
    out.status[sample], out.objective[sample], out.steps[sample] = (
        score.status,
        score.objective,
        fixed.tally[STEPS],
    )


@compiled
def refined(whole: Link, fixed: FixedSet, on: Pointer, best_powers: Pointer) -> Score:
    """Replaces `best_powers` by those of the best iterate."""
    part, work, beams, coupling, tally, how, task = fixed
    link, dual_powers = compacted(whole, on, coupling, part), work.per_user[0]
    circuit = whole.watts[FIXED] + dot(on, whole.antenna_power, whole.antennas)
    scale(best_powers, 1.0, link.users, dual_powers)
    last = best = Score(UNSCORED, 0.0)
    for _ in range(how.steps):
        couple(link, work, dual_powers, beams, coupling)
        score = allocate(link, work, coupling, beams, task, circuit, tally[FLOOR], dual_powers)
        tally[STEPS] += 1
        if beats(score, best):
            best = score
            scale(dual_powers, 1.0, link.users, best_powers)
        varying = max(1 - score.objective * whole.watts[FIXED], MIN_TAU) if task.least_power else 1.0
        unit = score.objective * (varying if score.status == FEASIBLE else MISSED_SCORE_SCALE)
        if score.status == last.status and abs(score.objective - last.objective) <= how.tolerance * unit:
            break
        last = score
    return best


@kernel("the search's power control")
def refine(
    memory: np.ndarray, first: int, stop: int, inputs: UplinkInputs, out: Candidates, how: Refinement
) -> None:
    link, fixed = (
        new_link(memory, inputs.channel, inputs.dual_powers),
        new_fixed_set(memory, inputs, out, how),
    )
    on, dual_powers = fixed.work.on, new_matrix(memory, inputs.dual_powers, 1, link.users)[0]
    for sample in range(first, stop):
        load_sample(link, fixed, inputs, out, sample, on, dual_powers)
        store_sample(link, fixed, out, sample, on, dual_powers, refined(link, fixed, on, dual_powers))
