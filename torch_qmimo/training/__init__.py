"""Unsupervised training of the unrolled solver with Lightning."""

from torch_qmimo.training.data import ChannelData, FileSource, Variation
from torch_qmimo.training.module import UnrolledTraining

__all__ = ["ChannelData", "FileSource", "UnrolledTraining", "Variation"]
