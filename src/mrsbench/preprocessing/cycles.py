"""Phase cycles and ISIS schemes, whose steps mean something only once they are combined.

A step of ISIS, as in SPECIAL (Mlynárik et al., Magn Reson Med 2006;56:965), holds the voxel's
signal V and that of a whole column, O, with alternating sign: V + O, V - O. Aligning such steps
would line up O, which is the larger. So whole cycles are combined first.
"""

import math

import torch
from torch import Tensor

from mrsbench.physics.acquisition import Acquisition
from mrsbench.preprocessing.probes import METABOLITES_PPM, WITH_LIPIDS_PPM, probes_of

_LENGTHS = (2, 4, 8, 16)
# How much more alike transients must be a whole cycle apart than half a cycle apart: in standard
# errors, and as a share of their energy. Breathing stays below that share.
_STANDARD_ERRORS = 4.0
_LEAST_CONTRAST = 0.1
_FEWEST_COMPARISONS = 4
# A cycle returns to its phase, within this, and a steady drift does not.
_RETURN_RAD = 0.5
# The plain sum is taken to be empty below this share of the energy. Drift leaks that much into it,
# but SPECIAL's voxel can truly be far weaker than its column.
_EMPTY_SHARE = 0.01
_EMPTY_SHARE_OF_SPECIAL = 1e-4


def find_cycle(
    fids: Tensor, acquisition: Acquisition, suppressed: bool = True, expected: int = 1
) -> tuple[int, float]:
    """The cycle that the transients of a scan go through.

    Args:
        fids: [spectrum, average, time], with zeros for the transients that are left out.
        acquisition: Of `fids`. SPECIAL has a cycle of at least 2.
        suppressed: False for a water scan.
        expected: A length to take where the transients are too few or too alike to show one.

    Returns:
        Its length, which is 1 if there is none, and the phase in radians by which the wanted
        signal advances with each step. That is 0 if the receiver followed the cycle, as is usual.
    """
    count, is_special = fids.shape[1], acquisition.sequence == "special"
    expected = max(expected, 2 if is_special else 1)
    length = 1 if count % expected else expected
    if count < _FEWEST_COMPARISONS + 2 and length == 1:
        return 1, 0.0
    probes = probes_of(fids, acquisition, WITH_LIPIDS_PPM if suppressed else None).fids
    differ_in_shape = False
    for trial in (trial for trial in _LENGTHS if count - trial >= max(trial, _FEWEST_COMPARISONS)):
        whole, half = (_products(probes, lag)[: count - trial] for lag in (trial, trial // 2))
        whole, half = (each[(whole != 0) & (half != 0)] for each in (whole, half))
        # Magnitudes see the steps of ISIS through any jitter of phase, but not a mere sign.
        by_size = _stands_out(whole.abs() - half.abs(), whole.abs().mean(), trial)
        by_phase = _stands_out(whole.real - half.real, whole.mean().abs(), trial)
        if by_size or (by_phase and whole.sum().angle().abs() < _RETURN_RAD):
            length, differ_in_shape = max(length, trial), differ_in_shape or by_size
    if length == 1 or differ_in_shape:
        return length, 0.0
    probes = probes_of(fids, acquisition, METABOLITES_PPM if suppressed else None).fids
    return length, _phase_step(
        probes, length, _EMPTY_SHARE_OF_SPECIAL if is_special else _EMPTY_SHARE
    )


def combine_cycles(fids: Tensor, length: int, phase_step_rad: float) -> Tensor:
    """The mean of each whole cycle of `fids` [spectrum, average, coil, time].

    A cycle that lacks a step would not cancel, so it becomes zero, or at the end is dropped.
    """
    if length == 1:
        return fids
    if fids.shape[1] < length:
        return torch.zeros_like(fids[:, :1])
    cycles = fids.unfold(1, length, length)
    steps = torch.arange(length, device=fids.device)
    mean = (cycles * torch.exp(-1j * phase_step_rad * steps)).mean(-1)
    return mean * cycles.any(3).any(2).all(2)[..., None, None]


def _products(probes: Tensor, lag: int) -> Tensor:
    """The inner product of each transient with the one `lag` later, summed over spectra."""
    return (probes[:, lag:] * probes[:, :-lag].conj()).sum((0, 2))


def _stands_out(contrasts: Tensor, energy: Tensor, length: int) -> bool:
    """Whether the mean of `contrasts` is large, and clear of its scatter from cycle to cycle."""
    if len(contrasts) < max(length, _FEWEST_COMPARISONS):
        return False
    means = contrasts.unfold(0, length, length).mean(1)
    # The steps of a cycle differ by design, but a few cycles tell little of their scatter.
    values = means if len(means) >= 2 * _FEWEST_COMPARISONS else contrasts
    error = values.std() / math.sqrt(len(values))
    return bool(values.mean() > max(_STANDARD_ERRORS * error, _LEAST_CONTRAST * energy))


def _phase_step(probes: Tensor, length: int, empty_share: float) -> float:
    """0 if the plain sum over a cycle holds signal, and otherwise the step that keeps the most."""
    harmonics = torch.fft.fft(probes.unfold(1, length, length))
    # Noise and jitter do not carry over to the next cycle.
    others = harmonics.roll(1, 1)
    energies = (harmonics * others.conj()).real.sum((0, 2))
    mean = energies.mean(0)
    error = energies.std(0, correction=0) / math.sqrt(len(energies))
    best = int(mean.argmax())
    is_empty = mean[0] < empty_share * mean[best] + _STANDARD_ERRORS * error[0]
    is_clear = mean[best] > _STANDARD_ERRORS * error[best]
    return 2 * math.pi * best / length if is_empty and is_clear else 0.0
