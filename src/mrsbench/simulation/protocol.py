"""A protocol: the acquisition, and the range that each simulated parameter is drawn from."""

from dataclasses import dataclass
from typing import Annotated, Literal

import torch
from pydantic import AfterValidator, Field
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.physics.acquisition import Acquisition, Window
from mrsbench.physics.basis import Basis
from mrsbench.physics.macromolecules import line_table
from mrsbench.physics.metabolites import canonical_name, parts_of
from mrsbench.simulation.artefacts import Artefacts
from mrsbench.simulation.ranges import (
    Fraction,
    FractionRange,
    NonNegative,
    NonNegativeRange,
    Positive,
    PositiveRange,
    Range,
)


@dataclass(frozen=True)
class Snr:
    """The mean height of `peaks` in the phased real spectrum, over `noise_sds` noise SDs."""

    range: PositiveRange
    peaks: Annotated[tuple[Literal["tNAA", "tCr", "tCho"], ...], Field(min_length=1)]
    noise_sds: Positive
    log_uniform: bool = False


@dataclass(frozen=True)
class Macromolecules:
    """`ratio` is their integral over the metabolites', in the protocol's window.

    Each group's area and each line's width vary about the table's by the given fraction.
    """

    table: str
    ratio: NonNegativeRange
    area_spread: Fraction
    width_spread: Annotated[float, Field(ge=0, le=0.5)]

    def __post_init__(self) -> None:
        line_table(self.table)


@dataclass(frozen=True)
class Protocol:
    """Ranges are drawn uniformly and independently.

    `linewidth_hz` is the full width of a singlet, of which the basis brings `basis_linewidth_hz`.
    `gaussian_share` of the rest is Gaussian: 0 gives Lorentzian lines and more gives Voigt ones.
    Each metabolite then departs from the common line by `own_linewidth_hz` and `own_shift_hz`.
    Networks see the spectrum in `window`, and predict lines that are `target_linewidth_hz` wide.
    """

    name: str
    acquisition: Acquisition
    window: Window
    concentrations_mm: Annotated[
        dict[Annotated[str, AfterValidator(canonical_name)], NonNegativeRange], Field(min_length=1)
    ]
    macromolecules: Macromolecules
    snr: Snr
    linewidth_hz: PositiveRange
    shift_hz: Range
    phase_deg: Range
    artefacts: Artefacts
    basis_linewidth_hz: NonNegative
    target_linewidth_hz: Positive
    gaussian_share: FractionRange = (0.0, 0.0)
    own_linewidth_hz: Range = (0.0, 0.0)
    own_shift_hz: Range = (0.0, 0.0)

    def __post_init__(self) -> None:
        self.window.indices(self.acquisition)
        present = {name for name, (_, high) in self.concentrations_mm.items() if high > 0}
        if not any(present & {peak, *parts_of(peak)} for peak in self.snr.peaks):
            raise InputError(
                f"SNR is measured on {', '.join(self.snr.peaks)}, which concentrations_mm leaves "
                "out; change snr.peaks"
            )
        if max(map(abs, self.shift_hz)) > self.acquisition.bandwidth_hz / 10:
            raise InputError("shift_hz must stay within a tenth of the bandwidth")

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.concentrations_mm)

    def concentration_bounds_mm(self) -> Tensor:
        """[2, metabolite]: the lows, then the highs."""
        return torch.tensor(list(self.concentrations_mm.values())).T


@dataclass(frozen=True)
class Task:
    """What a model is built for: a protocol, and a basis on its grid that has its metabolites."""

    protocol: Protocol
    basis: Basis

    @property
    def names(self) -> tuple[str, ...]:
        return self.protocol.names

    @property
    def acquisition(self) -> Acquisition:
        return self.protocol.acquisition

    def ppm(self) -> Tensor:
        return self.protocol.window.ppm(self.acquisition)

    def spectrum(self, fid: Tensor) -> Tensor:
        """The complex spectrum in the protocol's window."""
        return self.protocol.window.spectrum(fid, self.acquisition)

    def target_spectra(self) -> Tensor:
        """Each metabolite's complex spectrum [metabolite, point] at the target linewidth."""
        basis = self.basis.select(self.names).broadened_to(self.protocol.target_linewidth_hz)
        return self.spectrum(basis.fids)
