"""Converts between this library's layout and those of Sionna and DeepMIMO, and offers Sionna blocks.

Only the blocks need their package, which is imported when one is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from torch_qmimo.adapters.deepmimo import from_deepmimo
from torch_qmimo.adapters.sionna import from_sionna, precode_sionna, to_sionna

# The blocks are left out, so that `import *` works without Sionna.
__all__ = ["from_deepmimo", "from_sionna", "precode_sionna", "to_sionna"]
_BLOCKS = ("SionnaPrecodedChannel", "SionnaPrecoder")

if TYPE_CHECKING:
    from torch_qmimo.adapters.sionna_blocks import SionnaPrecodedChannel as SionnaPrecodedChannel
    from torch_qmimo.adapters.sionna_blocks import SionnaPrecoder as SionnaPrecoder
else:

    def __getattr__(name: str) -> object:
        if name not in _BLOCKS:
            raise AttributeError(f"module 'torch_qmimo.adapters' has no attribute {name!r}")
        try:
            import_module("sionna.phy")
        except ModuleNotFoundError as error:
            raise ImportError(f"{name} needs Sionna 2: pip install 'torch-qmimo[sionna]'") from error
        return getattr(import_module("torch_qmimo.adapters.sionna_blocks"), name)
