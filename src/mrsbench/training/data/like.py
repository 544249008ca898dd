"""Simulated spectra that are like a user's scans."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.physics.acquisition import Acquisition, SequenceName
from mrsbench.physics.macromolecules import Species
from mrsbench.quantification.collection import Collection
from mrsbench.quantification.inputs import OpenScan
from mrsbench.quantification.scan_basis import usual_pulses
from mrsbench.simulation.protocol import OtherSequence, Protocol
from mrsbench.simulation.ranges import Positive, PositiveRange
from mrsbench.training.data.simulated import SimulatedData, SimulatedSettings

# Of each file, spread evenly over it.
_MOST_SPECTRA = 128
# The share of the spectra at either end that do not set a range.
_OUTLIERS = 0.05
# Protocols define SNR on the mean of three singlets, which is about this share of the highest peak.
_MEAN_PEAK_SHARE = 0.65
# A spectrum this wide holds all signals, and a wider one only takes longer to simulate.
_ENOUGH_PPM = 10


@dataclass(frozen=True)
class LikeSettings(SimulatedSettings):
    """`scan` is a scan or a folder, and the next keys are flags of `quantify`.

    Attributes:
        protocol: For human scans, all that the scans do not decide.
        rodent_protocol: The same for rodents.
        snr_factors: The range of SNR runs from this multiple of the lowest to that of the highest.
        linewidth_factors: The same for the linewidth.
    """

    scan: Path
    sequence: SequenceName | None
    te_ms: Positive | None
    frequency_mhz: Positive | None
    bandwidth_hz: Positive | None
    species: Species | None
    pulses: str | None
    rodent_protocol: Protocol
    snr_factors: PositiveRange
    linewidth_factors: PositiveRange


class LikeData(SimulatedData):
    """The scans only shape the protocol. No spectrum or label of theirs is trained on."""

    settings_type: ClassVar[type] = LikeSettings

    def __init__(self, settings: LikeSettings, seed: int) -> None:
        super().__init__(replace(settings, protocol=protocol_like(settings)), seed)
        protocol = self.task.protocol
        (least, most), (narrowest, widest) = protocol.snr.range, protocol.linewidth_hz
        print(
            f"Like {settings.scan.name}: {protocol.macromolecules.table}, {protocol.acquisition}, "
            f"{protocol.pulses} pulses, SNR {least:g} to {most:g}, "
            f"{narrowest:g} to {widest:g} Hz wide"
        )


def protocol_like(settings: LikeSettings) -> Protocol:
    """The protocol for the commonest acquisition among the scans, and for their other sequences."""
    keys = ("sequence", "te_ms", "frequency_mhz", "bandwidth_hz", "species", "pulses")
    collection = Collection(settings.scan, **{key: getattr(settings, key) for key in keys})
    seen, figures = Counter[tuple[Acquisition, Species, str]](), []
    for _, scan in collection.scans():
        pulses = settings.pulses or usual_pulses(scan.scan.header, scan.species)
        seen[scan.acquisition, scan.species, pulses] += 1
        figures.append(_snr_and_linewidth(scan))
    (acquisition, species, pulses), *others = (kind for kind, _ in seen.most_common())
    sequences = [acquisition]
    for other, other_species, _ in others:
        if not other.same_field(acquisition) or other_species != species:
            raise InputError(
                f"{settings.scan} holds {species} scans ({acquisition}) and {other_species} scans "
                f"({other}); one model serves one field and one species"
            )
        sequences += [] if any(other.same_sequence(each) for each in sequences) else [other]
    snr, linewidth_hz = torch.cat(figures).T
    if not len(snr):
        raise InputError(f"the fit finds no brain spectrum in {settings.scan}; try quantify on it")

    base = settings.rodent_protocol if species == "rodent" else settings.protocol
    by_field = acquisition.frequency_mhz / base.acquisition.frequency_mhz
    narrowest_hz, widest_hz = _around(linewidth_hz, settings.linewidth_factors)

    def scaled(bounds: tuple[float, float], factor: float) -> tuple[float, float]:
        return round(bounds[0] * factor, 2), round(bounds[1] * factor, 2)

    acquisition = _narrowed(acquisition)
    # The window keeps its resolution in ppm, so that a network's layers keep their sizes.
    resolution_ppm = (
        base.acquisition.bandwidth_hz / base.window.fft_points / base.acquisition.frequency_mhz
    )
    fft_points = acquisition.bandwidth_hz / acquisition.frequency_mhz / resolution_ppm
    fft_points = 2 ** math.ceil(math.log2(max(fft_points / math.sqrt(2), acquisition.points)))
    return replace(
        base,
        name=settings.name,
        acquisition=acquisition,
        other_sequences=tuple(OtherSequence(a.sequence, a.te_ms) for a in sequences[1:]),
        pulses=pulses,
        window=replace(
            base.window,
            fft_points=fft_points,
            points=0,
            stop_ppm=float(base.window.ppm(base.acquisition)[-1]),
        ),
        snr=replace(base.snr, range=_around(_MEAN_PEAK_SHARE * snr, settings.snr_factors)),
        linewidth_hz=(
            max(narrowest_hz, base.basis_linewidth_hz),
            max(widest_hz, base.basis_linewidth_hz),
        ),
        target_linewidth_hz=round(base.target_linewidth_hz * by_field, 1),
        shift_hz=scaled(base.shift_hz, by_field),
        own_shift_hz=scaled(base.own_shift_hz, by_field),
        # T2 shortens about as the root of the field.
        own_linewidth_hz=scaled(base.own_linewidth_hz, math.sqrt(by_field)),
    )


def _narrowed(acquisition: Acquisition) -> Acquisition:
    """The same duration at a whole fraction of the bandwidth, if most of that holds only noise."""
    width_ppm = acquisition.bandwidth_hz / acquisition.frequency_mhz
    if (step := int(width_ppm / _ENOUGH_PPM)) < 2:
        return acquisition
    return replace(
        acquisition, bandwidth_hz=acquisition.bandwidth_hz / step, points=acquisition.points // step
    )


def _snr_and_linewidth(scan: OpenScan) -> Tensor:
    """[spectrum, 2], by the fit, for those of the scan's spectra in which it finds a brain."""
    rows = scan.rows[:: math.ceil(len(scan.rows) / _MOST_SPECTRA)]
    quality = scan.quantifier().fitted(scan.clean(rows).fid).quality
    return torch.stack([quality.snr, quality.linewidth_hz], dim=1)[quality.is_brain]


def _around(values: Tensor, factors: tuple[float, float]) -> tuple[float, float]:
    low, high = values.quantile(torch.tensor([_OUTLIERS, 1 - _OUTLIERS])).tolist()
    return round(factors[0] * low, 1), round(factors[1] * high, 1)
