"""What lies under the metabolites: baseline, water's tail, lipids and macromolecule variation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mrsbench.fitting.band import Band, as_real
from mrsbench.fitting.priors import Group
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import offset_hz
from mrsbench.physics.macromolecules import LineTable
from mrsbench.physics.signal import voigt
from mrsbench.physics.tables import table

_POSITIONS = 24
# The components skip the common line shape, so they span the usual ones.
_SHIM_PPM = (0.01, 0.08)


def background(
    acquisition: Acquisition, band: Band, height: float, lines: LineTable, measured: bool
) -> tuple[list[Group], Tensor]:
    """Groups of linear parameters, and their FIDs [parameter, time].

    `height` is that of a typical spectrum, and `measured` tells that the basis has its own
    macromolecules, from which a spectrum departs less than from `lines`.
    """
    groups, fids = [], []
    for name, row in table("fit.yaml")["background"].items():
        family = _family(acquisition, row)
        components = _principal(torch.cat([family, 1j * family]), band, row["components"])
        tallest = band.spectrum(components).abs().square().sum(0).max().sqrt()
        groups.append(Group.from_table(name, len(components), row, relative=True))
        fids.append(components * (height / tallest))
    row = table("fit.yaml")["macromolecules"]
    components = _principal(_variations(acquisition, lines, row), band, row["components"])
    sd = row["measured_factor"] if measured else 1.0
    groups.append(Group("macromolecule_variation", len(components), sd, row["dof"], relative=True))
    return groups, torch.cat([*fids, components])


def typical_macromolecules(lines: LineTable) -> LineTable:
    """`lines` with the areas that they have in a typical brain, in mM of protons."""
    return replace(lines, area=lines.area * table("fit.yaml")["macromolecules"]["typical_area_mm"])


def _family(acquisition: Acquisition, row: Mapping[str, Any]) -> Tensor:
    """Lines of equal height, at every position and width that `row` allows."""
    time_s, mhz = acquisition.time_s(), acquisition.frequency_mhz
    if "ppm" not in row:
        return (time_s == 0).to(torch.complex64)[None]
    ppm = torch.linspace(*row["ppm"], steps=_POSITIONS)[:, None]
    width_hz = mhz * torch.tensor(row["width_ppm"])
    gaussian = row.get("gaussian_share", 1.0)
    lines = voigt(time_s, offset_hz(ppm, mhz), (1 - gaussian) * width_hz, gaussian * width_hz)
    distance_ppm, heights = torch.tensor([[0.0, 1.0], *row.get("companions", [])]).T
    pattern = (heights[:, None] * voigt(time_s, distance_ppm * mhz)).sum(0)
    return (lines * width_hz[:, None] * pattern).flatten(0, 1)


def _variations(acquisition: Acquisition, lines: LineTable, row: Mapping[str, Any]) -> Tensor:
    """One SD of change in each group's area, and in each line's width and position."""
    time_s, mhz = acquisition.time_s(), acquisition.frequency_mhz
    each = lines.line_fids(acquisition)
    changes = [
        row["area_sd"] * lines.group_fids(acquisition),
        lines.line_fids(acquisition, 1 + row["width_sd"]) - each,
        each * (voigt(time_s, row["shift_sd_ppm"] * mhz) - 1),
    ]
    shims = voigt(time_s, lorentz_hz=torch.tensor(_SHIM_PPM) * mhz) / len(_SHIM_PPM) ** 0.5
    return (torch.cat(changes)[:, None] * shims).flatten(0, 1)


def _principal(family: Tensor, band: Band, count: int) -> Tensor:
    """The `count` mixtures of `family` that carry most of its variance within the band."""
    rows = as_real(band.spectrum(family)).double()
    mixing = torch.linalg.eigh(rows @ rows.T).eigenvectors.flip(1)[:, :count]
    return mixing.T.to(family.dtype) @ family
