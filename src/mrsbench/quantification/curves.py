"""A fit's spectra as they are drawn and saved: on the CPU, and in the scanner's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mrsbench.fitting.decomposition import Decomposition, corrected, decompose
from mrsbench.fitting.model import SpectralModel
from mrsbench.physics.acquisition import Acquisition
from mrsbench.quantification.spectra import Fitted

_ZERO_FILL = 4
# A decomposition holds some hundred FIDs for each spectrum while it is made.
_SPECTRA_AT_ONCE = 16


@dataclass(frozen=True)
class Processed:
    """The FIDs [row, time] on `acquisition`, corrected in frequency and phase, and their curves."""

    fid: Tensor
    acquisition: Acquisition
    curves: Decomposition

    @staticmethod
    def join(parts: Sequence["Processed"]) -> "Processed":
        fid = torch.cat([part.fid for part in parts])
        return Processed(fid, parts[0].acquisition, _joined([part.curves for part in parts]))


def curves_of(model: SpectralModel, fitted: Fitted, components: bool = True) -> Decomposition:
    """The data, the fit and its parts [spectrum, point] over the fitted range.

    Without `components`, as for a volume, they are not zero-filled either.
    """
    points, parts = model.band.kept * (_ZERO_FILL if components else 1), []
    for rows in torch.arange(len(fitted.fid), device=fitted.fid.device).split(_SPECTRA_AT_ONCE):
        whole = decompose(model, fitted.state[rows], fitted.fid[rows], points)
        inside = (whole.ppm >= model.band.low_ppm) & (whole.ppm <= model.band.high_ppm)
        curves = (whole.data, whole.fit, whole.baseline, *whole.components.values())
        data, fit, baseline, *own = (
            (curve[:, inside] / fitted.scale[rows, None]).cpu() for curve in curves
        )
        named = dict(zip(whole.components, own, strict=True)) if components else {}
        parts.append(Decomposition(whole.ppm[inside].cpu(), data, fit, baseline, named))
    return _joined(parts)


def processed(model: SpectralModel, fitted: Fitted, components: bool) -> Processed:
    """What `--save-spectra` writes of these fits."""
    fid = corrected(model, fitted.state, fitted.fid) / fitted.scale[:, None]
    return Processed(fid.cpu(), model.acquisition, curves_of(model, fitted, components))


def _joined(parts: Sequence[Decomposition]) -> Decomposition:
    return replace(
        parts[0],
        data=torch.cat([part.data for part in parts]),
        fit=torch.cat([part.fit for part in parts]),
        baseline=torch.cat([part.baseline for part in parts]),
        components={n: torch.cat([p.components[n] for p in parts]) for n in parts[0].components},
    )
