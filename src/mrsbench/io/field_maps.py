"""Field maps from NIfTI files, and the table that lists them with their subjects and spectra."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.io.images import read_image
from mrsbench.io.tables import read_csv
from mrsbench.io.text import parse_number
from mrsbench.physics.field_maps import FieldMap

_FILES = ("spectrum", "water", "field_map", "phase1", "phase2", "mask")
_TIMES = ("te1_ms", "te2_ms")
_COLUMNS = ("subject", *_FILES, *_TIMES)
_BLANK_NEIGHBOURS = 8
_ECHO_GAP_MS = (0.1, 100)


@dataclass(frozen=True)
class MapFiles:
    """One image in Hz, or the phases in radians of two echoes that are `gap_ms` apart."""

    images: tuple[Path, ...]
    mask: Path | None = None
    gap_ms: float | None = None

    def read(self) -> FieldMap:
        """Without a mask, all is tissue but for regions that are exactly zero."""
        first, affine = read_image(self.images[0])

        def on_same_grid(path: Path) -> Tensor:
            volume, own = read_image(path)
            if volume.shape != first.shape or not np.allclose(own, affine, atol=0.1):
                raise InputError(f"{path} is not on the grid of {self.images[0]}; resample it")
            return torch.from_numpy(volume)

        volumes = torch.stack([torch.from_numpy(first), *map(on_same_grid, self.images[1:])])
        tissue = _not_blank(volumes) if self.mask is None else on_same_grid(self.mask) > 0
        volumes = volumes.masked_fill(~tissue | volumes.isinf(), torch.nan)
        placed = torch.from_numpy(affine).float()
        if self.gap_ms is None:
            return FieldMap(volumes[0], placed)
        if (largest := float(volumes.nan_to_num().abs().max())) > 2.01 * math.pi:
            raise InputError(
                f"the phases {' and '.join(map(str, self.images))} reach {largest:g}; scale them "
                "to radians, within one turn of zero"
            )
        return FieldMap.from_phases(volumes[0], volumes[1], self.gap_ms, placed)


@dataclass(frozen=True)
class Entry:
    """One row of the table. `where` names it in messages."""

    where: str
    subject: str
    field_map: MapFiles
    spectrum: Path | None
    water: Path | None


def read_pair_table(path: Path) -> list[Entry]:
    """File names are relative to the table. Columns that we do not know are ignored."""
    entries = [_entry(f"{path}, line {line}", path.parent, row) for line, row in _rows(path)]
    owners: dict[Path, str] = {}
    for entry in entries:
        if (entry.spectrum is None) != (entries[0].spectrum is None):
            raise InputError(f"{entry.where}: give a spectrum in every row, or in none")
        for file in filter(None, [entry.spectrum, *entry.field_map.images]):
            if (owner := owners.setdefault(file.resolve(), entry.subject)) != entry.subject:
                raise InputError(
                    f"{entry.where}: {file.name} is also listed for {owner}, so it could be both "
                    "trained and tested on; give each file one subject"
                )
    return entries


def _not_blank(volumes: Tensor) -> Tensor:
    """A stray zero is a value, and one among many is background."""
    zero = (volumes == 0).all(0).float()[None, None]
    around = torch.nn.functional.conv3d(zero, torch.ones(1, 1, 3, 3, 3), padding=1)
    return (zero * around)[0, 0] < _BLANK_NEIGHBOURS


def _rows(path: Path) -> list[tuple[int, dict[str, str]]]:
    def keys(cells: list[str]) -> list[str]:
        return [cell.casefold().replace(" ", "_") for cell in cells]

    header, body = read_csv(
        path,
        lambda cells: "subject" in keys(cells) and bool({"field_map", "phase1"} & {*keys(cells)}),
        "the columns subject, spectrum and field_map; in place of field_map it may have phase1, "
        "phase2, te1_ms and te2_ms",
    )
    _check_shape(path, keys(header), body)
    return [(line, dict(zip(keys(header), row, strict=False))) for line, row in body]


def _check_shape(path: Path, header: list[str], body: list[tuple[int, list[str]]]) -> None:
    if repeated := [column for column in _COLUMNS if header.count(column) > 1]:
        raise InputError(f"{path} has the column {repeated[0]} twice; keep one")
    for line, row in body:
        if any(row[len(header) :]):
            raise InputError(
                f"{path}, line {line} has more cells than the header; quote cells with commas"
            )


def _entry(where: str, folder: Path, row: dict[str, str]) -> Entry:
    if not row.get("subject"):
        raise InputError(f"{where}: the subject is missing")
    files = {key: folder / Path(row[key]).expanduser() for key in _FILES if row.get(key)}
    for key, file in files.items():
        if not file.exists():
            raise InputError(f"{where}: the {key} {file} does not exist")
    given = [key for key in ("field_map", "phase1", "phase2") if key in files]
    if given not in (["field_map"], ["phase1", "phase2"]):
        raise InputError(f"{where}: give either field_map, or both phase1 and phase2")
    gap_ms = None if "field_map" in files else _echo_gap_ms(where, row)
    field_map = MapFiles(tuple(files[key] for key in given), files.get("mask"), gap_ms)
    return Entry(
        where, row["subject"].casefold(), field_map, files.get("spectrum"), files.get("water")
    )


def _echo_gap_ms(where: str, row: dict[str, str]) -> float:
    try:
        first, second = (parse_number(row.get(key, "")) for key in _TIMES)
    except ValueError as error:
        raise InputError(f"{where}: phases need te1_ms and te2_ms, and {error}") from None
    if not _ECHO_GAP_MS[0] <= second - first <= _ECHO_GAP_MS[1]:
        raise InputError(
            f"{where}: echoes at {first:g} and {second:g} ms cannot map a field; give the earlier "
            "one first, and both in milliseconds"
        )
    return second - first
