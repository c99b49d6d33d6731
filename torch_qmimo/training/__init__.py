"""Unsupervised training of the unrolled solver with Lightning."""

from torch_qmimo.training.data import ChannelData
from torch_qmimo.training.file_source import FileSource
from torch_qmimo.training.module import UnrolledTraining
from torch_qmimo.training.variation import Variation

__all__ = ["ChannelData", "FileSource", "UnrolledTraining", "Variation"]
