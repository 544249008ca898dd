"""A basis: the FID of each metabolite at unit concentration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.density_matrix import simulate_fid
from mrsbench.physics.resampling import resample
from mrsbench.physics.signal import voigt
from mrsbench.physics.spin_systems import spin_system


@dataclass(frozen=True)
class Basis:
    """`linewidth_hz` is the width that a singlet already has in `fids`.

    In a simulated basis one proton has amplitude 1.
    """

    names: tuple[str, ...]
    fids: Tensor  # [name, time], complex64
    acquisition: Acquisition
    linewidth_hz: float

    def __post_init__(self) -> None:
        if repeated := {name for name in self.names if self.names.count(name) > 1}:
            raise InputError(f"the basis holds {', '.join(sorted(repeated))} more than once")
        if self.fids.shape != (len(self.names), self.acquisition.points):
            raise InputError(
                f"a basis of {len(self.names)} names and {self.acquisition.points} points "
                f"cannot hold FIDs of shape {tuple(self.fids.shape)}"
            )

    def select(self, names: Sequence[str]) -> "Basis":
        if missing := [name for name in names if name not in self.names]:
            raise InputError(
                f"the basis lacks {', '.join(missing)}; it has {', '.join(self.names)}"
            )
        rows = [self.names.index(name) for name in names]
        return replace(self, names=tuple(names), fids=self.fids[rows])

    def resampled(self, acquisition: Acquisition) -> "Basis":
        if not self.acquisition.same_field(acquisition):
            raise InputError(
                f"the basis is for {self.acquisition.frequency_mhz:.1f} MHz and the data for "
                f"{acquisition.frequency_mhz:.1f} MHz; give a basis of the same field strength"
            )
        fids = resample(self.fids, self.acquisition, acquisition)
        return replace(self, fids=fids, acquisition=acquisition)

    def broadened_to(self, linewidth_hz: float) -> "Basis":
        """Lorentzian broadening up to `linewidth_hz`. Lines that are wider stay as they are."""
        extra_hz = max(linewidth_hz - self.linewidth_hz, 0.0)
        decay = voigt(self.acquisition.time_s(self.fids.device), lorentz_hz=extra_hz)
        return replace(self, fids=self.fids * decay, linewidth_hz=self.linewidth_hz + extra_hz)


def simulate_basis(names: Sequence[str], acquisition: Acquisition, linewidth_hz: float) -> Basis:
    """Simulate the named metabolites with ideal pulses, and give them Lorentzian lines."""
    fids = np.array([simulate_fid(spin_system(name), acquisition) for name in names])
    sharp = Basis(tuple(names), torch.from_numpy(fids).to(torch.complex64), acquisition, 0.0)
    return sharp.broadened_to(linewidth_hz)
