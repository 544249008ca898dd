"""A batch of spectra, each with the field map of its voxel."""

from dataclasses import dataclass

from torch import Tensor

from mrsbench.simulation.batch import Batch


@dataclass(frozen=True)
class Pairs(Batch):
    """`baseline` is all of the real spectrum that is neither metabolites nor noise."""

    field_hz: Tensor  # [spectrum, x, y, z]
    baseline: Tensor  # [spectrum, point of the window]
