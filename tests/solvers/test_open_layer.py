"""Controllers, subclasses and the history: the layer as a researcher changes it."""

import json

import pytest
import torch

import torch_qmimo as qm
from scripts.examples.momentum import Momentum
from tests.support import FIXTURES, draw, reference
from torch_qmimo.solvers.unrolled.checkpoint import default_checkpoint

SMALL = {"antennas": 8, "users": 3, "dac_bits": 4, "adc_bits": 8, "snr_db": 15}
POINTS = {"access_points": 4, "max_access_point_power": 0.1, "power_model": {"access_point": 0.2}}
CASES = {
    "sum floor": ({}, {"min_sum_rate": 3.0}),
    "wide band, error": ({"subcarriers": 20, "channel_error_db": 20}, {"min_user_rate": 0.2}),
    "code, price, weights": ({"code": "5g-256qam"}, {"watt_price": 3.0, "user_weights": [1.0, 0.5, 2.0]}),
    "points, quantizers": (POINTS | {"quantizer": "uniform"}, {"min_sum_rate": 2.0}),
}


class SmallNetwork(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = torch.nn.Linear(2, 2, dtype=torch.float64)
        torch.nn.init.constant_(self.linear.weight, 0.1)
        torch.nn.init.constant_(self.linear.bias, -1.0)

    def forward(self, state):
        inputs = torch.stack([state.features["tightness"], state.tau], -1)
        rho, step_size = self.linear(inputs).exp().unbind(-1)
        return {"rho": rho / 10, "step_size": 10 * step_size, "tau_step": 0.9}


class Returning(torch.nn.Module):
    def __init__(self, chosen):
        super().__init__()
        self.chosen = chosen

    def forward(self, state):
        return self.chosen


def built(controller, system, **options):
    return qm.UnrolledQGPIEEM(
        system, 4, controller=SmallNetwork() if controller == "own" else controller, **options
    )


def with_momentum(system, **options):
    layer = Momentum.pretrained(system, **{"safeguard": False} | options)
    torch.nn.init.constant_(layer.momentum, 0.4)
    return layer


@pytest.mark.parametrize("controller", ["networks", "scalars", "own"])
@pytest.mark.parametrize("name", CASES)
def test_the_history_has_the_true_figures_of_each_layer_and_their_gradients(controller, name):
    scenario, goal = CASES[name]
    h, system = draw(2, **SMALL | scenario)
    layer = built(controller, system, **goal)
    out, history = layer.solve_with_history(h)
    torch.testing.assert_close(out, layer(h))
    torch.testing.assert_close(history.w[:, -1], out.w)
    assert {x.shape[:2] for x in history} == {(2, 4)}
    for index, w in enumerate(history.w.unbind(1)):
        torch.testing.assert_close(history.sum_rate[:, index], qm.SpectralEfficiency(system)(h, w).sum(-1))
        torch.testing.assert_close(history.energy_efficiency[:, index], qm.EnergyEfficiency(system)(h, w))
        assert torch.equal(history.antennas_on[:, index], (w != 0).movedim(-2, 1).flatten(2).any(-1).sum(-1))
    found = torch.autograd.grad(history.energy_efficiency.sum(), list(layer.parameters()), allow_unused=True)
    assert all(x.isfinite().all() for x in found)
    assert all(x.any() for x in found) or controller == "networks"


@torch.no_grad()
def test_the_history_is_that_of_the_start_that_wins_and_keeps_the_batch_axes():
    h, system = draw(6, antennas=16, users=4, dac_bits=4, adc_bits=8, fading="rays", rays=3, snr_db=40)
    layer = qm.UnrolledQGPIEEM.pretrained(system, safeguard=False, min_sum_rate=12.0)
    out, history = layer.solve_with_history(h.view(2, 3, 4, 16), starts=8)
    assert history.w.shape == (2, 3, 8, 16, 4)
    torch.testing.assert_close(history.energy_efficiency[..., -1], out.energy_efficiency)
    assert (out.energy_efficiency.flatten() > 1.001 * layer(h).energy_efficiency).any()
    figure = qm.plot_history({"$one": history, "two": layer.solve_with_history(h[0])[1]}, width="column")
    drawn = figure.axes[4].lines[0].get_ydata()
    assert drawn == pytest.approx(history.energy_efficiency.mean((0, 1)).numpy())


def test_the_scalars_are_the_numbers_that_the_layers_use():
    h, system = draw(3, **SMALL)
    layer = qm.UnrolledQGPIEEM(system, 4, controller="scalars")
    layer.controller.rho = [0.1, 0.02, 0.003, 0.5]
    history = layer.solve_with_history(h)[1]
    assert [tuple(x.shape) for x in layer.parameters()] == [(4,)] * 4
    for name in ("rho", "step_size", "tau_step"):
        torch.testing.assert_close(getattr(history, name)[1].float(), getattr(layer.controller, name))
    assert all(x in str(layer) for x in ("threshold", "0.003"))
    with pytest.raises(ValueError, match="rho must be positive"):
        layer.controller.rho = 0.0


@torch.no_grad()
def test_the_shipped_scalars_come_near_the_best_known():
    data, h, system = reference("n32_k8_slice")
    out = qm.UnrolledQGPIEEM.pretrained(system, controller="scalars", safeguard=False)(
        h, min_sum_rate=data["eem_se"]
    )
    assert out.feasible.all()
    assert (out.energy_efficiency.numpy() / data["best_ee_at_eem_se"]).mean() > 0.88


@pytest.mark.parametrize("controller", ["networks", "scalars"])
@torch.no_grad()
def test_a_hook_fires_once_in_each_layer_and_may_change_the_parameters(controller):
    h, system = draw(3, **SMALL)
    layer, seen = built(controller, system), []
    stock = layer(h)
    with layer.controller.register_forward_hook(lambda _, given, chosen: seen.append(given[0].index)):
        torch.testing.assert_close(layer(h).rates, stock.rates, rtol=1e-5, atol=1e-7)
    assert seen == [0, 1, 2, 3]
    with layer.controller.register_forward_hook(lambda _, given, chosen: chosen | {"threshold": 1e-30}):
        assert layer(h).antennas_on.tolist() == [8, 8, 8] != stock.antennas_on.tolist()
    with torch.nn.modules.module.register_module_forward_pre_hook(lambda x, _: seen.append(x)):
        layer(h)
    assert seen.count(layer.controller) == 4


@torch.no_grad()
def test_a_controller_that_chooses_nothing_is_the_untrained_networks():
    h, system = draw(3, **SMALL)
    torch.testing.assert_close(
        *(built(x, system, min_user_rate=0.5)(h).w for x in (Returning({}), "networks"))
    )


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ({"stepsize": 1.0}, "'stepsize' is not a step parameter"),
        ({"rho": torch.ones(3, 1)}, r"rho must be one number, or 3.*\(3, 1\)"),
        ({"step_size": torch.tensor(-1.0)}, "step_size must be positive"),
        (torch.ones(3), "must return a dict"),
    ],
)
def test_a_wrong_answer_of_a_controller_is_named(chosen, message):
    h, system = draw(3, **SMALL)
    with pytest.raises((TypeError, ValueError), match=message):
        built(Returning(chosen), system)(h)


