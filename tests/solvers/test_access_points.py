"""Access points, against the dense model and a conic solver over all sets."""

import numpy as np
import pytest
import torch

import torch_qmimo as qm
from scripts.references.dense_model import dense_models
from scripts.references.optima import conic_least_power, conic_least_watts, subsets
from tests.support import hard_cases
from torch_qmimo.algorithms.calls import prepare
from torch_qmimo.algorithms.fixed_set.active_points import refine_on_active_points
from torch_qmimo.algorithms.fixed_set.candidate import new_candidate
from torch_qmimo.algorithms.fixed_set.refine import Refinement, refine
from torch_qmimo.algorithms.steps.flips import rate_changes, solved_uplink
from torch_qmimo.algorithms.steps.uplink import mmse_coupling, uplink_rates

# Points of 3, 2, 2 and 1 antennas, which are not adjacent.
POINTS = [0, 1, 2, 0, 3, 0, 1, 2]
UNEVEN = {"access_points": POINTS, "max_access_point_power": [0.02, 0.005, 0.01, 0.003]}
WHOLE_POINTS = {"power_model": {"hybrid": 0.0, "access_point": 1.5}}
OTHER_FIELDS = {
    "band, error": {"subcarriers": 2, "channel_error_db": 20},
    "converters": {"quantizer": "uniform", "adc_bits": 6},
    "code": {"code": "5g-64qam"},
    "antenna limits": {"max_antenna_power": 0.004, "power_model": {"amplifier_exponent": 0.75}},
}


def site(count, **fields):
    fields = {"users": 2, "dac_bits": 4, "adc_bits": "inf", "area_side": 150, **UNEVEN, **fields}
    return qm.Scenario.site("cell-free", **fields).sample(count, 1, dtype=torch.complex128)


def assert_true_and_within_limits(h, system, found):
    # The dense model knows only the tabulated distortion, which is near that of real converters.
    tolerance = 1e-9 if system.quantizer is None else 0.01
    for index, model in enumerate(dense_models(h, system)):
        on = list(np.flatnonzero(found.active[index]))
        u = model.through_dacs(found.w[index])
        assert model.on(on).watts(u[:, on]) == pytest.approx(found.power[index].item(), rel=tolerance)
        assert model.headroom(u).min() >= -tolerance
        if system.quantizer is None:
            np.testing.assert_allclose(found.rates[index], model.rates(u), atol=1e-8)


@pytest.mark.parametrize("solver", [qm.QRZF, qm.QWMMSE, qm.QGPISEM])
def test_other_solvers_scale_down_until_a_point_is_at_its_limit(solver):
    h, system = site(3)
    found, free = solver(system)(h), solver(system.replace(max_access_point_power=None))(h)
    assert_true_and_within_limits(h, system, found)
    for model, w, unlimited in zip(dense_models(h, system), found.w, free.w, strict=True):
        assert model.headroom(model.through_dacs(unlimited)).min() < -0.01
        assert model.headroom(model.through_dacs(w)).min() == pytest.approx(0, abs=1e-9)


def test_the_bounds_of_the_reference_leave_out_no_better_set():
    pytest.importorskip("cvxpy")
    model, sinr = next(dense_models(*site(1, **WHOLE_POINTS))), np.full(2, 15.0)
    sets = [model.points[points].any(0) for points in subsets(4, range(1, 5))]
    shares = [conic_least_power(model.on(list(np.flatnonzero(on))), sinr[None]) for on in sets]
    watts = model.circuit_watts(np.array(sets, float)) + model.amplifier_watts * np.array(shares)
    assert np.isinf(watts).any()
    assert conic_least_watts(model, sinr) == pytest.approx(watts.min())


@pytest.mark.parametrize("circuits", [WHOLE_POINTS, {}], ids=["whole points", "points and antennas"])
def test_min_power_against_a_conic_solver_over_all_sets(circuits):
    pytest.importorskip("cvxpy")
    h, system = site(8, **circuits)
    demands = torch.linspace(1, 6, 8)[:, None].expand(8, 2).double()
    found = qm.MinPower(system, min_user_rate=demands)(h)
    assert_true_and_within_limits(h, system, found)
    cases = zip(dense_models(h, system), 2 ** demands.numpy() - 1, strict=True)
    least = torch.tensor([conic_least_watts(*case) for case in cases])
    assert torch.equal(found.feasible, least.isfinite())
    ratios = (least / found.power)[found.feasible]
    assert len(ratios) >= 5
    assert 0.99 <= ratios.mean() <= ratios.max() <= 1.0001


@pytest.mark.parametrize("fields", OTHER_FIELDS)
def test_points_combine_with_other_fields(fields):
    h, system = site(2, **OTHER_FIELDS[fields])
    found = qm.MinPower(system, min_user_rate=1.0, effort="fast")(h)
    assert found.feasible.all()
    assert_true_and_within_limits(h, system, found)
    assert (found.active.float() @ torch.eye(4)[POINTS] == 0).any(-1).all()


def test_each_search_wins_at_its_own_objective_under_a_cap_on_the_antennas():
    h, system = site(2)
    goal = {"min_user_rate": 1.0, "max_antennas": 5}
    results = least, efficient, fastest = [x(system, **goal)(h) for x in (qm.MinPower, qm.MaxEE, qm.MaxRate)]
    for found in results:
        assert_true_and_within_limits(h, system, found)
        assert found.feasible.all()
        assert (found.antennas_on <= 5).all()
        assert (least.power <= 1.001 * found.power).all()
        assert (efficient.energy_efficiency >= 0.999 * found.energy_efficiency).all()
        assert (fastest.sum_rate >= 0.999 * found.sum_rate).all()


