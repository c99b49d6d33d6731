"""Several starts, the safeguard that hands them out, and what a call of the layer costs."""

import pytest
import torch

import torch_qmimo as qm
from scripts.evidence.launches import count_launches
from tests.support import draw, hard_cases

CLOSE_USERS = {"fading": "rays", "rays": 6, "user_spacing": 0.05, "snr_db": 45, "users": 4}
CLOSE_USERS |= {"dac_bits": 4, "adc_bits": 8, "antennas": 16}
WEIGHTS = torch.tensor([1.0, 0.5, 0.3, 0.2])
GOALS = {
    "sum floor": ({}, {"min_sum_rate": 6.0}),
    "band": ({"subcarriers": 3}, {"min_sum_rate": 6.0}),
    "users' floors": ({}, {"min_user_rate": torch.tensor([1.0, 0.0, 0.5, 0.0])}),
    "weights": ({"static_power": 1.0}, {"user_weights": WEIGHTS}),
    "code and price": ({"code": qm.Code(3.5, 0.6, 5.0)}, {"watt_price": 10.0}),
}


def bare(system, **options):
    return qm.UnrolledQGPIEEM.pretrained(system, safeguard=False, **options).requires_grad_(False)


def merit(out, goal):
    value = (out.rates * goal.get("user_weights", 1)).sum(-1)
    merit = value - goal["watt_price"] * out.power if "watt_price" in goal else value / out.power
    return merit.where(out.feasible, -torch.inf)


@pytest.mark.parametrize("name", GOALS)
def test_more_starts_are_never_worse_and_often_better(name):
    scenario, goal = GOALS[name]
    h, system = draw(12, **CLOSE_USERS | scenario)
    outs = [bare(system, **goal)(h, starts=count) for count in (1, 4, 9)]
    one, four, nine = (merit(out, goal) for out in outs)
    assert (one <= four).all()
    assert (four <= nine).all()
    assert (nine > one).sum() >= 3
    torch.testing.assert_close(outs[-1].rates, qm.SpectralEfficiency(system)(h, outs[-1].w))
    assert (outs[-1].iterations == 4 * outs[0].iterations).all()


def test_starts_do_not_depend_on_the_order_of_antennas_or_users_or_on_the_batch():
    h, system = draw(12, **CLOSE_USERS)
    layer, generator = bare(system, starts=8, min_sum_rate=6.0), torch.Generator().manual_seed(0)
    antennas, users = (torch.randperm(count, generator=generator) for count in (16, 4))
    expected = layer(h)
    torch.testing.assert_close(layer(h[:, users][..., antennas]).rates, expected.rates[:, users])
    torch.testing.assert_close(layer(h[5]).rates, expected.rates[5])


