"""Measuring the spectral width of a basis whose files do not state it."""

from collections.abc import Sequence

import numpy as np

from mrsbench.io.bases.standardising import SINGLETS, strongest_singlet
from mrsbench.physics.spin_systems import spin_system

_SEARCH_POINTS = 2**17
# Simulators agree on a singlet's place to a few thousandths of a ppm.
_MISPLACED_PPM = 0.03
_LEAST_SPAN_PPM = 0.9
_DOUBLETS = ("Lac", "Ala")
# Lactate's and alanine's doublets are this wide at 0.7 T.
_WIDEST_DOUBLET_PPM = 0.25


def spectral_width_ppm(names: Sequence[str], fids: np.ndarray) -> float | None:
    """The bandwidth over the spectrometer frequency, from the distances between singlets.

    A singlet at d ppm turns by (d - centre) / width cycles a point, so the width is the slope of
    d against that turn, whichever the centre and the orientation.

    Args:
        names: Our names of the elements.
        fids: [element, time].

    Returns:
        The width, or None if the singlets are too few or do not lie on one line.
    """
    present = [name for name in SINGLETS if name in names]
    known_ppm = np.array([strongest_singlet(name)[0] for name in present])
    if not present or np.ptp(known_ppm) < _LEAST_SPAN_PPM:
        return None
    spectra = _own_lines(fids[[names.index(name) for name in present]])
    cycles = spectra.argmax(1) / spectra.shape[1]
    if not np.ptp(cycles):
        return None
    slope, intercept = np.polyfit(cycles, known_ppm, 1)
    on_line = abs(slope * cycles + intercept - known_ppm).max() < _MISPLACED_PPM
    return float(abs(slope)) if on_line else None


def frequency_by_coupling_mhz(
    names: Sequence[str], fids: np.ndarray, width_ppm: float
) -> float | None:
    """The spectrometer frequency, to about 10%, or None if no methyl doublet is resolved.

    A doublet is split by J Hz at any field, which is J / frequency in ppm. `names` and `fids` are
    as in `spectral_width_ppm`, and `width_ppm` is its result.
    """
    from scipy.signal import find_peaks

    name = next((name for name in _DOUBLETS if name in names), None)
    if name is None:
        return None
    spectrum = _own_lines(fids[[names.index(each) for each in (name, *SINGLETS) if each in names]])[
        0
    ]
    ppm_per_point, top = width_ppm / len(spectrum), int(spectrum.argmax())
    reach = round(_WIDEST_DOUBLET_PPM / ppm_per_point)
    near = spectrum[max(top - reach, 0) : top + reach]
    peaks, _ = find_peaks(near, height=near.max() / 2, prominence=near.max() / 3)
    if len(peaks) != 2:
        return None
    coupling_hz = max(hz for group in spin_system(name) for *_, hz in group.couplings_hz)
    return float(coupling_hz / (np.ptp(peaks) * ppm_per_point))


def _own_lines(fids: np.ndarray) -> np.ndarray:
    """Finely sampled magnitude spectra, less a reference singlet that all of them share."""
    points = fids.shape[1]
    # The window shortens each line's tails, and keeps it from ringing.
    spectra = abs(np.fft.fft(fids * np.hanning(points), max(_SEARCH_POINTS, points)))
    return np.fft.fftshift(spectra - spectra.min(0), axes=1)
