"""Our own pulses: Shinnar-Le Roux pulses, and gradient-modulated adiabatic ones."""

import numpy as np

from mrsbench.physics.waveforms import ShapedPulse

_SLR_STEPS = 64
_ADIABATIC_STEPS = 240
# Of the grid on which the polynomials are factored.
_OVERSAMPLING = 32
# Keeps |B| below 1, where log |A| exists.
_HEADROOM = 1e-5
# Of GOIA-WURST(16, 4): the orders of the amplitude and the gradient, and the gradient's dip.
_AMPLITUDE_ORDER, _GRADIENT_ORDER, _GRADIENT_DIP = 16, 4, 0.85


def slr_pulse(duration_ms: float, time_bandwidth: float, flip_deg: float) -> ShapedPulse:
    """A linear-phase slice-selective pulse (Pauly et al., IEEE Trans Med Imaging 1991;10:53).

    The slab's profile is the polynomial B, a Hamming-windowed sinc of height sin(flip / 2). A is
    the minimum-phase polynomial with |A|^2 + |B|^2 = 1. The inverse transform then peels the steps
    off one at a time, since the lowest coefficients of A and B tell the last step's angle.
    """
    time = (np.arange(_SLR_STEPS) + 0.5) / _SLR_STEPS - 0.5
    b = np.sinc(time_bandwidth * time) * np.hamming(_SLR_STEPS)
    size = _OVERSAMPLING * _SLR_STEPS
    profile = np.abs(np.fft.fft(b, size))
    scale = (1 - _HEADROOM) * np.sin(np.radians(flip_deg) / 2) / profile.max()
    b, profile = b * scale, profile * scale

    cepstrum = np.fft.ifft(np.log(1 - profile**2) / 2)
    cepstrum[1 : size // 2] *= 2
    cepstrum[size // 2 + 1 :] = 0
    a = np.fft.ifft(np.exp(np.fft.fft(cepstrum))).real[:_SLR_STEPS]

    half_angles = np.zeros(_SLR_STEPS)
    for step in reversed(range(_SLR_STEPS)):
        half_angles[step] = np.arctan2(b[0], a[0])
        cos, sin = np.cos(half_angles[step]), np.sin(half_angles[step])
        a, b = (cos * a + sin * b)[:-1], (cos * b - sin * a)[1:]
    return ShapedPulse(half_angles / np.pi + 0j, np.ones(_SLR_STEPS), duration_ms)


def goia_pulse(duration_ms: float, time_bandwidth: float) -> ShapedPulse:
    """GOIA-WURST(16, 4), an adiabatic refocusing pulse (Andronesi et al., JMR 2010;203:283).

    Over the time u from -1 to 1, with s = |sin(pi u / 2)|, the amplitude is 1 - s^16 and the
    gradient g = 0.15 + 0.85 s^4. The frequency is g times the integral of amplitude^2 / g, which
    makes the sweep equally adiabatic at all positions.
    """
    time = 2 * (np.arange(_ADIABATIC_STEPS) + 0.5) / _ADIABATIC_STEPS - 1
    sine = np.abs(np.sin(np.pi * time / 2))
    amplitude = 1 - sine**_AMPLITUDE_ORDER
    gradient = 1 - _GRADIENT_DIP + _GRADIENT_DIP * sine**_GRADIENT_ORDER
    swept = _running_sum(amplitude**2 / gradient)
    place_in_slab = (swept - swept.mean()) / np.ptp(swept)
    phase_turns = _running_sum(time_bandwidth * gradient * place_in_slab) / _ADIABATIC_STEPS
    shape = amplitude * np.exp(2j * np.pi * phase_turns)
    return ShapedPulse.calibrated(shape, gradient, duration_ms, 180)


def _running_sum(values: np.ndarray) -> np.ndarray:
    """Up to the middle of each step."""
    return values.cumsum() - values / 2
