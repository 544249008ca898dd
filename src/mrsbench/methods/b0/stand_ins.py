"""Spectra summed over a voxel's field, and the pairs that stand in for measured ones."""

from dataclasses import dataclass, replace

import torch
from pydantic import PositiveInt
from torch import Generator, Tensor

from mrsbench.methods.b0.voxels import SyntheticMap
from mrsbench.physics.conventions import REFERENCE_PPM
from mrsbench.physics.field_maps import dephasing, spread_hz
from mrsbench.physics.measures import linewidth_hz, peak_height
from mrsbench.physics.signal import voigt
from mrsbench.simulation.artefacts import Artefacts
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.pairs import Pairs
from mrsbench.simulation.protocol import Task
from mrsbench.simulation.ranges import Fraction, NonNegative, PositiveRange, Range, uniform
from mrsbench.simulation.simulator import Draw, Simulator

_LINE_REACH_PPM = 0.3


@dataclass(frozen=True)
class StandIns:
    """What stands in for measured pairs, with what the plain simulator lacks.

    `subject_share` of each concentration's place in its range is the subject's, and the rest the
    voxel's. Noise is set by `flat_snr`, the SNR in a uniform field, so a poor field costs SNR too.
    It also lets through more water: `water_mm_per_hz` for each Hz of spread.
    """

    head: SyntheticMap
    voxels_per_subject: PositiveInt
    subject_share: Fraction
    flat_snr: PositiveRange
    water_mm_per_hz: NonNegative
    water_phase_deg: Range
    artefacts: Artefacts


class FieldSimulator:
    """The task's spectra, with lines `natural_linewidth_hz` wide that a field then broadens."""

    def __init__(self, task: Task, natural_linewidth_hz: tuple[float, float]) -> None:
        protocol = replace(task.protocol, linewidth_hz=natural_linewidth_hz, gaussian_share=(0, 0))
        self.task = replace(task, protocol=protocol)
        self._simulator = Simulator(self.task)
        self._time_s = task.acquisition.time_s()

    def __call__(
        self, field_hz: Tensor, generator: Generator, concentrations_mm: Tensor | None = None
    ) -> Batch:
        """Spectra summed over each field, with the protocol's SNR after broadening."""
        draw, _, height = self._draw(field_hz, generator, concentrations_mm)
        batch = self._simulator.realise(replace(draw, snr=draw.snr / height), generator)
        return replace(batch, snr=draw.snr)

    def subject(self, field_hz: Tensor, settings: StandIns, generator: Generator) -> Pairs:
        """Stand-in pairs for the voxels of one subject."""
        task, count = self.task, len(field_hz)
        low, high = task.protocol.concentration_bounds_mm()
        places = uniform((0, 1), generator, count + 1, len(low))
        concentrations_mm = low.lerp(high, places[1:].lerp(places[0], settings.subject_share))
        draw, line, height = self._draw(field_hz, generator, concentrations_mm)

        water = 2 * settings.water_mm_per_hz * spread_hz(field_hz)
        phase_rad = uniform(settings.water_phase_deg, generator, count).deg2rad()
        baseline = torch.polar(water, phase_rad)[:, None] * line
        peak = self._simulator.peak_height(draw.signal)
        baseline = settings.artefacts.apply(baseline, peak * height, task.acquisition, generator)

        signal = replace(draw.signal, baseline=baseline)
        snr = uniform(settings.flat_snr, generator, count)
        fid = self._simulator.realise(replace(draw, signal=signal, snr=snr), generator).fid
        amplitudes = signal.amplitudes.index_fill(1, torch.arange(len(low)), 0)
        under = task.spectrum(self._simulator.clean(replace(signal, amplitudes=amplitudes))).real
        return Pairs(fid, concentrations_mm, snr * height, draw.linewidth_hz, field_hz, under)

    def _draw(
        self, field_hz: Tensor, generator: Generator, concentrations_mm: Tensor | None
    ) -> tuple[Draw, Tensor, Tensor]:
        """Also a singlet's FID, and its height over the height that it has in a uniform field."""
        draw = self._simulator.draw(len(field_hz), generator, concentrations_mm)
        distortion = dephasing(field_hz, self.task.acquisition)
        natural = voigt(self._time_s, lorentz_hz=draw.linewidth_hz)
        line = natural * distortion
        around = self.task.acquisition, REFERENCE_PPM, _LINE_REACH_PPM
        draw = replace(
            draw,
            signal=replace(draw.signal, distortion=distortion),
            linewidth_hz=linewidth_hz(line, *around),
        )
        return draw, line, peak_height(line, *around) / peak_height(natural, *around)
