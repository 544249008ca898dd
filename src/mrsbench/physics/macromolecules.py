"""Macromolecule spectra, as groups of Gaussian lines."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import offset_hz
from mrsbench.physics.signal import voigt
from mrsbench.physics.tables import table


@dataclass(frozen=True)
class LineTable:
    """Tensors are [line]. `group` indexes `groups`."""

    groups: tuple[str, ...]
    group: Tensor
    ppm: Tensor
    width_ppm: Tensor
    area: Tensor

    def line_fids(self, acquisition: Acquisition, width_factor: float = 1.0) -> Tensor:
        """[line, time], each line with its own area."""
        lines = voigt(
            acquisition.time_s(),
            offset_hz(self.ppm, acquisition.frequency_mhz),
            gauss_hz=self.width_ppm * acquisition.frequency_mhz * width_factor,
        )
        return self.area[:, None] * lines


def table_for(acquisition: Acquisition) -> str:
    """The name of the table that suits a real scan at this field strength."""
    return "rat_9p4t" if acquisition.field_tesla > 5 else "invivo_3t"


def line_table(name: str) -> LineTable:
    tables = table("macromolecules.yaml")
    if name not in tables:
        raise InputError(f"no macromolecule table is named {name!r}; use {', '.join(tables)}")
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


def _blend(shares: dict[str, float]) -> LineTable:
    groups: tuple[str, ...] = ()
    columns = []
    for name, share in shares.items():
        part = line_table(name)
        columns.append((part.group + len(groups), part.ppm, part.width_ppm, share * part.area))
        groups += tuple(f"{name} {group}" for group in part.groups)
    return LineTable(groups, *map(torch.cat, zip(*columns, strict=True)))
