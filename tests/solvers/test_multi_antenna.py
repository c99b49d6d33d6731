import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_qmimo as qm
from tests.support import FIXTURES, draw
from torch_qmimo.algorithms.streams import split_floors
from torch_qmimo.model.link import Coding

TORCH = {"backend": "torch"}
FAST = {"effort": "fast", **TORCH}
SMALL = {"antennas": 6, "users": 2, "user_antennas": 3, "snr_db": 15}
ONE_RAY = {"fading": "rays", "rays": 1, "dac_bits": 5, "adc_bits": 5}


def layer(system, **options):
    return qm.UnrolledQGPIEEM.pretrained(system, safeguard=False, **TORCH, **options).requires_grad_(False)


@pytest.mark.parametrize("streams", [1, 2])
def test_rates_and_efficiency_match_an_independent_implementation(streams):
    data = {k: torch.from_numpy(x) for k, x in np.load(FIXTURES / "four_antenna_users_slice.npz").items()}
    solver = qm.MultiAntennaUsers(qm.MaxEE(qm.System(4, 8), **TORCH), streams, rounds=3)
    given = solver.score(data["h"], data[f"w_{streams}"])
    assert_close(given.rates.double(), data[f"rates_{streams}"], atol=1e-4, rtol=0)
    assert_close(given.energy_efficiency.double(), data[f"best_ee_{streams}"], atol=0, rtol=1e-4)
    out = solver(data["h"], min_sum_rate=data["floor"])
    assert (out.sum_rate >= data["floor"] * (1 - 1e-5)).all()
    assert (out.energy_efficiency >= 0.98 * data[f"best_ee_{streams}"]).all()


@pytest.mark.parametrize("subcarriers", [None, 3])
@pytest.mark.parametrize("error_db", [None, 10])
def test_simulated_receivers_get_the_reported_rates(subcarriers, error_db):
    settings = {"dac_bits": [2, 3, 4, 2, 3, 4], "adc_bits": [2, 4], "max_power_dbm": 33}
    h, system = draw(1, **SMALL, **settings, subcarriers=subcarriers, channel_error_db=error_db)
    h = h * torch.tensor([1.0, 0.3, 2.0])[:, None]
    solver = qm.MultiAntennaUsers(qm.QRZF(system), 2)
    out = solver(h)
    rows = solver.combiners(h, out.w)

    # Every antenna is a user of the AQNM layers, and each of 1,500 blocks meets a true channel of its own.
    generator, band = torch.Generator().manual_seed(0), h.shape[1:-3]
    by_antenna = system.replace(adc_bits=system.adc_bits.repeat_interleave(3))
    if error_db:
        by_antenna = by_antenna.replace(channel_error=system.channel_error.repeat_interleave(3, -1))
    symbols = torch.randn(1500, *band, 6, 16, dtype=h.dtype, generator=generator)
    blocks, w = h.flatten(-3, -2).expand(1500, *band, 6, 6), torch.nn.functional.pad(out.w, (0, 2))
    y = qm.QuantizedChannel(by_antenna)(blocks, w, symbols, generator=generator)
    errors = rows @ y.unflatten(-2, (2, 3)) - symbols[..., :4, :].unflatten(-2, (2, 2))
    rates = -errors.abs().square().mean((0, -1)).log2().sum(-1)
    assert_close(rates.reshape(-1, 2).mean(0), out.rates[0], atol=0.04, rtol=0)


def test_with_one_antenna_it_is_the_inner_solver():
    h, system = draw(2, antennas=6, users=3, subcarriers=2, channel_error_db=15, snr_db=10)
    inner = qm.MaxEE(system.replace(code=qm.Code(2.0, 0.3, [1.0, 2.0, 3.0])), **FAST)
    expected, solver = inner(h, min_user_rate=0.5), qm.MultiAntennaUsers(inner)
    assert_close(solver(h[..., None, :], min_user_rate=0.5), expected, atol=0, rtol=0)
    assert_close(solver.score(h[..., None, :], expected.w)[:5], expected[:5])


class Matched(qm.Solver):
    def precode(self, h, system):
        return h.mH / h.norm(dim=(-2, -1), keepdim=True)


@pytest.mark.parametrize("kind", [Matched, qm.ZF, qm.QGPIEEM, qm.QWMMSE, layer])
def test_any_solver_reports_the_score_of_its_precoder_whatever_its_batch(kind):
    h, system = draw(2, **SMALL, adc_bits=4, dac_bits=4, dtype=torch.complex64)
    system = system.replace(max_power=torch.tensor([[1.0], [0.2]]))
    inner = kind(system, **TORCH) if kind is qm.QGPIEEM else kind(system)
    solver = qm.MultiAntennaUsers(inner, 2, rounds=2)
    out = solver(h)
    assert (out.w.shape, out.w.dtype, out.rates.shape) == ((2, 2, 6, 4), h.dtype, (2, 2, 2))
    assert out.feasible.all()
    assert_close(solver.score(h, out.w)[:5], out[:5])
    alone = solver(h[0], system=system.replace(max_power=0.2))
    assert_close(alone.energy_efficiency, out.energy_efficiency[1, 0], rtol=5e-3, atol=0)


@pytest.mark.parametrize("code", [None, qm.Code(2.0, 0.6, 6.0)])
def test_a_useless_second_stream_costs_a_user_nothing(code):
    h, system = draw(3, 1, **SMALL, **ONE_RAY)
    inner = qm.MinPower(system.replace(code=code), min_user_rate=[1.0, 2.5], **FAST)
    one, two = (qm.MultiAntennaUsers(inner, streams)(h) for streams in (1, 2))
    assert two.feasible.all()
    assert_close(two.rates, torch.tensor([[1.0, 2.5]] * 3).double(), rtol=5e-3, atol=0)
    assert_close(two.power, one.power, rtol=0.01, atol=0)


