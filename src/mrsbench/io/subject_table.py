"""A user's table of what goes with each scan of a study: its water, tissue and mask."""

import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from mrsbench.errors import InputError
from mrsbench.io.tables import read_records
from mrsbench.io.text import parse_number

Tissue = tuple[float, float, float] | tuple[Path, Path, Path]

_COLUMNS = {
    "file": ("scan", "filename"),
    "subject": ("participantid", "participant", "subjectid"),
    "water": ("waterfile", "waterscan", "ref"),
    "gm": ("fgm", "gmfraction", "greymatter", "graymatter"),
    "wm": ("fwm", "wmfraction", "whitematter"),
    "csf": ("fcsf", "csffraction"),
    "mask": (),
}
_KEYS = {"file", "subject"}
_TISSUES = ("gm", "wm", "csf")


@dataclass(frozen=True)
class SubjectRow:
    """A row is for one `file`, or else for all scans of a `subject`. `where` names it in messages.

    `tissue` holds the fractions of grey matter, white matter and CSF, or their images.
    """

    where: str
    file: Path | None
    subject: str | None
    water: Path | None
    tissue: Tissue | None
    mask: Path | None


def read_subject_table(path: Path) -> list[SubjectRow]:
    """The rows of a CSV or TSV table. Its file names count from the table's folder."""
    records = read_records(
        path,
        _COLUMNS,
        lambda columns: bool(columns & _KEYS and columns - _KEYS),
        "the column file or subject, and any of water, mask, and gm, wm and csf",
    )
    return [_row(where, path.parent, cells) for where, cells in records]


def _row(where: str, folder: Path, cells: dict[str, str]) -> SubjectRow:
    def file(column: str) -> Path:
        # A table made on Windows or macOS spells the same name in another way.
        text = cells[column].replace("\\", "/")
        forms = [cells[column], text, *(unicodedata.normalize(f, text) for f in ("NFC", "NFD"))]
        for form in forms:
            if (path := folder / Path(form).expanduser()).exists():
                return path
        what = "neither a number nor a file" if column in _TISSUES else "no file"
        raise InputError(f"{where}: its {column}, {cells[column]}, is {what} in {folder.resolve()}")

    if not cells.keys() & _KEYS:
        raise InputError(f"{where} names no file or subject")
    tissue: Tissue | None = None
    if given := [column for column in _TISSUES if column in cells]:
        if len(given) < len(_TISSUES):
            raise InputError(f"{where}: give all of gm, wm and csf, or none")
        fractions = [_fraction(cells[column]) for column in _TISSUES]
        parts = [file(c) if f is None else f for c, f in zip(_TISSUES, fractions, strict=True)]
        if len({type(part) for part in parts}) > 1:
            raise InputError(f"{where}: give gm, wm and csf all as fractions, or all as images")
        tissue = cast(Tissue, tuple(parts))
    scan, water, mask = (file(c) if c in cells else None for c in ("file", "water", "mask"))
    return SubjectRow(where, scan, cells.get("subject"), water, tissue, mask)


def _fraction(text: str) -> float | None:
    try:
        return parse_number(text[:-1]) / 100 if text.endswith("%") else parse_number(text)
    except ValueError:
        return None
