"""The singlet at 0 ppm that LCModel's bases carry in every element, as a reference.

No brain has it, and the tail of all its copies together reaches far into the fitted band.
"""

import torch
from torch import Tensor

from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import offset_hz, to_spectrum
from mrsbench.physics.signal import voigt

_REACH_PPM = 0.2
_LEAST_PROTONS = 0.005
# The share of the band, once the tails of other lines are off, that a marker may leave unexplained.
_MOST_MISFIT = 0.1


def marker_in(fids: Tensor, example: Tensor, acquisition: Acquisition) -> Tensor | None:
    """Each element's marker, as FIDs like `fids`, with the line shape that it has in `example`.

    All are complex128, with one proton at amplitude 1. None if `example` has no marker.
    """
    points, time_s = 4 * acquisition.points, acquisition.time_s().double()
    band = acquisition.band(-_REACH_PPM, _REACH_PPM, points)
    count = band.stop - band.start
    if count < 16 or band.start == 0:
        return None
    tails = torch.linalg.qr(torch.linalg.vander(torch.linspace(-1, 1, count).double(), N=3)).Q
    # An FID that is cut short rings throughout the spectrum, unless it is brought down to zero.
    taper = torch.cos(torch.pi / 2 * time_s / time_s[-1]).square()

    def near(fid: Tensor) -> Tensor:
        spectrum = to_spectrum(fid * taper, points)[..., band]
        return spectrum - spectrum @ tails.to(spectrum) @ tails.T.to(spectrum)

    def amplitudes(spectra: Tensor, shape: Tensor) -> Tensor:
        return (spectra @ shape.conj() / shape.norm().square())[..., None]

    def misfit(line: list[float]) -> Tensor:
        shape = near(voigt(time_s, *line))
        return torch.view_as_real(target - amplitudes(target, shape) * shape).flatten()

    target = near(example)
    top_ppm = float(acquisition.ppm(points)[band][target.abs().argmax()])
    start = [offset_hz(top_ppm, acquisition.frequency_mhz), 1.0, 1.0]
    if amplitudes(target, near(voigt(time_s, *start))).abs() < _LEAST_PROTONS:
        return None
    from scipy.optimize import least_squares

    line = least_squares(misfit, start, bounds=([-torch.inf, 0, 0], torch.inf), max_nfev=50).x
    marker = voigt(time_s, *line)
    if misfit(line).norm() > _MOST_MISFIT * target.norm():
        return None
    return amplitudes(near(fids), near(marker)) * marker
