"""The layer beyond the paper's cell and a sum floor."""

import json

import pytest
import torch

import torch_qmimo as qm
from tests.support import FIXTURES, draw, hard_cases, reference
from torch_qmimo.algorithms.unrolled.parameters import StepParameters

RAYS = {"fading": "rays", "dac_bits": 4, "adc_bits": 8}
CLOSE_USERS = RAYS | {"users": 4, "rays": 6, "user_spacing": 0.05, "snr_db": 45}
CASES = {
    "line of sight": (RAYS | {"users": 4, "line_of_sight_db": 6, "array_rows": 4, "snr_db": 35}, 0.9),
    "band": ({"antennas": 16, "users": 4, "subcarriers": 6, "snr_db": 20}, 0.95),
    "wider band": ({"antennas": 12, "users": 3, "subcarriers": 40, "snr_db": 20}, 0.95),
    "channel error": ({"antennas": 16, "users": 4, "channel_error_db": 10, "snr_db": 20}, 0.95),
    "limits": ({"antennas": 16, "users": 4, "max_antenna_power": 0.05, "snr_db": 10}, 0.85),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.usefixtures("each_path")
@torch.no_grad()
def test_the_layers_alone_come_near_the_search(name):
    scenario, share = CASES[name]
    h, system = draw(16, **scenario)
    floor = 0.6 * qm.QWMMSE(system)(h).sum_rate
    out = qm.UnrolledQGPIEEM.pretrained(system, safeguard=False)(h, min_sum_rate=floor)
    assert out.feasible.all()
    assert (out.energy_efficiency / qm.MaxEE(system, floor)(h).energy_efficiency).mean() > share


@pytest.mark.parametrize("subcarriers", [None, 4])
@torch.no_grad()
def test_each_users_floor_is_met(subcarriers):
    h, system = draw(24, antennas=16, users=4, subcarriers=subcarriers)
    floors = torch.tensor([0.5, 0.0, 1.5, 0.2])
    best = qm.MaxEE(system, min_user_rate=floors)(h)
    alone, guarded = (
        qm.UnrolledQGPIEEM.pretrained(system, safeguard=x, min_user_rate=floors)(h) for x in (False, True)
    )
    assert 0.5 < best.feasible.float().mean() < 1
    assert torch.equal(guarded.feasible, best.feasible)
    assert (alone.rates >= floors * (1 - 1e-5)).all(-1).tolist() == alone.feasible.tolist()
    assert alone.feasible.sum() >= best.feasible.sum() - 1
    assert (alone.energy_efficiency / best.energy_efficiency)[alone.feasible].mean() > 0.93


@torch.no_grad()
def test_weights_move_the_rate_to_the_heavier_users():
    h, system = draw(32, antennas=16, users=4, snr_db=10, static_power=1.0)
    weights, layer = (
        torch.tensor([1.0, 0.3, 0.1, 0.0]),
        qm.UnrolledQGPIEEM.pretrained(system, safeguard=False),
    )
    out, plain, best = layer(h, user_weights=weights), layer(h), qm.MaxEE(system, user_weights=weights)(h)
    value, plain_value, best_value = (
        ((x.rates * weights).sum(-1) / x.power).mean() for x in (out, plain, best)
    )
    assert 1.2 * plain_value < 0.95 * best_value < value
    torch.testing.assert_close(layer(h, user_weights=8 * weights), out)
    torch.testing.assert_close(out.energy_efficiency, qm.EnergyEfficiency(system)(h, out.w))


def test_a_sample_that_still_misses_is_searched_and_has_the_gradient_of_its_optimum():
    h, system = draw(16, **CLOSE_USERS)
    floor = 0.97 * qm.MaxEE(system, 1e3)(h).sum_rate
    # One untrained layer misses such floors from any start.
    layer = qm.UnrolledQGPIEEM(system, 1, min_sum_rate=floor, safeguard=True).requires_grad_(False)
    out = layer(h.requires_grad_())
    assert out.feasible.all()
    gradient = torch.autograd.grad(out.energy_efficiency.sum(), h)[0]
    step = 1e-7 * gradient / gradient.norm(dim=(1, 2), keepdim=True)
    with torch.no_grad():
        change = layer(h + step).energy_efficiency - layer(h - step).energy_efficiency
    ratio = (change / (2e-7 * gradient.norm(dim=(1, 2))))[out.iterations > 8]
    assert len(ratio) > 3
    assert ratio.median().item() == pytest.approx(1, abs=0.02)


@pytest.mark.usefixtures("each_path")
@torch.no_grad()
def test_a_code_and_a_price_come_near_the_search():
    code = qm.Code(gap_db=3.5, min_rate=0.6, max_rate=3.0)
    h, system = draw(16, antennas=16, users=4, subcarriers=3, dac_bits=4, adc_bits=8, code=code)
    outs = [qm.UnrolledQGPIEEM.pretrained(system, safeguard=False)(h, watt_price=x) for x in (5.0, 1e6)]
    ours, best = (x.sum_rate - 5 * x.power for x in (outs[0], qm.MaxRate(system, 5.0)(h)))
    assert ours.sum() > 0.95 * best.sum()
    silent = outs[0].rates == 0
    assert silent.any()
    assert not outs[0].w.movedim(-1, 1)[silent].any()
    assert not outs[1].active.any()


@torch.no_grad()
def test_further_starts_bring_back_what_a_high_price_dropped():
    h, system = qm.Scenario(code="5g-256qam").sample(32, 78)
    solvers = qm.UnrolledQGPIEEM.pretrained(system, starts=8), qm.MaxRate(system)
    ours, best = ((x.sum_rate - 14 * x.power).sum() for x in (solve(h, watt_price=14.0) for solve in solvers))
    assert ours > 0.94 * best


def test_gradients_reach_the_code_and_the_price():
    h, system = draw(2, antennas=4, users=2, snr_db=15, dac_bits=4, adc_bits=8)
    layer = qm.UnrolledQGPIEEM(system, num_layers=2).requires_grad_(False)

    def outputs(h, gap_db, cap, price):
        out = layer(h, system=system.replace(code=qm.Code(gap_db, 0.3, cap)), watt_price=price)
        return out.rates, out.power

    settings = [torch.tensor(x, dtype=torch.float64) for x in (3.0, [1.5, 6.0], 4.0)]
    assert torch.autograd.gradcheck(outputs, [x.requires_grad_() for x in (h, *settings)], fast_mode=True)


@torch.no_grad()
def test_whole_access_points_go_off():
    scenario = qm.Scenario.site("cell-free", antennas=24, users=3, dac_bits=4, adc_bits=10, area_side=300)
    h, system = scenario.sample(12)
    system = system.replace(power_model=system.power_model.replace(hybrid=0.0))
    out, best = (x(system, min_user_rate=1.0)(h) for x in (qm.UnrolledQGPIEEM.pretrained, qm.MaxEE))
    on = out.active.unflatten(-1, (6, 4))
    assert torch.equal(on.all(-1), on.any(-1))
    assert torch.equal(out.feasible, best.feasible)
    assert (out.energy_efficiency / best.energy_efficiency)[best.feasible].mean() > 0.9


@pytest.mark.parametrize("goal", [{"min_user_rate": 0.2}, {"user_weights": 1.0, "min_sum_rate": 1.0}])
def test_gradients_are_finite_on_hard_cases(goal):
    for case, (h, system) in hard_cases().items():
        band = torch.stack([h, 0 * h], 1).cfloat().requires_grad_()
        layer = qm.UnrolledQGPIEEM.pretrained(
            system.replace(wideband=True, max_antenna_power=0.3), **goal
        ).train()
        found = torch.autograd.grad(layer(band).energy_efficiency.sum(), [band, *layer.parameters()])
        assert all(gradient.isfinite().all() for gradient in found), case


def test_version_2_still_means_the_same():
    _, h, system = reference("n32_k8_slice")
    path = FIXTURES / "weights_v2.json"
    layer = qm.UnrolledQGPIEEM.pretrained(system, path, safeguard=False)
    band = torch.stack([h, h.roll(1, -1)], 1)
    site = system.replace(wideband=True, max_antenna_power=0.05)
    outs = [
        layer(h, min_sum_rate=[0.0, 12.0] * 6),
        layer(band, system=site, min_user_rate=0.2, user_weights=[1, 2] * 4),
    ]
    recorded = json.loads(path.read_text())["training"]["energy_efficiency"]
    assert torch.cat([x.energy_efficiency for x in outs]).tolist() == pytest.approx(recorded, rel=1e-6)


def test_version_3_still_means_the_same():
    _, h, system = reference("n32_k8_slice")
    path = FIXTURES / "weights_v3.json"
    layer = qm.UnrolledQGPIEEM.pretrained(system, path, safeguard=False)
    points = {"access_points": torch.arange(32) % 5, "max_access_point_power": 0.1}
    outs = [
        layer(h, min_sum_rate=[0.0, 12.0] * 6),
        layer(h, system=system.replace(code=qm.Code(3.0, 0.5, 3.0)), watt_price=4.0),
        layer(h, system=system.replace(**points, power_model=qm.PowerModel(access_point=0.3))),
    ]
    recorded = json.loads(path.read_text())["training"]["energy_efficiency"]
    assert torch.cat([x.energy_efficiency for x in outs]).tolist() == pytest.approx(recorded, rel=1e-6)


def test_version_1_gets_todays_safeguard_through_a_file_and_a_state_dict(tmp_path):
    h, system = draw(8, **CLOSE_USERS)
    floor = 0.9 * qm.QWMMSE(system)(h).sum_rate
    old = qm.UnrolledQGPIEEM.pretrained(system, FIXTURES / "weights_v1.json")
    expected = old(h, min_sum_rate=floor)
    assert expected.feasible.all()
    assert (expected.iterations > old.num_layers).any()
    old.save(tmp_path / "again.json")
    stored = json.loads((FIXTURES / "weights_v1.json").read_text())["weights"]
    layers = [qm.UnrolledQGPIEEM.pretrained(system, tmp_path / "again.json")]
    marked = old.state_dict() | {"controller.version_1_safeguard": torch.ones(())}
    for state in (marked, {f"controller.{name}": torch.tensor(x) for name, x in stored.items()}):
        layers.append(qm.UnrolledQGPIEEM(system, old.num_layers, safeguard=True).eval())
        layers[-1].load_state_dict(state)
    for layer in layers:
        torch.testing.assert_close(layer(h, min_sum_rate=floor), expected, rtol=0, atol=0)
    assert json.loads((tmp_path / "again.json").read_text())["made_with"]["torch"] == torch.__version__


@torch.no_grad()
def test_further_starts_aim_higher_and_meet_missed_floors():
    h, system = draw(24, antennas=128, users=4, dtype=torch.complex64)
    floor = 0.97 * qm.QWMMSE(system)(h).sum_rate
    layer = qm.UnrolledQGPIEEM.pretrained(system, FIXTURES / "weights_v2.json", safeguard=False)
    one, eight = (layer(h, min_sum_rate=floor, starts=count).feasible for count in (1, 8))
    assert (~eight).sum() < (~one).sum() / 3


def test_only_training_passes_a_gradient_to_the_gates_threshold():
    h, system = draw(8, antennas=8, users=3)
    reached = []
    for training in (False, True):
        layer = qm.UnrolledQGPIEEM.pretrained(system, min_sum_rate=4.0, safeguard=False).train(training)
        layer(h).energy_efficiency.sum().backward()
        reached.append(
            layer.controller.output_bias.grad[:, StepParameters._fields.index("threshold")].any().item()
        )
    assert reached == [False, True]