def test_both_paths_take_the_same_starts():
    h, system = draw(12, **CLOSE_USERS)
    found = [bare(system, starts=8, min_sum_rate=6.0, backend=x)(h) for x in ("torch", "fused")]
    assert torch.equal(found[0].active, found[1].active)
    torch.testing.assert_close(found[0].rates, found[1].rates, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("options", [{"starts": 5, "safeguard": False}, {"safeguard": True}])
def test_the_gradient_is_exact_for_the_start_that_wins(options):
    h, system = draw(12, **CLOSE_USERS)
    layer = qm.UnrolledQGPIEEM.pretrained(system, min_sum_rate=6.0, **options).requires_grad_(False)
    out = layer(h.requires_grad_())
    gradient = torch.autograd.grad(out.energy_efficiency.sum(), h)[0]
    size, h = gradient.norm(dim=(1, 2)), h.detach()
    step = 1e-8 * gradient / size[:, None, None]
    change = layer(h + step).energy_efficiency - layer(h - step).energy_efficiency
    torch.testing.assert_close(change / 2e-8, size, rtol=1e-3, atol=0)
    torch.testing.assert_close(out.rates, layer(h).rates, rtol=1e-5, atol=1e-5)
    assert (out.energy_efficiency > 1.001 * bare(system, min_sum_rate=6.0)(h).energy_efficiency).sum() >= 3


def test_starts_stay_finite_on_hard_cases():
    for case, (h, system) in hard_cases().items():
        out = bare(system, starts=3, min_sum_rate=0.01)(h.requires_grad_())
        assert torch.autograd.grad(out.energy_efficiency.sum(), h)[0].isfinite().all(), case


@pytest.mark.parametrize("starts", [0, 2.5])
def test_starts_must_be_a_count(starts):
    h, system = draw(1)
    with pytest.raises(ValueError, match="starts"):
        bare(system)(h, starts=starts)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@torch.no_grad()
def test_the_safeguard_gives_doubted_samples_four_starts_and_no_search(backend):
    close, system = draw(12, **CLOSE_USERS)
    h = torch.cat([close, draw(12, antennas=16, users=4, snr_db=45)[0] / 100])
    floor = 0.6 * qm.QWMMSE(system)(h).sum_rate
    one, four = (bare(system, starts=x, backend=backend)(h, min_sum_rate=floor) for x in (1, 4))
    guarded = qm.UnrolledQGPIEEM.pretrained(system, backend=backend)(h, min_sum_rate=floor)
    doubted = ~one.converged
    assert 0 < doubted.sum() < len(h)
    assert guarded.feasible.all()
    assert guarded.converged.all()
    assert torch.equal(guarded.iterations, torch.where(doubted, four.iterations, one.iterations))
    assert (guarded.energy_efficiency / four.energy_efficiency)[doubted].min() > 0.999


def test_clipping_cuts_an_outlying_gradient_and_leaves_the_others():
    h, system = draw(16, antennas=8, users=3)
    emphasis = torch.ones(16).index_fill(0, torch.tensor(3), 1e5)

    def gradient(clip):
        channels = h.clone().requires_grad_()
        out = bare(system, min_sum_rate=4.0, clip_gradients=clip)(channels)
        (emphasis * out.energy_efficiency.log()).sum().backward()
        return channels.grad

    plain, clipped = gradient(False), gradient(True)
    size, cut = ((x.norm(dim=(1, 2)) * h.norm(dim=(1, 2))) for x in (plain, clipped))
    assert size[3] > 1000 * size.median()
    assert cut[3] < 30 * size.median()
    assert torch.isclose(cut, size).sum() >= 13


class TestCost:
    @staticmethod
    def launches(h, system, training=False, **options):
        layer = bare(system, backend="torch", **options).train(training).requires_grad_(training)
        return count_launches(lambda: layer(h.requires_grad_()).energy_efficiency.sum().backward())

    @pytest.mark.parametrize("training", [False, True])
    def test_one_start_is_fit_for_a_gpu(self, training):
        h, system = draw(4, dtype=torch.complex64)
        found = self.launches(h, system, training, min_sum_rate=torch.full((4,), 15.0))
        assert found.operations <= 12_000
        assert found.waits <= 4
        assert found.uploads == 0

    def test_no_layer_waits(self):
        h, system = draw(2, dtype=torch.complex64, **CLOSE_USERS)
        layers = [qm.UnrolledQGPIEEM(system, depth, backend="torch") for depth in (1, 3)]
        shallow, deep = (count_launches(lambda layer=layer: layer(h)) for layer in layers)
        assert shallow.waits == deep.waits > 0
        assert shallow.operations < deep.operations

    @pytest.mark.parametrize("name", ["sum floor", "users' floors", "code and price"])
    def test_the_work_does_not_depend_on_the_data(self, name):
        scenario, goal = GOALS[name]
        h, system = draw(3, dtype=torch.complex64, **CLOSE_USERS | scenario)
        layer = qm.UnrolledQGPIEEM(system, 2, starts=2, backend="torch", **goal).requires_grad_(False)
        faint = 1e-3 * h
        assert count_launches(lambda: layer(h)) == count_launches(lambda: layer(faint))


def test_one_start_keeps_enough_of_a_large_array_for_a_tight_floor():
    h, system = draw(16, antennas=256)
    out = bare(system)(h, min_sum_rate=0.98 * qm.QWMMSE(system)(h).sum_rate)
    assert out.feasible.sum() >= 15
    assert (out.antennas_on < 256).all()
