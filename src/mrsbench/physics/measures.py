"""Peak height, linewidth, noise and SNR, read off a spectrum as a spectroscopist would."""

import torch
from torch import Tensor

from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import to_spectrum

_ZERO_FILL = 4


def peak_height(fid: Tensor, acquisition: Acquisition, ppm: float, reach_ppm: float) -> Tensor:
    """The highest point of the real spectrum within `reach_ppm` of `ppm`."""
    points = _ZERO_FILL * acquisition.points
    band = acquisition.band(ppm - reach_ppm, ppm + reach_ppm, points)
    return to_spectrum(fid, points)[..., band].real.amax(-1)


def linewidth_hz(fid: Tensor, acquisition: Acquisition, ppm: float, reach_ppm: float) -> Tensor:
    """The full width at half height of the highest real peak within `reach_ppm` of `ppm`."""
    points = _ZERO_FILL * acquisition.points
    spectrum = to_spectrum(fid, points).real
    band = acquisition.band(ppm - reach_ppm, ppm + reach_ppm, points)
    height, top = spectrum[..., band].max(-1, keepdim=True)
    excess = spectrum - height / 2
    index = torch.arange(points, device=fid.device)
    top = top + band.start
    left = torch.where((excess < 0) & (index < top), index, 0).amax(-1, keepdim=True)
    right = torch.where((excess < 0) & (index > top), index, points - 1).amin(-1, keepdim=True)

    def beyond_crossing(outer: Tensor, inner: Tensor) -> Tensor:
        below = excess.gather(-1, outer)
        return below / (below - excess.gather(-1, inner))

    width = right - left - beyond_crossing(left, left + 1) - beyond_crossing(right, right - 1)
    return width[..., 0] * acquisition.bandwidth_hz / points


def noise_sd(fid: Tensor, acquisition: Acquisition) -> Tensor:
    """The noise SD of the real spectrum, from the empty stretch above 8.6 ppm.

    With a narrow bandwidth, the top tenth of the spectrum stands in. A cubic is taken off first,
    for the tails of water and of the downfield signals.
    """
    top_ppm = float(acquisition.ppm()[-1])
    start_ppm = min(8.6, top_ppm - 0.1 * acquisition.bandwidth_hz / acquisition.frequency_mhz)
    stretch = to_spectrum(fid)[..., acquisition.band(start_ppm, min(top_ppm, start_ppm + 3))]
    count = stretch.shape[-1]
    trend = torch.linalg.qr(torch.linalg.vander(torch.linspace(-1, 1, count), N=4)).Q.to(stretch)
    residual = stretch - stretch @ trend @ trend.T
    return (residual.abs().square().sum(-1) / (2 * (count - 4))).sqrt()
