"""Converts between this library's layout and those of Sionna and DeepMIMO. Neither package is imported."""

from torch_qmimo.adapters.deepmimo import from_deepmimo
from torch_qmimo.adapters.sionna import from_sionna, precode_sionna, to_sionna

__all__ = ["from_deepmimo", "from_sionna", "precode_sionna", "to_sionna"]