@pytest.mark.parametrize("options", [{}, {"starts": 3}, {"activation_checkpointing": True}])
@pytest.mark.parametrize("subcarriers", [None, 20])
def test_an_overridden_step_runs_in_evaluation_as_in_training(options, subcarriers):
    h, system = draw(4, **SMALL, subcarriers=subcarriers)
    layer = with_momentum(system, min_sum_rate=3.0, **options)
    traced = layer(h)
    gradient = torch.autograd.grad(traced.energy_efficiency.sum(), layer.momentum)[0][6]
    with torch.no_grad():
        torch.testing.assert_close(layer(h).rates, traced.rates)
        stock = qm.UnrolledQGPIEEM.pretrained(system, safeguard=False, min_sum_rate=3.0, **options)(h)
        assert not torch.allclose(stock.w, traced.w, atol=1e-3)
        assert (traced.w.movedim(-2, 1)[~traced.active] == 0).all()
        layer.momentum[6] += 1e-3
        change = (layer(h).energy_efficiency - traced.energy_efficiency).sum() / 1e-3
    assert gradient.item() == pytest.approx(change.item(), rel=0.05, abs=1e-5)


@torch.no_grad()
def test_the_gate_and_the_power_step_can_be_replaced():
    class FirstHalf(qm.UnrolledQGPIEEM):
        def select_antennas(self, state, parameters):
            return state.replace(active=state.active & (torch.arange(8) < 4))

        def power_step(self, state, parameters):
            return state.replace(tau=0.25)

    h, system = draw(3, **SMALL)
    out, history = FirstHalf(system, 4).solve_with_history(h)
    assert (out.active == (torch.arange(8) < 4)).all()
    assert (history.tau[:, :-1] == 0.25).all()
    with pytest.raises(ValueError, match="own select_antennas"):
        FirstHalf(system, 4, backend="fused")(h)


