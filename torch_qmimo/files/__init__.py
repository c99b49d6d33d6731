"""Reads channel files, and writes and reads results. Importing this does not load torch."""

from torch_qmimo.files.channels import load_channels, open_channels
from torch_qmimo.files.results import load_result

__all__ = ["load_channels", "load_result", "open_channels"]
