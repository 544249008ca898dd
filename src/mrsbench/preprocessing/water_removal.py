"""Removing residual water by HSVD (Barkhuijsen, de Beer and van Ormondt's Hankel SVD)."""

import math

import torch
from torch import Tensor

from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import REFERENCE_PPM, offset_hz, to_spectrum
from mrsbench.physics.signal import voigt

_SEARCH_PPM = 0.35
_REMOVED_PPM = 0.32
_WIDEST_PPM = 0.8
# Water this much lower than the metabolites is left to the fit's baseline.
_NEGLIGIBLE = 1.5
_METABOLITES_PPM = (0.7, 4.0)
_DECIMATED_PPM = 2.4
_SAMPLES = 96
_COLUMNS = 28
_RANK = 14


def water_peak(fid: Tensor, acquisition: Acquisition) -> tuple[Tensor, Tensor, Tensor]:
    """Water's offset in Hz and its height, and the height of the metabolites, in magnitude."""
    spectrum = to_spectrum(fid)
    band = acquisition.band(REFERENCE_PPM - _SEARCH_PPM, REFERENCE_PPM + _SEARCH_PPM)
    height, top = spectrum[:, band].abs().max(1)
    ppm = acquisition.ppm()[band].to(fid.device)[top]
    below, points = acquisition.band(*_METABOLITES_PPM), spectrum.shape[1]
    mirrored = slice(points - below.stop, points - below.start)
    rest = torch.cat([spectrum[:, below], spectrum[:, mirrored]], dim=1).abs().amax(1)
    return offset_hz(ppm, acquisition.frequency_mhz), height, rest


def remove_water(fid: Tensor, acquisition: Acquisition) -> Tensor:
    """FIDs [spectrum, time] without the lines near their water peak."""
    step = max(int(acquisition.bandwidth_hz / (_DECIMATED_PPM * acquisition.frequency_mhz)), 1)
    if acquisition.points < (2 * _COLUMNS + 4) * step:
        return fid
    centre_hz, height, rest = water_peak(fid, acquisition)
    rows = (height > _NEGLIGIBLE * rest).nonzero()[:, 0]
    if not len(rows):
        return fid
    scale = height[rows, None]
    water = _water(fid[rows] / scale, centre_hz[rows], acquisition, step) * scale
    return fid.index_put((rows,), fid[rows] - water.nan_to_num(0, 0, 0))


def _water(fid: Tensor, centre_hz: Tensor, acquisition: Acquisition, step: int) -> Tensor:
    """A filter that never runs off the data keeps each exponential one, and only scales it.

    So the lines can be found in a short, decimated FID, with a far smaller SVD.
    """
    time_s, mhz = acquisition.time_s(fid.device), acquisition.frequency_mhz
    taps = torch.kaiser_window(4 * step, periodic=False, beta=6.0, device=fid.device).to(fid.dtype)
    early_s = time_s[: (_SAMPLES + 3) * step]
    centred = fid[:, : len(early_s)] * voigt(early_s, -centre_hz)
    samples = (centred.unfold(1, len(taps), step) @ taps).to(torch.complex128)

    poles = _poles(samples)
    rates = poles.log() * acquisition.bandwidth_hz / step
    frequency_hz, width_hz = rates.imag / (2 * math.pi), (-rates.real / math.pi).clamp(0, 10 * mhz)
    # Each line is z^n at the sample n.
    dwell_s = samples.real.new_full((1,), acquisition.dwell_s)
    z = voigt(dwell_s, frequency_hz, width_hz)[..., 0]
    first = torch.linalg.vander(z, N=len(taps))
    lines = torch.linalg.vander(first[..., step], N=samples.shape[1])
    amplitudes = _least_squares(lines.mT, samples[..., None])[..., 0]
    gains = first @ taps.to(lines.dtype)
    is_water = (frequency_hz.abs() < _REMOVED_PPM * mhz) & (width_hz < _WIDEST_PPM * mhz)
    amplitudes = torch.where(is_water, amplitudes / gains, 0)

    # An exponential factorises over coarse and fine times, so the sum is one matrix product.
    side = math.ceil(math.sqrt(acquisition.points))
    z = z * voigt(dwell_s, centre_hz)
    fine = torch.linalg.vander(z, N=side)
    coarse = amplitudes[..., None] * torch.linalg.vander(fine[..., -1] * z, N=side)
    return (coarse.mT @ fine).flatten(1)[:, : acquisition.points].to(fid.dtype)


def _poles(samples: Tensor) -> Tensor:
    hankel = samples.unfold(1, _COLUMNS, 1)
    subspace = torch.linalg.eigh(hankel.mT @ hankel.conj()).eigenvectors[..., -_RANK:]
    return torch.linalg.eigvals(_least_squares(subspace[:, :-1], subspace[:, 1:])) + 1e-30


def _least_squares(matrix: Tensor, target: Tensor) -> Tensor:
    gram = matrix.mH @ matrix
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12).add_(1e-20)
    return torch.linalg.solve(gram, matrix.mH @ target)
