"""Results where the user lets torch round its products, which is emulated here on the CPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_qmimo as qm
from tests.support import draw
from torch_qmimo.model import precision

PRODUCTS = {torch.ops.aten.mm, torch.ops.aten.bmm, torch.ops.aten.addmm, torch.ops.aten.baddbmm}
SETTINGS = (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)


class TF32(TorchDispatchMode):
    """Keeps ten bits of each factor of a product in single precision."""

    supports_higher_order_operators = True

    @classmethod
    def ignore_compile_internals(cls):
        return True

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket in PRODUCTS and args[0].dtype in (torch.float32, torch.complex64):
            args = [(x.resolve_conj().contiguous().view(torch.int32) & -(2**13)).view(x.dtype) for x in args]
        return function(*args, **(kwargs or {}))


@pytest.fixture
def restored_settings():
    before = [x.fp32_precision for x in SETTINGS]
    yield
    torch.set_float32_matmul_precision("highest")
    for setting, value in zip(SETTINGS, before, strict=True):
        setting.fp32_precision = value


def layer_and_objective(system):
    layer = qm.UnrolledQGPIEEM.pretrained(system, min_sum_rate=25.0, safeguard=False, backend="torch")
    objective = qm.EnergyEfficiency(system)

    def both(h):
        out = layer(h)
        return out.energy_efficiency, objective(h, out.w)

    return both


@pytest.mark.usefixtures("restored_settings")
@pytest.mark.parametrize("compiled", [False, True])
def test_values_and_gradients_are_spared_tf32(compiled):
    h, system = draw(8, antennas=8, users=4, snr_db=45, dac_bits=12, adc_bits=12, dtype=torch.complex64)
    function = layer_and_objective(system)

    def results(function, h):
        values = function(h.requires_grad_())
        return *values, torch.autograd.grad(sum(x.log().sum() for x in values), h)[0]

    def error(found):
        return max((x - y).norm() / y.norm() for x, y in zip(found, expected, strict=True))

    expected = results(function, h.cdouble())
    with TF32():
        assert error(results(function, h)) > 1e-3
    torch.set_float32_matmul_precision("high")
    with TF32():
        found = results(torch.compile(function, backend="aot_eager") if compiled else function, h)
    assert error(found) < 1e-6
    assert [x.dtype for x in found] == [torch.float32, torch.float32, torch.complex64]


@pytest.mark.usefixtures("restored_settings")
def test_the_users_settings_are_followed_and_never_changed():
    h, system = draw(2, antennas=4, users=2, dtype=torch.complex64)
    for value in ("tf32", "ieee"):
        torch.backends.fp32_precision = value
        qm.QRZF(system)(h)
        assert [x.fp32_precision for x in SETTINGS] == [value] * 3
        assert precision.rounds_products("cuda") == (value == "tf32")


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_settings_and_our_weights_never_go_below_single_precision(dtype):
    h, system = draw(3, antennas=8, users=2)
    noise, static = torch.nn.Parameter(torch.full((2,), 1e-12)), torch.tensor(1.003, dtype=torch.float64)
    system = system.replace(noise_power=noise, power_model=qm.PowerModel(static=static))
    layer = qm.UnrolledQGPIEEM(system, 2, min_sum_rate=torch.tensor(10.03), backend="torch")
    layer.own = torch.nn.Linear(1, 1)
    before = layer(h)
    before.sum_rate.sum().backward()
    torch.nn.Sequential(layer).to(dtype)
    assert (layer.own.weight.dtype, noise.grad.dtype) == (dtype, torch.float32)
    assert layer.min_sum_rate == torch.tensor(10.03)
    assert all(map(torch.equal, layer(h), before))
    assert layer.double().min_sum_rate.dtype == layer.system.noise_power.dtype == torch.float64