class TestFiles:
    SYSTEM = qm.System(4, 8)

    def test_a_subclass_and_an_own_controller_come_back_whole(self, tmp_path):
        layer = Momentum(self.SYSTEM, 3, controller=SmallNetwork())
        for weight in layer.parameters():
            torch.nn.init.normal_(weight, generator=torch.Generator().manual_seed(0))
        layer.save(path := tmp_path / "w.json")
        loaded = Momentum.pretrained(self.SYSTEM, path, controller=SmallNetwork())
        torch.testing.assert_close(loaded.state_dict(), layer.state_dict(), rtol=0, atol=0)
        with pytest.raises(ValueError, match="for the controller SmallNetwork; pass one"):
            Momentum.pretrained(self.SYSTEM, path)
        with pytest.raises(ValueError, match=r"'momentum', which UnrolledQGPIEEM lacks.*saved by Momentum"):
            qm.UnrolledQGPIEEM.pretrained(self.SYSTEM, path, controller=SmallNetwork())

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"num_layers": 4}, "have 8 layers, so num_layers cannot be 4"),
            ({"checkpoint": default_checkpoint(), "controller": "scalars"}, "networks, and not for scalars"),
            ({"controller": "scalar"}, "no weights are shipped for the controller scalar"),
        ],
    )
    def test_options_that_do_not_fit_the_file_are_named(self, options, message):
        with pytest.raises(ValueError, match=message):
            qm.UnrolledQGPIEEM.pretrained(self.SYSTEM, **options)

    def test_weights_are_placed_by_name_and_those_that_are_missing_are_neutral(self, tmp_path):
        layer = qm.UnrolledQGPIEEM.pretrained(self.SYSTEM)
        layer.save(path := tmp_path / "w.json")
        document = json.loads(path.read_text())
        # As code would have saved it that had these parameters in reverse, and no ρ.
        document["names"]["step_parameters"] = document["names"]["step_parameters"][:0:-1]
        for name in ("shared_weight", "layer_weight", "output_bias"):
            document["weights"][name] = torch.tensor(document["weights"][name])[..., 1:].flip(-1).tolist()
            getattr(layer.controller, name).detach()[..., 0] = 0
        path.write_text(json.dumps(document))
        loaded = qm.UnrolledQGPIEEM.pretrained(self.SYSTEM, path)
        torch.testing.assert_close(loaded.state_dict(), layer.state_dict(), rtol=0, atol=0)

    @pytest.mark.parametrize("name", ["weights_v4.json", "weights_v4_scalars.json"])
    def test_version_4_still_means_the_same(self, name):
        _, h, system = reference("n32_k8_slice")
        out = Momentum.pretrained(system, FIXTURES / name, safeguard=False)(h, min_sum_rate=[0.0, 12.0] * 6)
        recorded = json.loads((FIXTURES / name).read_text())["training"]["energy_efficiency"]
        assert out.energy_efficiency.tolist() == pytest.approx(recorded, rel=1e-6)


class TestCompiled:
    @staticmethod
    def compiled(layer, **options):
        torch.compiler.reset()
        return torch.compile(layer, backend="aot_eager", **options)

    @pytest.mark.parametrize("controller", ["networks", "scalars"])
    @torch.no_grad()
    def test_points_with_a_limit_and_no_watts_keep_their_results(self, controller):
        h, system = draw(8, **SMALL, access_points=4, max_access_point_power=0.1)
        layer = qm.UnrolledQGPIEEM.pretrained(system, controller=controller, starts=8, min_sum_rate=3.0)
        torch.testing.assert_close(self.compiled(layer, fullgraph=True)(h), layer(h), rtol=0, atol=0)

    @torch.no_grad()
    def test_the_backend_and_a_users_changes_are_honoured(self, monkeypatch):
        h, system = draw(3, **SMALL)
        torch.testing.assert_close(self.compiled(layer := with_momentum(system))(h), layer(h))
        layer = qm.UnrolledQGPIEEM.pretrained(system, safeguard=False)
        layer.controller.register_forward_hook(lambda _, given, chosen: chosen | {"threshold": 1e-30})
        assert (self.compiled(layer)(h).antennas_on == 8).all()
        monkeypatch.setattr("torch_qmimo.solvers.backend.HAVE_NUMBA", False)
        with pytest.raises(ValueError, match="backend='fused' cannot run"):
            self.compiled(qm.UnrolledQGPIEEM(system, 2, backend="fused"))(h)
