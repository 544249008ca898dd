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
# The components skip the common line shape, so they get a typical one.
_SHIM_PPM = 0.025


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
    variation = Group("macromolecule_variation", len(components), sd, row["dof"], relative=True)
    return [variation, *groups], torch.cat([components, *fids])


def typical_macromolecules(lines: LineTable) -> LineTable:
    """`lines` with the areas that they have in a typical brain, in mM of protons."""
    return replace(lines, area=lines.area * table("fit.yaml")["macromolecules"]["typical_area_mm"])


def _family(acquisition: Acquisition, row: Mapping[str, Any]) -> Tensor:
    """Lines of equal height, at every position and width that `row` allows."""
    time_s, mhz = acquisition.time_s(), acquisition.frequency_mhz
    if "ringing_points" in row:
        index = torch.arange(acquisition.points)
        lengths = torch.tensor(row["ringing_points"])[:, None]
        return ((-1) ** index * (-(index / lengths).clamp(max=30)).exp()).to(torch.complex64)
    ppm = torch.linspace(row["ppm"][0], row["ppm"][1], _POSITIONS)[:, None]
    width_hz = mhz * torch.tensor(row["width_ppm"])
    gaussian = row.get("gaussian_share", 1.0)
    lines = voigt(time_s, offset_hz(ppm, mhz), (1 - gaussian) * width_hz, gaussian * width_hz)
    distance_ppm, heights = torch.tensor([[0.0, 1.0], *row.get("companions", [])]).T
    pattern = (heights[:, None] * voigt(time_s, distance_ppm * mhz)).sum(0)
    return (lines * width_hz[:, None] * pattern).flatten(0, 1)


def _variations(acquisition: Acquisition, lines: LineTable, row: Mapping[str, Any]) -> Tensor:
    """Evenly spaced humps in phase, each a share of the macromolecules around it.

    They owe nothing to the table's own lines, so they also fill its gaps and move its peaks.
    """
    time_s, mhz, reach = acquisition.time_s(), acquisition.frequency_mhz, row["envelope_ppm"]
    humps = []
    for width_ppm, sd in row["humps"]:
        ppm = torch.arange(row["ppm"][0], row["ppm"][1], width_ppm / 2)
        nearness = (-(((ppm[:, None] - lines.ppm) / reach) ** 2)).exp()
        areas = sd * (nearness @ lines.area) * width_ppm / (2 * reach)
        shapes = voigt(time_s, offset_hz(ppm, mhz), _SHIM_PPM * mhz, width_ppm * mhz)
        humps.append(areas[:, None] * shapes)
    return torch.cat(humps)


def _principal(family: Tensor, band: Band, count: int) -> Tensor:
    """The `count` mixtures of `family` that carry most of its variance within the band."""
    rows = as_real(band.spectrum(family)).double()
    mixing = torch.linalg.eigh(rows @ rows.T).eigenvectors.flip(1)[:, :count]
    return mixing.T.to(family.dtype) @ family
