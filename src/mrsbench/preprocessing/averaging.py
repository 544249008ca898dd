"""Aligning transients in frequency and phase, and averaging them."""

import torch
from torch import Tensor

from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import offset_hz
from mrsbench.physics.signal import voigt

_REACH_PPM = 0.15
_STEP_PPM = 0.001
_MATCHED_WIDTH_PPM = 0.04
# Residual water changes from shot to shot, so metabolite transients are compared without it. The
# band is mirrored about water, since the orientation is not yet known.
_METABOLITES_PPM = (1.7, 4.1)
# A match must stand this many noise SDs high, or aligning would only line up the noise.
_LEAST_MATCH = 4.5
_ROUNDS = 2


def average(fids: Tensor, acquisition: Acquisition, suppressed: bool = True) -> Tensor:
    """The mean of `fids` [spectrum, average, time] after spectral registration.

    Each transient is matched to the sum of the others. All-zero ones do not count.
    """
    if fids.shape[1] == 1:
        return fids[:, 0]
    time_s, mhz = acquisition.time_s(fids.device), acquisition.frequency_mhz
    probes = fids / fids.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
    probes = _without_water(probes, acquisition) if suppressed else probes
    noise = probes[..., -max(acquisition.points // 4, 1) :].abs().square().mean((1, 2))
    window = voigt(time_s, lorentz_hz=_MATCHED_WIDTH_PPM * mhz).real
    kept = int((window > 0.01).sum())
    probes, window, early_s = probes[..., :kept], window[:kept], time_s[:kept]
    shifts_hz = mhz * torch.arange(-_REACH_PPM, _REACH_PPM, _STEP_PPM, device=fids.device)
    trials = voigt(early_s, -shifts_hz).T

    # The first target is the leading singular vector, in which opposite phases do not cancel.
    mixing = torch.linalg.eigh((probes * window) @ probes.mH).eigenvectors[..., -1:]
    aligned = probes * mixing.conj().sgn()
    for _ in range(_ROUNDS):
        others = (aligned.sum(1, keepdim=True) - aligned).conj() * window
        matches = (probes * others) @ trials
        best = matches.abs().argmax(-1)
        match = matches.gather(-1, best[..., None])[..., 0]
        spread = (noise[:, None] * others.abs().square().sum(-1)).sqrt()
        clear = (match.abs() > _LEAST_MATCH * spread).float().mean(1, keepdim=True) >= 0.5
        shift_hz, phase = shifts_hz[best] * clear, match.angle() * clear
        aligned = probes * voigt(early_s, -shift_hz, phase_rad=-phase)
    total = (fids * voigt(time_s, -shift_hz, phase_rad=-phase)).sum(1)
    return total / fids.any(-1).sum(1, keepdim=True).clamp(min=1)


def _without_water(fids: Tensor, acquisition: Acquisition) -> Tensor:
    mhz = acquisition.frequency_mhz
    far_hz, near_hz = (abs(offset_hz(ppm, mhz)) for ppm in _METABOLITES_PPM)
    distance_hz = torch.fft.fftfreq(2 * acquisition.points, acquisition.dwell_s).abs()
    inside = ((distance_hz > near_hz) & (distance_hz < far_hz)).to(fids.device)
    # A soft start keeps water's tails out of the band.
    rise = (acquisition.time_s(fids.device) * mhz * 0.5).clamp(max=1)
    spectrum = torch.fft.fft(fids * rise, n=len(inside)) * inside
    return torch.fft.ifft(spectrum)[..., : acquisition.points]