def test_the_layers_further_starts_find_the_points_of_max_ee():
    site = qm.Scenario.site("cell-free", access_points=8, users=5, dac_bits=4, area_side=300, **WHOLE_POINTS)
    h, system = site.sample(8, dtype=torch.complex128)
    layer = qm.UnrolledQGPIEEM.pretrained(system, min_user_rate=2.0, starts=8, safeguard=False)
    found, best = layer.requires_grad_(False)(h), qm.MaxEE(system, min_user_rate=2.0)(h)
    assert_true_and_within_limits(h, system, found)
    assert found.feasible.all()
    assert (found.energy_efficiency / best.energy_efficiency).mean() > 0.93


def test_the_layers_moves_of_points_run_under_vmap_and_have_a_gradient():
    h, system = site(2)
    layer = qm.UnrolledQGPIEEM(system[0], 2, min_user_rate=1.0, starts=4, backend="torch").requires_grad_(
        False
    )
    mapped = torch.vmap(lambda x: layer(x).energy_efficiency)(h)
    efficiency = layer(h.requires_grad_()).energy_efficiency
    torch.testing.assert_close(mapped, efficiency)
    gradient = torch.autograd.grad(efficiency.sum(), h)[0]
    step = 1e-6 * h.detach()
    change = layer(h.detach() + step).energy_efficiency - layer(h.detach() - step).energy_efficiency
    torch.testing.assert_close(change / 2, (gradient.conj() * step).real.sum((1, 2)), rtol=1e-3, atol=0)


def test_the_estimate_for_a_point_agrees_with_switching_it():
    h, system = site(2)
    link, points = prepare(system, h, {}, (2,)).link, torch.tensor(POINTS)
    active = torch.tensor([[1, 1, 0, 1, 1, 0, 1, 0], [0, 0, 1, 0, 1, 0, 1, 1]]).bool()
    dual_powers = torch.tensor([[0.1, 0.3], [0.5, 0.2]]).double()
    found = rate_changes(link, solved_uplink(link, active, dual_powers[:, None]), link.points)
    for antenna, point in enumerate(points):
        own = points == point
        on = active.where((active & own).any(-1, keepdim=True), active | own)
        high, low = (
            uplink_rates(mmse_coupling(link, x, dual_powers), dual_powers) for x in (on, active & ~own)
        )
        torch.testing.assert_close(
            found[..., antenna], (high - low) * (1 - 2 * (active & own).any(-1, keepdim=True))
        )


def test_leaving_out_the_points_that_sleep_changes_no_result():
    h, system = site(2, **OTHER_FIELDS["antenna limits"], subcarriers=2)
    problem = prepare(system, h, {"min_user_rate": 1.0}, (2,))
    active = torch.tensor([[0, 0, 1, 1, 0, 1, 0, 1], [0, 1, 0, 0, 1, 0, 1, 0]]).bool()
    start, how = new_candidate(problem, active, torch.full((2, 1, 2), 0.1).double()), Refinement(3, 0.0)
    found, expected = refine_on_active_points(problem, start, how), refine(problem, start, how)
    torch.testing.assert_close(found.score, expected.score)
    torch.testing.assert_close(found.downlink.u, expected.downlink.u)
    torch.testing.assert_close(found.downlink.costs.limits, expected.downlink.costs.limits)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"access_points": [0, 0, 2, 2]}, "gives point 1 no antenna"),
        ({"access_points": [1, 1, 2, 2]}, "number the points from 0"),
        ({"access_points": [0, 0, -1, 1]}, "got -1 among them"),
        ({"access_points": [0, 0, 0.5, 1]}, "got 0.5 among them"),
        ({"access_points": [[0, 0], [1, 1]]}, r"got shape \(2, 2\)"),
        ({"access_points": 2}, "each antenna's point"),
        ({"access_points": [0, 0, 1]}, "of 3 antennas, but h has 4"),
        ({"max_access_point_power": 0.1}, "needs access_points"),
        ({"access_points": [0, 0, 1, 1], "max_access_point_power": [0.1] * 4}, "must have length 2"),
        ({"access_points": [0, 0, 1, 1], "max_access_point_power": [0.1, 0]}, "max_access_point_power must"),
    ],
)
def test_bad_points_and_limits_are_named(fields, message):
    with pytest.raises(ValueError, match=message):
        qm.QRZF(qm.System(4, 4, noise_power=1.0, **fields))(torch.ones(2, 4, dtype=torch.complex64))


@pytest.mark.parametrize(
    "case", ["zero user", "zero antenna", "all zero", "duplicate users, ideal, 70 dBm", "N = 1"]
)
def test_hard_cases_stay_finite_and_within_the_limits(case):
    h, system = hard_cases()[case]
    points = {"access_points": torch.arange(h.shape[-1]) % 4, "max_access_point_power": 0.1}
    system = system.replace(**points, power_model=qm.PowerModel(access_point=0.5))
    layer = qm.UnrolledQGPIEEM(system, 2, starts=4, safeguard=True, backend="torch").requires_grad_(False)
    for solver in (qm.MaxEE(system, effort="fast"), layer):
        found = solver(h, min_user_rate=0.01)
        assert all(field.isfinite().all() for field in found)
        for model, w in zip(dense_models(h, system), found.w, strict=True):
            assert model.headroom(model.through_dacs(w)).min() >= -1e-9
