"""Energy-efficient precoding for quantized massive MIMO.

`h` is `[..., K, N]` (users, antennas) with `y = h @ x`, and `w` is `[..., N, K]`. A wideband system has a
subcarrier axis before those two. Powers are in watts, rates in bit/s/Hz and EE in bit/J/Hz.

>>> import torch_qmimo as qm
>>> h, system = qm.Scenario(antennas=16, users=4).sample(2, seed=0)
>>> out = qm.MaxEE(system, min_sum_rate=3.0)(h)
>>> out.w.shape, out.feasible
(torch.Size([2, 16, 4]), tensor([True, True]))

Hardware and channels
    System, PowerModel           converters, powers and noise; the watts consumed
    Code                         what a real channel code carries of the Shannon rate
    Scenario, load_channels      generated channels; those of a file
    dbm_to_watts

Solvers: build one on a System, and call it on `h` for a Solution
    MaxEE, MinPower              the most bits per joule, or the fewest watts, above rate floors
    MaxRate, fit_watt_price      the most bits less a price on watts; one price for many channels
    MaxMinRate                   the highest rate that every user gets
    UnrolledQGPIEEM              a trainable, differentiable layer; start from `.pretrained(system)`
    QGPIEEM, QGPIDO              the paper's algorithm for EE, and its direction step
    QGPISEM, GPISEM, QWMMSE      the highest sum rate
    ScheduledRZF                 RZF with a search over users, antennas and powers: the baseline to beat
    QMRT, QZF, QRZF              closed forms that know the converters
    MRT, ZF, RZF                 closed forms that ignore them
    MultiAntennaUsers            around any of these, for users with several antennas
    DutyCycle                    around any of these, to send in bursts and sleep between them
    Solver                       the base class for your own

Scores and results
    EnergyEfficiency, SpectralEfficiency     of any precoder, with gradients
    PowerConsumption                         its watts, with a gradient for a mask of antennas
    EfficiencyLoss                           for training: −log EE, and a penalty for missed floors
    compare, frontier                        methods side by side; their curves of EE against the sum rate
    plot_solution                            a picture of one solution
    plot_history                             ρ, the step sizes and the EE of each of the layer's iterations
    load_result                              what `qmimo solve` wrote

Symbols through converters
    QuantizedChannel                         the whole downlink
    AQNMDAC, AQNMADC                         the additive quantization noise model
    LloydMaxQuantizer, UniformQuantizer      real quantizers

Each name has its own help, such as `help(qm.MaxEE)`. `torch_qmimo.training` trains the layer,
`torch_qmimo.files` reads large files in pieces, `torch_qmimo.adapters` connects Sionna and DeepMIMO, and
`qmimo --help` lists the commands.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

# Names load on first use, so that the command line starts without torch.
_EXPORTS = {
    "experiments.comparison": ["compare", "frontier"],
    "experiments.pictures.history_chart": ["plot_history"],
    "experiments.pictures.solution_chart": ["plot_solution"],
    "files": ["load_channels", "load_result"],
    "model.channel": ["QuantizedChannel"],
    "model.code": ["Code"],
    "model.converters": ["AQNMADC", "AQNMDAC"],
    "model.loss": ["EfficiencyLoss"],
    "model.objectives": ["EnergyEfficiency", "PowerConsumption", "SpectralEfficiency"],
    "model.power": ["PowerModel"],
    "model.quantizers": ["LloydMaxQuantizer", "UniformQuantizer"],
    "model.system": ["System"],
    "scenarios": ["Scenario"],
    "solvers.base": ["Solver"],
    "model.solution": ["Solution"],
    "solvers.duty_cycle": ["DutyCycle"],
    "solvers.gpi": ["GPISEM", "QGPIDO", "QGPIEEM", "QGPISEM"],
    "solvers.linear": ["MRT", "QMRT", "QRZF", "QZF", "RZF", "ZF"],
    "solvers.multi_antenna": ["MultiAntennaUsers"],
    "solvers.scheduled_rzf": ["ScheduledRZF"],
    "solvers.search": ["MaxEE", "MaxMinRate", "MaxRate", "MinPower"],
    "solvers.unrolled": ["UnrolledQGPIEEM"],
    "solvers.watt_price": ["fit_watt_price"],
    "solvers.wmmse": ["QWMMSE"],
    "units": ["dbm_to_watts"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:
    from torch_qmimo.experiments.comparison import compare as compare
    from torch_qmimo.experiments.comparison import frontier as frontier
    from torch_qmimo.experiments.pictures.history_chart import plot_history as plot_history
    from torch_qmimo.experiments.pictures.solution_chart import plot_solution as plot_solution
    from torch_qmimo.files import load_channels as load_channels
    from torch_qmimo.files import load_result as load_result
    from torch_qmimo.model.channel import QuantizedChannel as QuantizedChannel
    from torch_qmimo.model.code import Code as Code
    from torch_qmimo.model.converters import AQNMADC as AQNMADC
    from torch_qmimo.model.converters import AQNMDAC as AQNMDAC
    from torch_qmimo.model.loss import EfficiencyLoss as EfficiencyLoss
    from torch_qmimo.model.objectives import EnergyEfficiency as EnergyEfficiency
    from torch_qmimo.model.objectives import PowerConsumption as PowerConsumption
    from torch_qmimo.model.objectives import SpectralEfficiency as SpectralEfficiency
    from torch_qmimo.model.power import PowerModel as PowerModel
    from torch_qmimo.model.quantizers import LloydMaxQuantizer as LloydMaxQuantizer
    from torch_qmimo.model.quantizers import UniformQuantizer as UniformQuantizer
    from torch_qmimo.model.solution import Solution as Solution
    from torch_qmimo.model.system import System as System
    from torch_qmimo.scenarios import Scenario as Scenario
    from torch_qmimo.solvers.base import Solver as Solver
    from torch_qmimo.solvers.duty_cycle import DutyCycle as DutyCycle
    from torch_qmimo.solvers.gpi import GPISEM as GPISEM
    from torch_qmimo.solvers.gpi import QGPIDO as QGPIDO
    from torch_qmimo.solvers.gpi import QGPIEEM as QGPIEEM
    from torch_qmimo.solvers.gpi import QGPISEM as QGPISEM
    from torch_qmimo.solvers.linear import MRT as MRT
    from torch_qmimo.solvers.linear import QMRT as QMRT
    from torch_qmimo.solvers.linear import QRZF as QRZF
    from torch_qmimo.solvers.linear import QZF as QZF
    from torch_qmimo.solvers.linear import RZF as RZF
    from torch_qmimo.solvers.linear import ZF as ZF
    from torch_qmimo.solvers.multi_antenna import MultiAntennaUsers as MultiAntennaUsers
    from torch_qmimo.solvers.scheduled_rzf import ScheduledRZF as ScheduledRZF
    from torch_qmimo.solvers.search import MaxEE as MaxEE
    from torch_qmimo.solvers.search import MaxMinRate as MaxMinRate
    from torch_qmimo.solvers.search import MaxRate as MaxRate
    from torch_qmimo.solvers.search import MinPower as MinPower
    from torch_qmimo.solvers.unrolled import UnrolledQGPIEEM as UnrolledQGPIEEM
    from torch_qmimo.solvers.watt_price import fit_watt_price as fit_watt_price
    from torch_qmimo.solvers.wmmse import QWMMSE as QWMMSE
    from torch_qmimo.units import dbm_to_watts as dbm_to_watts

    __version__: str
else:
    __all__ = sorted(_MODULE_OF)
    if "torch" in sys.modules:
        # This tells `torch.load` and `torch.export` about `Solution`.
        import_module("torch_qmimo.model.solution")

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("torch-qmimo")
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'torch_qmimo' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"torch_qmimo.{_MODULE_OF[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        # `help` would load every class and print each with all of nn.Module's methods, a million characters.
        from traceback import walk_stack

        for_help = any(frame.f_code.co_name == "docmodule" for frame, _ in walk_stack(sys._getframe()))
        return [] if for_help else __all__
