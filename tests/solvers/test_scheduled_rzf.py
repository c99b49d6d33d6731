import itertools

import pytest
import torch

import torch_qmimo as qm
from tests.support import draw
from torch_qmimo.algorithms.calls import score

BAND = {"subcarriers": 2, "channel_error_db": 15}
CODE = {"code": {"gap_db": 2, "min_rate": 0.8, "max_rate": 2.5}}
POINTS = {"access_points": [0, 0, 1], "power_model": {"access_point": 0.1, "amplifier_exponent": 0.6}}
CASES = [
    ({}, {"min_sum_rate": 5.0, "user_weights": [1, 0.3]}),
    (BAND | CODE, {"watt_price": 2.0, "min_user_rate": [0, 0.5]}),
    (CODE | {"quantizer": "uniform"}, {"min_sum_rate": 3.0, "min_user_rate": [1.0, 0]}),
    (POINTS | {"max_access_point_power": 0.1}, {"watt_price": 1.0, "user_weights": [2, 1]}),
    (BAND | {"max_antenna_power": 0.1}, {"watt_price": 0.0, "min_user_rate": 0.5}),
]


def objective(out, user_weights=1.0, watt_price=None, **_):
    value = (out.rates * torch.tensor(user_weights)).sum(-1)
    return (value / out.power if watt_price is None else value - watt_price * out.power).where(
        out.feasible, -torch.inf
    )


def every_rzf(h, system):
    """Textbook RZF for two users, on every set of antennas, with a grid of powers."""
    channel = (h if system.wideband else h[:, None]) * (system.max_power / system.noise_power) ** 0.5
    levels = torch.cat([torch.zeros(1), torch.logspace(-2.5, 0, 13)]).double()
    powers = torch.cartesian_prod(levels, levels)[:, None, None]
    for on, alpha in itertools.product(list(itertools.product([0, 1], repeat=3))[1:], (1, 30)):
        a = channel * torch.tensor(on) * (powers > 0)[..., None]
        beams = a.mH @ torch.linalg.inv(a @ a.mH + alpha * torch.eye(2))
        yield torch.nn.functional.normalize(beams, dim=-2) * powers.sqrt()[..., None, :]


@pytest.mark.parametrize(("scenario", "goal"), CASES)
def test_it_is_no_worse_than_brute_force(scenario, goal):
    h, system = draw(2, antennas=3, users=2, dac_bits=4, adc_bits=6, snr_db=22, shadowing_db=0, **scenario)
    w = torch.cat([*every_rzf(h, system)])
    floors = {name: x for name, x in goal.items() if name.startswith("min")}
    best = objective(score(system, h, w if system.wideband else w[:, :, 0], **floors), **goal).amax(0)
    assert best.isfinite().any()
    assert (objective(qm.ScheduledRZF(system)(h, **goal), **goal) >= best - 0.01 * best.abs()).all()


def test_its_beams_are_those_of_rzf():
    h, system = draw(3, antennas=8, users=3, dac_bits=torch.inf, snr_db=20)
    out = qm.ScheduledRZF(system, min_user_rate=1.0)(h)
    for channel, w, on in zip(h, out.w, out.active, strict=True):
        a = channel[:, on] / channel.norm()
        # (aᴴa + α)·w is aᴴ with scaled columns. So w = aᴴx, where off the diagonal (a·aᴴ)·x = −α·x.
        x = torch.linalg.lstsq(a.mH, w[on]).solution
        torch.testing.assert_close(a.mH @ x, w[on])
        alphas = (-(a @ a.mH @ x) / x)[~torch.eye(3, dtype=torch.bool)]
        torch.testing.assert_close(alphas, alphas[0].abs().to(alphas).expand(6))


def test_floors_hold_on_a_band_wider_than_the_search_sees():
    h, system = draw(2, antennas=4, users=2, subcarriers=40, snr_db=20, quantizer="uniform", dac_bits=3)
    out = qm.ScheduledRZF(system, watt_price=1e3, min_user_rate=[0.5, 1.0])(h)
    assert out.feasible.all()
    torch.testing.assert_close(out.rates, torch.tensor([[0.5, 1.0]] * 2).double(), rtol=0.01, atol=0)


def test_a_high_price_is_silence_and_a_floor_out_of_reach_is_flagged():
    h, system = draw(1, antennas=4, users=2, snr_db=10)
    out = qm.ScheduledRZF(system, watt_price=1e3, min_sum_rate=[0.0, 100.0])(h)
    assert (out.antennas_on.tolist(), out.feasible.tolist()) == ([0, 4], [True, False])
    assert out.sum_rate[1] >= qm.QRZF(system)(h).sum_rate


def test_it_serves_users_with_several_antennas():
    h, system = draw(1, antennas=4, users=2, user_antennas=2, snr_db=15)
    assert qm.MultiAntennaUsers(qm.ScheduledRZF(system, min_user_rate=1.0), rounds=2)(h).feasible.all()
