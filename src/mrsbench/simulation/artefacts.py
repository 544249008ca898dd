"""What spoils real spectra. Each artefact strikes a spectrum with its own `probability`.

A `height` is relative to the peak that defines the protocol's SNR, and is drawn log-uniformly.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import torch
from torch import Generator, Tensor

from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import offset_hz
from mrsbench.physics.signal import LONGEST_DECAY, delay, voigt
from mrsbench.physics.tables import tensor_on
from mrsbench.simulation.ranges import (
    Fraction,
    NonNegativeRange,
    PositiveRange,
    Range,
    log_uniform,
    uniform,
)

_ANY_PHASE = (-math.pi, math.pi)
_SHIM_POSITIONS = 12


@dataclass(frozen=True)
class Artefact(ABC):
    probability: Fraction

    @abstractmethod
    def spoil(self, fid: Tensor, peak: Tensor, grid: Acquisition, generator: Generator) -> Tensor:
        """`fid` [batch, time] with the artefact in every row. `peak` is the reference height."""


@dataclass(frozen=True)
class AddedSignal(Artefact):
    height: PositiveRange

    @abstractmethod
    def signal(self, count: int, grid: Acquisition, generator: Generator) -> Tensor:
        """FIDs [batch, time] whose spectra are about 1 high. They may stop once decayed."""

    def spoil(self, fid: Tensor, peak: Tensor, grid: Acquisition, generator: Generator) -> Tensor:
        height = peak * log_uniform(self.height, generator, len(fid))
        signal = height[:, None] * self.signal(len(fid), grid, generator)
        return fid + torch.nn.functional.pad(signal, (0, grid.points - signal.shape[1]))


@dataclass(frozen=True)
class ResidualWater(AddedSignal):
    """Two Lorentzian lines of any phase, since suppression leaves no simple line."""

    ppm: Range
    linewidth_hz: PositiveRange

    def signal(self, count: int, grid: Acquisition, generator: Generator) -> Tensor:
        lines = voigt(
            grid.time_s(generator.device),
            offset_hz(uniform(self.ppm, generator, count, 2), grid.frequency_mhz),
            lorentz_hz=uniform(self.linewidth_hz, generator, count, 2),
            phase_rad=uniform(_ANY_PHASE, generator, count, 2),
        )
        return _mix(lines, (1.0, 0.5))


@dataclass(frozen=True)
class Lipids(AddedSignal):
    """Broad lines, each [ppm, relative height], that share a width, a shift and a phase."""

    lines: tuple[tuple[float, float], ...]
    linewidth_ppm: PositiveRange
    shift_ppm: Range
    phase_deg: Range

    def signal(self, count: int, grid: Acquisition, generator: Generator) -> Tensor:
        places_ppm, heights = zip(*self.lines, strict=True)
        width_hz = uniform(self.linewidth_ppm, generator, count, 1) * grid.frequency_mhz
        ppm = tensor_on(width_hz, places_ppm)
        lines = voigt(
            _lifetime_s(grid, self.linewidth_ppm[0], generator),
            offset_hz(ppm + uniform(self.shift_ppm, generator, count, 1), grid.frequency_mhz),
            lorentz_hz=0.4 * width_hz,
            gauss_hz=0.77 * width_hz,
            phase_rad=uniform(self.phase_deg, generator, count, 1).deg2rad(),
        )
        return _mix(lines, heights)


@dataclass(frozen=True)
class Ghost(AddedSignal):
    """An echo from outside the voxel that peaks `time_ms` into the FID: ripples in the spectrum."""

    ppm: Range
    time_ms: NonNegativeRange
    duration_ms: PositiveRange

    def signal(self, count: int, grid: Acquisition, generator: Generator) -> Tensor:
        time_s = grid.time_s(generator.device)
        centre_s = uniform(self.time_ms, generator, count, 1) / 1000
        duration_s = uniform(self.duration_ms, generator, count, 1) / 1000
        exponent = -4 * math.log(2) * ((time_s - centre_s) / duration_s).square()
        area = duration_s * grid.bandwidth_hz * math.sqrt(math.pi / (4 * math.log(2)))
        carrier = voigt(
            time_s,
            offset_hz(uniform(self.ppm, generator, count), grid.frequency_mhz),
            phase_rad=uniform(_ANY_PHASE, generator, count),
        )
        return carrier * (exponent.clamp(min=-36).exp() / area)


@dataclass(frozen=True)
class RollingBaseline(AddedSignal):
    """Four broad Gaussian humps of any phase."""

    ppm: Range
    linewidth_ppm: PositiveRange

    def signal(self, count: int, grid: Acquisition, generator: Generator) -> Tensor:
        humps = voigt(
            _lifetime_s(grid, self.linewidth_ppm[0], generator),
            offset_hz(uniform(self.ppm, generator, count, 4), grid.frequency_mhz),
            gauss_hz=uniform(self.linewidth_ppm, generator, count, 4) * grid.frequency_mhz,
            phase_rad=uniform(_ANY_PHASE, generator, count, 4),
        )
        return _mix(humps, (1.0,) * 4)


@dataclass(frozen=True)
class EddyCurrents(Artefact):
    """A frequency offset that dies away exponentially, and so skews every line."""

    offset_hz: Range
    decay_ms: PositiveRange

    def spoil(self, fid: Tensor, peak: Tensor, grid: Acquisition, generator: Generator) -> Tensor:
        decay_s = uniform(self.decay_ms, generator, len(fid), 1) / 1000
        turns = uniform(self.offset_hz, generator, len(fid), 1) * decay_s
        angle = 2 * math.pi * turns * -torch.expm1(-grid.time_s(fid.device) / decay_s)
        return fid * torch.complex(angle.cos(), angle.sin())


@dataclass(frozen=True)
class UnevenShim(Artefact):
    """The field changes across the voxel, linearly and quadratically along each of its axes.

    Each term reaches `offset_hz` at the voxel's edge. Lines become flat-topped or skewed, and
    wider than the protocol's `linewidth_hz`.
    """

    offset_hz: Range

    def spoil(self, fid: Tensor, peak: Tensor, grid: Acquisition, generator: Generator) -> Tensor:
        x = (torch.arange(_SHIM_POSITIONS, device=fid.device) + 0.5) * 2 / _SHIM_POSITIONS - 1
        terms = torch.stack([x, 1.5 * x.square() - 0.5])
        for along_axis in uniform(self.offset_hz, generator, 3, len(fid), 2):
            fid = fid * voigt(grid.time_s(fid.device), along_axis @ terms).mean(1)
        return fid


@dataclass(frozen=True)
class FirstOrderPhase(Artefact):
    deg_per_ppm: Range

    def spoil(self, fid: Tensor, peak: Tensor, grid: Acquisition, generator: Generator) -> Tensor:
        delay_s = uniform(self.deg_per_ppm, generator, len(fid)) / 360 / grid.frequency_mhz
        return delay(fid, delay_s, grid.bandwidth_hz)


@dataclass(frozen=True)
class SuppressionEdge(Artefact):
    """Suppression also weakens what lies near water: a Gaussian notch of this half width."""

    half_width_ppm: PositiveRange

    def spoil(self, fid: Tensor, peak: Tensor, grid: Acquisition, generator: Generator) -> Tensor:
        hz = torch.fft.fftfreq(2 * grid.points, grid.dwell_s, device=fid.device)
        half_width_hz = uniform(self.half_width_ppm, generator, len(fid), 1) * grid.frequency_mhz
        notch = torch.exp2(-(hz / half_width_hz).square().clamp(max=LONGEST_DECAY))
        # The notch is cut from the absorption spectrum, so that what it takes is a FID too.
        absorption = (torch.fft.fft(fid, n=len(hz)) - fid[:, :1] / 2).real
        return fid - 2 * torch.fft.ifft(absorption * notch)[:, : grid.points]


@dataclass(frozen=True, kw_only=True)
class Artefacts:
    """Applied in this order, so that eddy currents and phase act on all that was added."""

    suppression_edge: SuppressionEdge = field(default=SuppressionEdge(0.0, (0.2, 0.4)))
    water: ResidualWater
    lipids: Lipids
    ghost: Ghost
    baseline: RollingBaseline
    eddy_currents: EddyCurrents
    first_order_phase: FirstOrderPhase
    uneven_shim: UnevenShim

    def any(self) -> bool:
        return any(getattr(self, each.name).probability > 0 for each in fields(self))

    def apply(self, fid: Tensor, peak: Tensor, grid: Acquisition, generator: Generator) -> Tensor:
        for each in fields(self):
            artefact: Artefact = getattr(self, each.name)
            if artefact.probability == 0:
                continue
            struck = uniform((0, 1), generator, len(fid)) < artefact.probability
            if not fid.is_cpu:
                # Spoiling all rows costs a GPU less than waiting to learn which are struck.
                fid = torch.where(struck[:, None], artefact.spoil(fid, peak, grid, generator), fid)
            elif struck.any():
                spoiled = artefact.spoil(fid[struck], peak[struck], grid, generator)
                fid = fid.index_put((struck,), spoiled)
        return fid


def _lifetime_s(grid: Acquisition, width_ppm: float, generator: Generator) -> Tensor:
    """The times during which a mostly Gaussian line of this width has any signal."""
    points = math.ceil(2 * grid.bandwidth_hz / (width_ppm * grid.frequency_mhz))
    return grid.time_s(generator.device)[:points]


def _mix(lines: Tensor, heights: Sequence[float]) -> Tensor:
    """Add up `lines` [batch, line, time], each scaled to its height in the spectrum."""
    areas = lines.abs().sum(-1) - 0.5
    weights = tensor_on(areas, heights) / areas
    return (weights[:, None].to(lines.dtype) @ lines)[:, 0]
