"""Peak height, linewidth, noise and SNR, read off a spectrum as a spectroscopist would."""

import torch
from torch import Tensor

from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import REFERENCE_PPM, to_spectrum

_ZERO_FILL = 4
# In units of 1 / frequency_mhz: a second at 3 T.
_NOISE_DURATION = 120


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

    With a narrow bandwidth the stretch moves down, clear of the receiver filter's edge. The FID
    is faded in, which removes the tails of water and the broad downfield signals. Late points
    do not count, as they may have been filtered or zero-filled.
    """
    half_ppm = acquisition.bandwidth_hz / acquisition.frequency_mhz / 2
    stop_ppm = min(REFERENCE_PPM + 0.85 * half_ppm, 11.6)
    start_ppm = min(8.6, stop_ppm - min(0.3 * half_ppm, 3))
    time_s = acquisition.time_s(fid.device)
    end_s = min(
        _NOISE_DURATION / acquisition.frequency_mhz, (len(time_s) - 1) * acquisition.dwell_s
    )
    edge = (torch.minimum(time_s, end_s - time_s) / (0.15 * end_s)).clamp(0, 1)
    window = torch.sin(edge * torch.pi / 2).square()
    stretch = to_spectrum(fid * window)[..., acquisition.band(start_ppm, stop_ppm)]
    return (stretch.abs().square().mean(-1) / (2 * window.square().mean())).sqrt()
