"""A measured scan in memory, whatever file it came from."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from mrsbench.physics.acquisition import SequenceName


@dataclass(frozen=True)
class Header:
    """What a file or a flag says of an acquisition, with None for what it does not.

    It has no field for free text or for the patient, so none of that can reach an output.
    """

    frequency_mhz: float | None = None
    bandwidth_hz: float | None = None
    sequence: SequenceName | None = None
    te_ms: float | None = None
    tm_ms: float | None = None
    tr_ms: float | None = None
    vendor: str | None = None


@dataclass(frozen=True)
class Scan:
    """`fids` is complex64 [spectrum, average, coil, time], in our convention.

    The spectrum axis runs in C order over `shape`: x, y and z, and then any dimension that is
    neither coils nor averages. `affine` maps voxel indices to scanner millimetres. `notes` tell
    the user what the reader had to assume.
    """

    fids: Tensor
    header: Header
    format: str
    shape: tuple[int, ...] = (1, 1, 1)
    affine: np.ndarray | None = None
    notes: tuple[str, ...] = ()
