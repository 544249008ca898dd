"""Averaging transients, once they are aligned and those unlike the others are dropped."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.signal import voigt
from mrsbench.preprocessing.alignment import registration
from mrsbench.preprocessing.outliers import unlike_among
from mrsbench.preprocessing.probes import METABOLITES_PPM, WITH_LIPIDS_PPM, probes_of


@dataclass(frozen=True)
class Aligned:
    """Transients in register.

    Attributes:
        fids: [spectrum, average, time], with zeros for those that are left out.
        drift_hz: [spectrum, average], the shift that was taken off, or NaN if none was.
    """

    fids: Tensor
    drift_hz: Tensor

    def mean(self) -> Tensor:
        """[spectrum, time]."""
        if self.fids.shape[1] == 1:
            return self.fids[:, 0]
        return self.fids.sum(1) / self.fids.any(2).sum(1, keepdim=True).clamp(min=1)


def align(fids: Tensor, acquisition: Acquisition, suppressed: bool = True) -> Aligned:
    """Align `fids` [spectrum, average, time], of which all-zero ones do not count.

    They are compared by their metabolites if water is `suppressed`, and otherwise as a whole.
    """
    if fids.shape[1] == 1:
        return Aligned(fids, torch.full(fids.shape[:2], torch.nan, device=fids.device))
    probes = probes_of(fids, acquisition, METABOLITES_PPM if suppressed else None)
    shift_hz, phase_rad = registration(probes, acquisition)
    time_s = acquisition.time_s(fids.device)
    fids = fids * voigt(time_s, -shift_hz.nan_to_num(0), phase_rad=-phase_rad.nan_to_num(0))
    unlike = unlike_among(probes_of(fids, acquisition, WITH_LIPIDS_PPM if suppressed else None))
    return Aligned(fids.masked_fill(unlike[..., None], 0), shift_hz.masked_fill(unlike, torch.nan))


def average(fids: Tensor, acquisition: Acquisition, suppressed: bool = True) -> Tensor:
    """[spectrum, time], the mean of what `align` keeps. Its arguments are the same."""
    return align(fids, acquisition, suppressed).mean()