def test_a_floor_above_the_cap_of_one_stream_is_carried_by_two():
    h, system = draw(2, **SMALL, fading="rayleigh", dac_bits=6, adc_bits=6)
    solver = qm.MultiAntennaUsers(
        qm.MinPower(system.replace(code=qm.Code(max_rate=2.0)), **FAST), 2, rounds=2
    )
    assert (solver(h, min_user_rate=3.5).rates >= 3.5 * (1 - 1e-5)).all()


@pytest.mark.parametrize(
    ("scenario", "streams"), [({"antennas": 8, "adc_bits": 2}, 2), ({"antennas": 3, "adc_bits": 6}, 1)]
)
def test_floors_that_rzf_can_meet_are_met_behind_coarse_adcs_and_on_a_crowded_array(scenario, streams):
    h, system = draw(3, **SMALL | scenario | {"users": 3, "dac_bits": 5})
    floors = 0.9 * qm.MultiAntennaUsers(qm.QRZF(system), streams)(h).rates
    solver = qm.MultiAntennaUsers(qm.MinPower(system, **FAST), 2, rounds=4)
    assert solver.score(h, solver(h, min_user_rate=floors).w, min_user_rate=floors).feasible.all()


def test_weights_belong_to_users_and_a_missed_floor_is_flagged():
    h, system = draw(2, **SMALL)
    solver = qm.MultiAntennaUsers(qm.MaxEE(system, user_weights=[0.0, 1.0], **FAST), 2, rounds=2)
    assert (solver(h).rates > 0.1).tolist() == [[False, True]] * 2
    out = solver(h, user_weights=torch.eye(2), min_sum_rate=[0.0, 500.0])
    assert (out.rates[0] > 0.1).tolist() == [True, False]
    assert out.feasible.tolist() == [True, False]


def test_a_price_on_watts_ranks_the_turns_and_switches_off_what_does_not_pay():
    h, system = draw(2, **SMALL, code="5g-64qam")
    inner = qm.MaxRate(system, watt_price=[2.0, 1e4], **FAST)
    first, best = (qm.MultiAntennaUsers(inner, 2, rounds=rounds)(h) for rounds in (1, 3))
    assert (best.sum_rate - 2 * best.power)[0] > (first.sum_rate - 2 * first.power)[0] > 0
    assert (best.antennas_on > 0).tolist() == [True, False]


@pytest.mark.parametrize(
    ("floor", "limits", "expected"),
    [(5, None, [1.5, 3.5, 0]), (1, None, [0, 1, 0]), (3, (1, 9), [0, 3, 0]), (7, (0, 3), [3, 3, 1])],
)
def test_floors_are_water_filled_within_what_the_code_offers(floor, limits, expected):
    code = limits and Coding(*(torch.tensor([[float(x)]]) for x in (1, *limits, 1)))
    shares = split_floors(torch.tensor([[float(floor)]]), torch.tensor([[[2.0, 4.0, -9.0]]]), code)
    assert shares[0, 0].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("inner", [qm.QRZF, lambda system: layer(system, min_user_rate=1.0)])
def test_the_gradient_in_h_is_exact(inner):
    h, system = draw(1, **SMALL, adc_bits=4, dac_bits=4)
    solver = qm.MultiAntennaUsers(inner(system), 2, rounds=2)
    generator = torch.Generator().manual_seed(0)
    direction = torch.randn(h.shape, dtype=h.dtype, generator=generator)

    def along(step):
        out = solver(h + step * direction)
        return out.energy_efficiency + out.w.real.sum()

    assert torch.autograd.gradcheck(along, torch.zeros(1, dtype=torch.float64, requires_grad=True))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_gradients_are_finite_at_equal_and_zero_singular_values(dtype):
    h, system = draw(5, **SMALL, dac_bits=4, adc_bits=4, dtype=dtype)
    h[0] = torch.eye(6).view(2, 3, 6)
    h[1] = h[1, :, :1]
    h[2, 0], h[3] = 0, 0
    h[4, :, 1:] = 0
    out = qm.MultiAntennaUsers(layer(system), 2, rounds=2)(h.requires_grad_(), min_user_rate=0.5)
    (out.energy_efficiency.sum() + out.w.real.sum()).backward()
    assert out.feasible.tolist() == [True, True, False, False, True]
    assert h.grad.abs().max() < 1e4
    assert h.grad[:2].flatten(1).any(1).all()


def test_what_cannot_be_scored_is_refused_by_name():
    h, system = draw(2, **SMALL, channel_error_db=20)
    solver, w = qm.MultiAntennaUsers(qm.QRZF(system), 2), torch.zeros(6, 4)
    real = system.replace(quantizer="uniform")
    for call, message in [
        (lambda: solver(h, system=real), "quantizer"),
        (lambda: solver.score(h, w, system=real), "quantizer"),
        (lambda: qm.MultiAntennaUsers(qm.MaxEE(system, 1.0, outage=0.1))(h), "outage"),
        (lambda: solver(h[:, :, :1]), "streams=2 is more than a user's 1 antennas"),
        (lambda: solver(h[0, 0]), "each user's antennas"),
        (lambda: solver.score(h, w[:, :3]), "3 columns"),
        (lambda: solver(h / 0), "NaN"),
        (lambda: qm.MultiAntennaUsers(qm.QRZF(system), 0), "streams"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="min_sum_rate"):
        solver(h, min_sum_rate=1.0)


def test_export_is_refused_in_words():
    h, system = draw(1, antennas=4, users=2, user_antennas=2)
    with pytest.raises(ValueError, match="cannot be exported"):
        torch.export.export(qm.MultiAntennaUsers(qm.QRZF(system)), (h,))
