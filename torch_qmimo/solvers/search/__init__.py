"""The search over antennas and users against the true objective."""

from torch_qmimo.solvers.search.modules import MaxEE, MinPower

__all__ = ["MaxEE", "MinPower"]
