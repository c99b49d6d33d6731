"""The solvers of Choi, Park and Lee, built on generalised power iteration."""

from torch_qmimo.solvers.gpi.modules import GPISEM, QGPIDO, QGPIEEM, QGPISEM

__all__ = ["GPISEM", "QGPIDO", "QGPIEEM", "QGPISEM"]
