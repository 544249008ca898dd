"""Telling the voxels that hold only noise from those that are worth a fit.

The fit reports a signal where the metabolites stand 5 SDs clear of the noise, or where it leaves a
residual of 1.4 times the noise. A spectrum x is passed over only if it stays well below both:

1. Its RMS over the fitted range is that of the noise.
2. No matched filter h finds anything in it, at any frequency f that is allowed:

       z = |sum_t conj(h(t)) x(t) exp(-2 pi i f t)| / (sigma |h|)

   Here sigma is the noise SD of a sample's real part. The filters are a single line anywhere in the
   range, and near its place a typical brain and each of its metabolites, all narrow and broad.

A filter that matches has a higher z than the fit's, which also pays for its baseline. Noise passes
for a signal now and then, which only costs a fit.
"""

import math

import torch
from torch import Tensor

from mrsbench.physics.basis import Basis
from mrsbench.physics.conventions import to_spectrum
from mrsbench.physics.measures import noise_sd
from mrsbench.physics.metabolites import is_background, typical_mm
from mrsbench.physics.signal import voigt
from mrsbench.preprocessing.referencing import SEARCH_PPM

_NOISE_RMS = 1.15
# In SDs. A typical brain is tried in fewer places than the other filters, so noise reaches less.
_BRAIN_Z = 4.0
_OTHER_Z = 4.7
_WIDTHS_PPM = (0.03, 0.1)
_STEPS_A_WIDTH = 2
# A filter ends where it has decayed by this power of e, and has under 2% of its energy left.
_DECAY = 2


class Screen:
    """For FIDs on the grid of `basis`, whose fit spans `range_ppm`."""

    def __init__(
        self, basis: Basis, range_ppm: tuple[float, float], device: torch.device | str = "cpu"
    ) -> None:
        self._acquisition = basis.acquisition
        self._range = basis.acquisition.band(*range_ppm)
        metabolites = basis.select([name for name in basis.names if not is_background(name)])
        self._filters = [_Filters(metabolites, range_ppm, width, device) for width in _WIDTHS_PPM]

    def may_have_signal(self, fid: Tensor) -> Tensor:
        """[spectrum], false for those of the FIDs [spectrum, time] that are zero or only noise."""
        peak = torch.view_as_real(fid.resolve_conj()).abs().amax((1, 2))
        fid = fid / peak[:, None]
        # Both are SDs of the real spectrum. The first is too high where a signal lies downfield.
        noise = noise_sd(fid, self._acquisition)
        in_range = (_power(to_spectrum(fid)[:, self._range]).mean(1) / 2).sqrt()
        quiet = in_range < _NOISE_RMS * noise
        rows = quiet.nonzero()[:, 0]
        if len(rows):
            sigma = noise.minimum(in_range)[rows, None] / math.sqrt(fid.shape[1])
            whitened = fid[rows] / sigma
            quiet[rows] = torch.stack([each.find_nothing(whitened) for each in self._filters]).all(
                0
            )
        return ~quiet & (peak != 0)


class _Filters:
    """Those of one linewidth. They see the FID's start, near the fitted range."""

    def __init__(
        self,
        basis: Basis,
        range_ppm: tuple[float, float],
        width_ppm: float,
        device: torch.device | str,
    ) -> None:
        acquisition, mhz = basis.acquisition, basis.acquisition.frequency_mhz
        time_s, width_hz = acquisition.time_s(), width_ppm * mhz
        time_s = time_s[time_s < _DECAY / (math.pi * width_hz)]
        reach_ppm = range_ppm[0] - SEARCH_PPM, range_ppm[1] + SEARCH_PPM
        self._points, self._padded = len(time_s), 2 ** math.ceil(math.log2(4 * len(time_s)))
        self._near = acquisition.band(*reach_ppm, self._points)
        self._near_padded = acquisition.band(*reach_ppm, self._padded)
        # Each filter is divided by its limit, so that a match of 1 reaches it.
        self._line = (_normalised(voigt(time_s, lorentz_hz=width_hz)) / _OTHER_Z).to(device)

        brain = typical_mm(basis.names).to(basis.fids.dtype) @ basis.fids
        patterns = torch.cat([brain[None], basis.fids])[:, None, : self._points]
        limits = torch.tensor([_BRAIN_Z, *[_OTHER_Z] * len(basis.names)])[:, None, None]
        steps = math.ceil(SEARCH_PPM / width_ppm * _STEPS_A_WIDTH)
        shifts_hz = mhz * torch.linspace(-SEARCH_PPM, SEARCH_PPM, 2 * steps + 1)
        moved = patterns * voigt(time_s, shifts_hz, max(width_hz - basis.linewidth_hz, 0))
        filters = (_normalised(self._spectrum(moved)) / limits).flatten(0, 1)
        self._patterns = filters.mH.resolve_conj().contiguous().to(device)

    def find_nothing(self, fid: Tensor) -> Tensor:
        """[spectrum], for FIDs whose sigma is 1."""
        fid = fid[:, : self._points]
        lines = to_spectrum(fid * self._line, self._padded)[:, self._near_padded]
        return _power(torch.cat([lines, self._spectrum(fid) @ self._patterns], dim=1)).amax(1) < 1

    def _spectrum(self, fid: Tensor) -> Tensor:
        """A unitary transform, which keeps sigma."""
        return torch.fft.fftshift(torch.fft.fft(fid, norm="ortho"), dim=-1)[..., self._near]


def _normalised(filters: Tensor) -> Tensor:
    return filters / _power(filters).sum(-1, keepdim=True).sqrt().clamp(min=1e-30)


def _power(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()
