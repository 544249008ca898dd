"""Macromolecule spectra, as tables of lines.

A line of area A at TE 0 has, at the time t after an echo at TE,

    A exp(2 pi i f t - (pi G t)^2 / (4 ln 2)) exp(-(t + TE) / T2) cos(pi J (t + TE))^n

G is the spread of chemical shifts among like residues, which grows with the field and is refocused.
T2 and the coupling J to n neighbours widen the line, and also weaken it with TE. T2 falls as a
power of the field. The tables of the papers' protocols have only A, f and G.
"""

from dataclasses import dataclass, replace
from typing import Literal, get_args

import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import offset_hz
from mrsbench.physics.signal import LONGEST_DECAY, voigt
from mrsbench.physics.tables import table

Species = Literal["human", "rodent"]
SPECIES: tuple[Species, ...] = get_args(Species)
# Above this field, far more scanners are for animals than for people.
_MOSTLY_ANIMALS_TESLA = 8
_T2_TESLA = 3


@dataclass(frozen=True)
class Decay:
    """What makes lines depend on TE. Tensors are [line]; `t2_ms` is at 3 T."""

    t2_ms: Tensor
    coupling_hz: Tensor
    neighbours: Tensor
    field_exponent: Tensor | float

    def __call__(self, acquisition: Acquisition) -> Tensor:
        """[line, time]: the last two factors of the module's equation."""
        elapsed_s = acquisition.time_s() + acquisition.te_ms / 1000
        rate = 1000 / self.t2_ms * (acquisition.field_tesla / _T2_TESLA) ** self.field_exponent
        coupled = torch.cos(torch.pi * self.coupling_hz[:, None] * elapsed_s)
        relaxed = (-(rate[:, None] * elapsed_s).clamp(max=LONGEST_DECAY)).exp()
        return relaxed * coupled ** self.neighbours[:, None]


@dataclass(frozen=True)
class LineTable:
    """Tensors are [line].

    Attributes:
        groups: The names of the sets of lines that vary together.
        group: Each line's index in `groups`.
        area: In mM of protons, in a typical brain.
        decay: None for a table that describes one acquisition, and so has no TE.
        area_sd: Of each area between nulled scans, as a share, where it was measured.
    """

    groups: tuple[str, ...]
    group: Tensor
    ppm: Tensor
    width_ppm: Tensor
    area: Tensor
    decay: Decay | None = None
    area_sd: Tensor | None = None

    def line_fids(self, acquisition: Acquisition, width_factor: float = 1.0) -> Tensor:
        """[line, time], each line with its own area and `width_factor` times its G."""
        lines = voigt(
            acquisition.time_s() + acquisition.delay_s,
            offset_hz(self.ppm, acquisition.frequency_mhz),
            gauss_hz=self.width_ppm * acquisition.frequency_mhz * width_factor,
        )
        return self.area[:, None] * (
            lines if self.decay is None else lines * self.decay(acquisition)
        )

    def areas_at(self, acquisition: Acquisition) -> Tensor:
        """[line]: what the echo time leaves of each area."""
        return self.area if self.decay is None else self.area * self.decay(acquisition)[:, 0].abs()


def table_for(acquisition: Acquisition) -> Species:
    """The likely species of a scan whose header does not tell."""
    return likely_species(acquisition.field_tesla)


def likely_species(field_tesla: float) -> Species:
    return "rodent" if field_tesla > _MOSTLY_ANIMALS_TESLA else "human"


def line_table(name: str) -> LineTable:
    """The measured macromolecules of a species, or a table of data/macromolecules.yaml."""
    if name in SPECIES:
        return _measured(name)
    tables = table("macromolecules.yaml")
    if name not in tables:
        known = ", ".join([*SPECIES, *tables])
        raise InputError(f"no macromolecule table is named {name!r}; use {known}")
    if "blend" in tables[name]:
        return _blend(tables[name]["blend"])
    groups = tables[name]["groups"]
    rows = []
    for index, group in enumerate(groups.values()):
        total = sum(width * height for _, width, height in group["lines"])
        for ppm, width, height in group["lines"]:
            rows.append([index, ppm, width, group["area"] * width * height / total])
    indices, ppms, widths_hz, areas = torch.tensor(rows).T
    widths_ppm = widths_hz / tables[name]["frequency_mhz"]
    return LineTable(tuple(groups), indices.long(), ppms, widths_ppm, areas)


def typical_lines(name: str) -> LineTable:
    """`line_table`, with the areas of a typical brain also where a table's are only relative."""
    lines = line_table(name)
    if name in SPECIES:
        return lines
    return replace(lines, area=lines.area * table("fit.yaml")["macromolecules"]["typical_area_mm"])


def _measured(species: str) -> LineTable:
    stored = table("measured_macromolecules.yaml")
    column = dict(zip(stored["columns"], torch.tensor(stored["lines"]).T, strict=True))
    exponent = stored["t2_field_exponent"]
    decay = Decay(column["t2_ms"], column["coupling_hz"], column["neighbours"], exponent)
    names = tuple(f"M{ppm:.2f}" for ppm in column["ppm"].tolist())
    each_alone = torch.arange(len(names))
    shapes = column["ppm"], column["width_ppm"], column[species]
    return LineTable(names, each_alone, *shapes, decay, column["area_sd"])


def _blend(shares: dict[str, float]) -> LineTable:
    groups: tuple[str, ...] = ()
    columns = []
    for name, share in shares.items():
        part = line_table(name)
        columns.append((part.group + len(groups), part.ppm, part.width_ppm, share * part.area))
        groups += tuple(f"{name} {group}" for group in part.groups)
    group, ppm, width_ppm, area = map(torch.cat, zip(*columns, strict=True))
    return LineTable(groups, group, ppm, width_ppm, area)
