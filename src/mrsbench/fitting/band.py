"""The fit's view of a spectrum: a few hundred points, whatever the acquisition."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mrsbench.errors import InputError
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import REFERENCE_PPM, offset_hz
from mrsbench.physics.signal import voigt
from mrsbench.simulation.ranges import Range

# Of the coarse grid, which spans the fitted range and both guards. The brief one ends after 0.2 s
# at 3 T, by when all but the narrowest lines have died, and halves the cost of a Jacobian.
_WHOLE_POINTS, _BRIEF_POINTS = 320, 160
# On each side of the range. Within it the filter falls smoothly to zero, and lines may broaden and
# shift into it without wrapping round.
_GUARD_PPM = 0.65
# Of the bandwidth, on one side of its centre: all but the very edge.
_USABLE_SHARE = 0.49
_NARROWEST_PPM = 1
# Points before time zero, and as many after the FID, which hold the guard filter's ringing.
_MARGIN = 16


class Band(nn.Module):
    """The fitted range of a spectrum, and a coarse time grid on which to model it.

    Basis FIDs are filtered to the range and a guard on each side, and sampled coarsely. A line
    shape applied on that grid gives the same spectrum within the range as on the full one, at a
    fraction of the cost. The FID is used for about half a second at 3 T, and less at higher
    fields, by when a brain's signal has died.

    Attributes:
        low_ppm, high_ppm: The fitted range, cut to what was acquired.
        gaps_ppm: Stretches of it in which data and model are both set to zero.
        counted_share: The share of its points outside those gaps.
        step_hz: The distance between its points.
        kept: The number of the acquisition's samples that are used.
        oversampling: The factor by which zero-filling makes neighbouring points depend on another.
    """

    time_s: Tensor  # [coarse time], which starts before zero
    frequency_hz: Tensor  # [point], of the fitted range
    _bins: Tensor
    _filter: Tensor
    _ramp: Tensor
    _counted: Tensor

    def __init__(
        self,
        acquisition: Acquisition,
        low_ppm: float,
        high_ppm: float,
        gaps_ppm: Sequence[Range] = (),
        brief: bool = False,
    ) -> None:
        super().__init__()
        points = _BRIEF_POINTS if brief else _WHOLE_POINTS
        mhz, bandwidth_hz = acquisition.frequency_mhz, acquisition.bandwidth_hz
        if not high_ppm - low_ppm >= _NARROWEST_PPM:
            raise InputError(f"the fitted range must span at least {_NARROWEST_PPM} ppm")
        reach_ppm = _USABLE_SHARE * bandwidth_hz / mhz
        low_ppm = max(low_ppm, REFERENCE_PPM - reach_ppm)
        high_ppm = min(high_ppm, REFERENCE_PPM + reach_ppm)
        if high_ppm - low_ppm < _NARROWEST_PPM:
            raise InputError(
                f"{bandwidth_hz:g} Hz at {mhz:g} MHz leaves only {low_ppm:.1f} to {high_ppm:.1f} "
                "ppm to fit; check the bandwidth and the frequency"
            )
        span_hz = (high_ppm - low_ppm + 2 * _GUARD_PPM) * mhz
        self._length = round(points * bandwidth_hz / span_hz)
        self.kept = min(acquisition.points, round(self._length * (1 - 2 * _MARGIN / points)))
        self.step_hz = step_hz = bandwidth_hz / self._length
        guard = round(_GUARD_PPM * mhz / step_hz)
        self._fitted = slice(guard, points - guard)
        self.low_ppm, self.high_ppm, self.gaps_ppm = low_ppm, high_ppm, gaps_ppm
        self.oversampling = self._length / self.kept

        index = torch.arange(points)
        bins = index + round(offset_hz(low_ppm, mhz) / step_hz) - guard
        edge = (torch.minimum(index + 0.5, points - 0.5 - index) / guard).clamp(max=1)
        # A step from 0 to 1 with flat ends, whose ringing dies within the margin.
        taper = edge - torch.sin(2 * math.pi * edge) / (2 * math.pi)
        # The phase ramp delays the FID by the margin.
        response = torch.polar(taper, -2 * math.pi * index * _MARGIN / points)
        self.register_buffer("_bins", bins % self._length, persistent=False)
        self.register_buffer("_filter", response, persistent=False)
        self.register_buffer("time_s", (index - _MARGIN) / (points * step_hz), persistent=False)
        self.register_buffer("frequency_hz", bins[self._fitted] * step_hz, persistent=False)
        ramp = response[self._fitted] * voigt(self.frequency_hz, acquisition.delay_s)
        self.register_buffer("_ramp", ramp, persistent=False)
        counted = ~self._in_gap(REFERENCE_PPM + self.frequency_hz / mhz)
        self.register_buffer("_counted", counted, persistent=False)
        self.counted_share = float(counted.float().mean())
        if self.counted_share * (high_ppm - low_ppm) < _NARROWEST_PPM:
            raise InputError(f"the gaps leave less than {_NARROWEST_PPM} ppm to fit")

    def leaves_out(self, ppm: Tensor) -> Tensor:
        """Whether each chemical shift lies outside the range or in a gap."""
        return (ppm < self.low_ppm) | (ppm > self.high_ppm) | self._in_gap(ppm)

    def spectrum(self, fid: Tensor) -> Tensor:
        """The fitted range [..., point] of full FIDs [..., time], with the filter's phase ramp."""
        return self._fitted_part(self._filtered(fid))

    def coarse(self, fid: Tensor) -> Tensor:
        """Full FIDs [..., time] on the coarse grid `time_s`."""
        return torch.fft.ifft(self._filtered(fid))

    def coarse_spectrum(self, coarse: Tensor) -> Tensor:
        """What `spectrum` gives, for FIDs [..., coarse time]."""
        return self._fitted_part(torch.fft.fft(coarse))

    def phased(self, spectrum: Tensor) -> Tensor:
        """`spectrum` in absorption: without the ramps of the filter and of an acquisition delay."""
        return spectrum * self._ramp.conj()

    def _fitted_part(self, spectrum: Tensor) -> Tensor:
        spectrum = spectrum[..., self._fitted]
        return spectrum * self._counted if self.gaps_ppm else spectrum

    def _in_gap(self, ppm: Tensor) -> Tensor:
        inside = torch.zeros_like(ppm, dtype=torch.bool)
        for low, high in self.gaps_ppm:
            inside |= (ppm >= low) & (ppm <= high)
        return inside

    def _filtered(self, fid: Tensor) -> Tensor:
        spectrum = torch.fft.fft(fid[..., : self.kept], n=self._length)[..., self._bins]
        return (spectrum - fid[..., :1] / 2) * self._filter


def as_real(spectrum: Tensor) -> Tensor:
    """Complex [..., point] as real [..., 2 * point], for least squares."""
    return torch.view_as_real(spectrum).flatten(-2)


def as_complex(pairs: Tensor) -> Tensor:
    """The inverse of `as_real`."""
    return torch.view_as_complex(pairs.unflatten(-1, (-1, 2)))
