"""Macromolecules from a metabolite-nulled scan, without all else that such a scan holds.

Its spectrum, once turned by a shift and a phase, is modelled as

    shim(t) (macromolecules(t) + remains of metabolites(t)) + water and baseline

The nulling works for one T1 only, so singlets remain with either sign: most of all creatine's CH2.
"""

import math

import numpy as np
import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.fitting.band import Band, as_real
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import offset_hz
from mrsbench.physics.macromolecule_variation import variation_fids
from mrsbench.physics.macromolecules import LineTable
from mrsbench.physics.measures import noise_sd
from mrsbench.physics.signal import mix, voigt
from mrsbench.physics.tables import table

# A singlet's width under a perfect shim, for a T2 of 160 ms.
_NATURAL_WIDTH_HZ = 2.0
_RANGE_PPM = (0.2, 4.3)
_SEARCH_PPM, _SEARCH_STEPS = 0.2, 41
# The priors about the start of the search, and of the shim's Lorentzian width.
_SHIFT_SD_PPM, _PHASE_SD_RAD = 0.03, 0.3
_USUAL_SHIM_PPM, _SHIM_LOG_SD = 0.03, 0.3
# The factor on the variation between brains, so that the scan counts for more than the table.
_WIDER = 3
# Departures are blurred by this width, so that they cannot follow singlets or noise.
_FINEST_PPM = 0.12
# Of the highest point. It keeps a scan without noise from being followed into every wiggle.
_MODEL_ERROR = 0.005
_LEAST_SNR = 5
# By this time, in units of 1 / frequency_mhz, only metabolites are left. What a nulled scan then
# has of NAA, creatine and choline stays below this share of its height.
_LATE, _SINGLETS_PPM, _MOST_SINGLETS = 8, (1.8, 3.4), 0.12
# The residual's norm over the macromolecules'.
_MOST_LEFT = 0.5


def remains(acquisition: Acquisition) -> Tensor:
    """Singlets [singlet, time], each with its usual SD as a share of the macromolecules' area."""
    ppm, share = torch.tensor(table("fit.yaml")["nulled"]["remains"]).T
    time_s = acquisition.time_s() + acquisition.delay_s
    return share[:, None] * voigt(
        time_s, offset_hz(ppm, acquisition.frequency_mhz), _NATURAL_WIDTH_HZ
    )


def surroundings(acquisition: Acquisition) -> Tensor:
    """FIDs [signal, time] for water, an offset and a marker at 0 ppm, in both phases.

    Each has its usual SD as a share of the macromolecules' area.
    """
    ppm, width_ppm, share = torch.tensor(table("fit.yaml")["nulled"]["surroundings"]).T
    mhz = acquisition.frequency_mhz
    lines = share[:, None] * voigt(acquisition.time_s(), offset_hz(ppm, mhz), width_ppm * mhz)
    return torch.cat([lines, 1j * lines])


def cleaned_macromolecules(fid: Tensor, acquisition: Acquisition, lines: LineTable) -> Tensor:
    """Fit a nulled scan, and keep only its macromolecules: aligned, phased, and free of noise.

    They are `lines` with a wide prior on their variation, so the scan decides their shape. All but
    the shift, the phase and the shim is linear, and is solved for by ridge regression.

    Args:
        fid: [time], without any large water peak.
        acquisition: Its sequence and grid.
        lines: The macromolecules that are expected.

    Raises:
        InputError: If the scan does not look like macromolecules.
    """
    band, mhz = Band(acquisition, *_RANGE_PPM), acquisition.frequency_mhz
    time_s, mean = acquisition.time_s(), lines.line_fids(acquisition).sum(0)
    smooth = voigt(time_s, gauss_hz=_FINEST_PPM * mhz)
    own = torch.cat([mean[None], _WIDER * variation_fids(lines, acquisition) * smooth])
    area = lines.areas_at(acquisition).sum()
    shimmed = band.coarse(torch.cat([own, area * remains(acquisition)]))
    others = band.spectrum(area * surroundings(acquisition))
    fid = fid / fid.abs().max()

    # The start is the best match over shifts, with the first milliseconds faded in against offsets.
    shifts_hz = mhz * torch.linspace(-_SEARCH_PPM, _SEARCH_PPM, _SEARCH_STEPS)
    faded = mean * (time_s * mhz).clamp(max=1).square()
    matches = (fid * voigt(time_s, -shifts_hz)) @ faded.conj() / (mean @ faded.conj())
    best = int(matches.abs().argmax())
    fid = fid / matches[best]
    noise = noise_sd(fid, acquisition) * math.sqrt(band.kept / acquisition.points)
    error = math.hypot(noise, _MODEL_ERROR * band.spectrum(mean).abs().max())

    def solve(z: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """The weights of the linear signals, their spectra, and the residual with the priors."""
        shift_hz, phase_rad = shifts_hz[best] + z[0] * _SHIFT_SD_PPM * mhz, z[1] * _PHASE_SD_RAD
        shim_hz = _USUAL_SHIM_PPM * mhz * math.exp(z[2] * _SHIM_LOG_SD)
        spectra = torch.cat(
            [band.coarse_spectrum(shimmed * voigt(band.time_s, 0.0, shim_hz)), others]
        )
        rows = as_real(spectra).double() / error
        data = band.spectrum(fid * voigt(time_s, -shift_hz, phase_rad=-phase_rad)) - spectra[0]
        target = as_real(data).double() / error
        weights = torch.linalg.solve(rows @ rows.T + torch.eye(len(rows)), rows @ target)
        return weights, spectra, torch.cat([target - weights @ rows, weights, torch.from_numpy(z)])

    from scipy.optimize import least_squares

    # SciPy's difference step is relative, so the search runs about 1 and not 0.
    z = least_squares(lambda z: solve(z - 1)[2].numpy(), np.ones(3), diff_step=0.02).x - 1
    weights, spectra, residual = solve(z)
    weights = weights.float() + (torch.arange(len(weights)) == 0)
    kept = mix(weights[None, : len(own)], spectra[: len(own)])[0]
    late = band.spectrum(fid * (time_s * mhz / _LATE).clamp(max=1) ** 4)
    low_hz, high_hz = (offset_hz(ppm, mhz) for ppm in _SINGLETS_PPM)
    singlets = late[(band.frequency_hz > low_hz) & (band.frequency_hz < high_hz)].abs().max()
    height, left = kept.abs().max(), error * residual[: 2 * len(kept)].norm()
    if height < _LEAST_SNR * noise:
        raise InputError("it shows no macromolecules above its noise")
    if singlets > _MOST_SINGLETS * height + _LEAST_SNR * noise or left > _MOST_LEFT * kept.norm():
        raise InputError("it does not look metabolite-nulled: too much of it is not macromolecules")
    return mix(weights[None, : len(own)], own)[0]
