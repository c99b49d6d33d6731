import pytest
import torch
from torch.testing import assert_close

import torch_qmimo as qm


class Own(qm.PowerModel):
    def antenna_power(self, dac_bits):
        return 0.05 + 0.01 * dac_bits


@pytest.mark.parametrize("kind", [qm.PowerModel, Own])
def test_an_antenna_that_is_off_draws_its_idle_watts(kind):
    w = torch.tensor([[0.3], [0.0], [0.0], [0.2j]])
    plain, idle = (qm.System([2, 3, 4, 5], 8, power_model=kind(idle_antenna=x)) for x in (0.0, [0.01, 0.03]))
    assert_close(qm.PowerConsumption(idle)(w), qm.PowerConsumption(plain)(w) + torch.tensor([0.02, 0.06]))


@pytest.mark.parametrize(
    "build",
    [
        qm.QGPIEEM,
        qm.MaxEE,
        qm.ScheduledRZF,
        qm.UnrolledQGPIEEM.pretrained,
        lambda system: lambda h: qm.MinPower(system, min_user_rate=1.0).solve_with_bound(h)[0],
    ],
)
def test_solvers_decide_as_with_those_watts_moved_to_the_static_ones(build):
    h, system = qm.Scenario(antennas=8, users=2, snr_db=10).sample(3, dtype=torch.complex128)
    models = qm.PowerModel(hybrid=0.1, idle_antenna=0.09), qm.PowerModel(8 * 0.09, hybrid=0.01)
    with torch.no_grad():
        idle, moved = (build(system.replace(power_model=model))(h) for model in models)
    assert idle.active.equal(moved.active)
    assert_close(idle.power, moved.power, rtol=1e-4, atol=0)


def test_idle_watts_may_equal_an_antennas_own_but_not_exceed_them():
    h, system = qm.Scenario.site("bjornson", antennas=6, users=2, snr_db=10).sample(2)
    equal, above = (system.replace(power_model=system.power_model.replace(idle_antenna=x)) for x in (1, 1.01))
    found, bound = qm.MinPower(equal, min_user_rate=1.0).solve_with_bound(h)
    assert ((bound > 26) & (bound <= found.power) & found.converged).all()
    with pytest.raises(ValueError, match="idle_antenna"):
        qm.QGPIEEM(above)(h)
