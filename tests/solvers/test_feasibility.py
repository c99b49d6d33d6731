"""Whether floors are met does not depend on the objective, and agrees with a conic solver."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_qmimo as qm
from scripts.references.dense_model import dense_models
from scripts.references.optima import conic_least_power
from tests.support import draw
from torch_qmimo.algorithms.calls import prepare
from torch_qmimo.model.axes import spread, taken

LIMITS = {
    "no limits": {},
    "antennas": {"max_antenna_power": 0.7 / 8},
    "points": {"access_points": [0, 0, 1, 1, 2, 2, 3, 3], "max_access_point_power": [0.3, 0.2, 0.1, 0.05]},
}


def uneven(count, **fields):
    h, system = draw(count, **{"antennas": 8, "users": 4, "dac_bits": 4, "adc_bits": 8, "snr_db": 5} | fields)
    return h * 10 ** (0.25 * torch.randn(count, 4, 1, generator=torch.Generator().manual_seed(0))), system


def reachable(model, rates):
    gap_db, cut_off, _, efficiency = model.code
    sinr = 10 ** (gap_db / 10) * (2 ** (np.maximum(rates, cut_off) / efficiency) - 1)
    return np.isfinite(conic_least_power(model, sinr[None]))


def all_four(system, price=0.0, effort="balanced", **goal):
    return {
        "MaxEE": qm.MaxEE(system, effort=effort, **goal),
        "MinPower": qm.MinPower(system, effort=effort, **goal),
        "MaxRate": qm.MaxRate(system, price, effort=effort, **goal),
        "layer": qm.UnrolledQGPIEEM.pretrained(system, **goal),
    }


@pytest.mark.parametrize("limits", ["antennas", "points"])
@torch.no_grad()
def test_under_a_code_and_limits_every_solver_meets_what_a_conic_solver_can(limits):
    h, system = uneven(8, code="5g-256qam", **LIMITS[limits])
    expected = [reachable(model, np.full(4, 0.2)) for model in dense_models(h, system)]
    assert 0 < sum(expected) < len(h)
    for name, solver in all_four(system, effort="fast", min_user_rate=0.2).items():
        out = solver(h)
        assert out.feasible.tolist() == expected, name
        assert (out.sum_rate > 0.2).all(), name


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("code", [None, qm.Code(gap_db=2.0, efficiency=0.9)])
def test_the_max_min_rate_is_the_highest_that_a_conic_solver_reaches(limits, code):
    h, system = uneven(3, code=code, **LIMITS[limits])
    weights = np.array([1.0, 2.0, 0.5, 1.0])
    out = qm.MaxMinRate(system, user_weights=weights)(h)
    assert out.feasible.all()
    for model, share in zip(dense_models(h, system), (out.rates.numpy() / weights).min(-1), strict=True):
        assert [reachable(model, x * share * weights) for x in (0.999, 1.002)] == [True, False]


def test_the_max_min_rate_stops_at_a_cap_and_leaves_out_a_user_of_no_weight():
    h, system = draw(2, antennas=6, users=3, dac_bits=6, adc_bits=8, snr_db=30, code=qm.Code(max_rate=2.0))
    rates = qm.MaxMinRate(system)(h, user_weights=[2.0, 1.0, 0.0]).rates
    assert rates.tolist() == [pytest.approx([2, 1, 0], abs=0.01)] * 2


OPTIONS = {
    "code": {"code": "5g-64qam"},
    "antenna limits": {"max_antenna_power": 0.1},
    "points": {"access_points": [0, 0, 1, 1, 2, 2], "max_access_point_power": 0.15},
    "watts": {"static_power": 0.5, "power_model": {"access_point": 0.1, "amplifier_exponent": 0.8}},
    "error": {"channel_error_db": 15},
    "band": {"subcarriers": 2},
    "users' antennas": {},
}


@settings(max_examples=5)
@given(st.sets(st.sampled_from(list(OPTIONS)), min_size=2, max_size=3), st.booleans(), st.integers(0, 99))
@torch.no_grad()
def test_no_solver_is_infeasible_where_another_is_not_or_loses_at_its_own_objective(names, each, seed):
    fields = {key: x for name in sorted(names) for key, x in OPTIONS[name].items()}
    several = "users' antennas" in names
    h, system = draw(4, seed, antennas=6, users=2, dac_bits=4, adc_bits=8, snr_db=10, **fields)
    if several:
        h = torch.stack([h, draw(4, seed + 100, antennas=6, users=2, snr_db=10, **fields)[0]], -2)
    goal = {"min_user_rate": torch.linspace(0.4, 2.5, 4)[:, None]} if each else {"min_sum_rate": 2.5}
    solvers = all_four(system, 2.0, **goal)
    outs = {name: (qm.MultiAntennaUsers(x, rounds=3) if several else x)(h) for name, x in solvers.items()}
    met = outs["MaxEE"].feasible
    assert all(torch.equal(out.feasible, met) for out in outs.values())
    for out in outs.values():
        assert (outs["MaxEE"].energy_efficiency >= 0.97 * out.energy_efficiency)[met].all()
        assert (0.97 * outs["MinPower"].power <= out.power)[met].all()
        ours, theirs = (x.sum_rate - 2 * x.power for x in (outs["MaxRate"], out))
        assert (ours >= theirs - 0.03 * theirs.abs())[met].all()


def test_two_streams_are_never_worse_than_one():
    h, system = draw(6, antennas=6, users=4, dac_bits=4, adc_bits=8, snr_db=15, code="5g-256qam")
    solver = qm.MinPower(system, min_user_rate=1.0, effort="fast")
    one, two = (qm.MultiAntennaUsers(solver, streams)(h.view(6, 2, 2, 6)) for streams in (1, 2))
    assert two.feasible.all()
    assert (two.power <= one.power).all()


def test_taking_users_and_antennas_reaches_every_field():
    fields = (
        OPTIONS["watts"] | OPTIONS["error"] | OPTIONS["code"] | {"quantizer": "uniform", "subcarriers": 2}
    )
    h, system = draw(2, antennas=4, users=3, max_antenna_power=[0.1, 0.2, 0.3, 0.4], **fields)
    floors, users, antennas = torch.tensor([1.0, 2.0, 3.0]), torch.tensor([2, 0]), torch.tensor([3, 1, 0])
    whole = prepare(system, h, {"min_user_rate": floors}, (2,))
    part = taken("N", antennas.expand(2, -1), taken("K", users.expand(2, -1), whole))
    smaller = system.replace(
        dac_bits=system.dac_bits[:, antennas],
        adc_bits=system.adc_bits[:, users],
        channel_error=system.channel_error[:, users],
        max_antenna_power=system.max_antenna_power[antennas],
    )
    expected = prepare(smaller, h[:, :, users][..., antennas], {"min_user_rate": floors[users]}, (2,))
    assert part.link.point_power.shape == (2, 3)
    for name in ("channel", "distortion", "antenna_power", "error", "limits", "amplifiers", "code"):
        torch.testing.assert_close(getattr(part.link, name), getattr(expected.link, name))
    assert spread("K", users.expand(2, -1), 3, part.goal).min_user_rate.tolist() == [[1, 0, 3]] * 2


@torch.no_grad()
def test_the_layer_does_not_beat_the_search_by_finding_other_combiners():
    h, system = qm.Scenario(antennas=16, users=3, user_antennas=2, snr_db=10).sample(60)
    search, layer = (
        qm.MultiAntennaUsers(x)(h, min_sum_rate=6.0)
        for x in (qm.MaxEE(system), qm.UnrolledQGPIEEM.pretrained(system))
    )
    assert search.feasible.all()
    assert (search.energy_efficiency >= 0.97 * layer.energy_efficiency).all()
