"""A user's table of what goes with each scan of a study: its water, tissue, group and more."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from mrsbench.errors import InputError
from mrsbench.io.matching import RowKey, named_file
from mrsbench.io.tables import OTHER_COLUMN, read_records
from mrsbench.io.text import parse_number

Tissue = tuple[float, float, float] | tuple[Path, Path, Path]

_COLUMNS = {
    "file": ("scan", "filename"),
    "subject": ("participantid", "participant", "subjectid"),
    "session": ("sessionid", "ses", "visit"),
    "water": ("waterfile", "waterscan", "ref"),
    "gm": ("fgm", "gmfraction", "greymatter", "graymatter"),
    "wm": ("fwm", "wmfraction", "whitematter"),
    "csf": ("fcsf", "csffraction"),
    "mask": (),
    "anatomy": ("t1", "t1w"),
}
_KEYS = {"file", "subject"}
_TISSUES = ("gm", "wm", "csf")
_TISSUE_WORD = re.compile(r"gm|wm|csf|(gr[ae]y|white)([\W_]?matter)?", re.IGNORECASE)
# Three numbers are percent if they add up to 100, within this.
_PERCENT_SLACK = 2


@dataclass(frozen=True)
class SubjectRow:
    """A row is for one file, or for all scans of a subject, perhaps in one session.

    Its other cells are read only when asked for, since a subject without a scan lacks those files.
    """

    key: RowKey
    cells: dict[str, str]
    folder: Path

    @property
    def others(self) -> dict[str, str]:
        """Its cells in the user's own columns, such as a group or an age."""
        return {key[1:]: cell for key, cell in self.cells.items() if key[0] == OTHER_COLUMN}

    def file(self, column: str) -> Path | None:
        """The file in that column, or None if the cell is empty."""
        if column not in self.cells:
            return None
        if path := named_file(self.cells[column], self.folder):
            return path
        what = "neither a number nor a file" if column in _TISSUES else "no file"
        raise InputError(
            f"{self.key.where}: its {column}, {self.cells[column][:200]}, is {what} in "
            f"{self.folder.resolve()}"
        )

    def tissue(self) -> Tissue | None:
        """The fractions of grey matter, white matter and CSF, or their images."""
        where, cells = self.key.where, [self.cells[c] for c in _TISSUES if c in self.cells]
        if not cells:
            return None
        if len(cells) < len(_TISSUES):
            raise InputError(f"{where}: give all of gm, wm and csf, or none")
        numbers = [_fraction(cell) for cell in cells]
        images = [self.file(c) for c, n in zip(_TISSUES, numbers, strict=True) if n is None]
        fractions = [number for number in numbers if number is not None]
        if images and fractions:
            raise InputError(f"{where}: give gm, wm and csf all as fractions, or all as images")
        if abs(sum(fractions) - 100) < _PERCENT_SLACK:
            fractions = [percent / 100 for percent in fractions]
        return cast(Tissue, tuple(images or fractions))


def read_subject_table(path: Path, notes: list[str]) -> list[SubjectRow]:
    """The rows of a CSV or TSV table. `notes` gains a sentence on what was read of it."""
    records, ignored = read_records(
        path,
        _COLUMNS,
        lambda columns: bool(columns & _KEYS and columns - _KEYS - {"session"}),
        "the column file or subject, and any of water, mask, anatomy, gm, wm and csf, or your own",
    )
    unread = _of_tissues(ignored)
    if unread and not any("csf" in cells for _, cells in records):
        raise InputError(
            f"{path}: the column {unread[0][:30]!r} is not read as tissue; name the fractions gm, "
            "wm and csf, or give other columns a title without those words"
        )
    rows = []
    for where, cells in records:
        if not cells.keys() & _KEYS:
            raise InputError(f"{where} names no file or subject")
        key = RowKey(where, cells.get("file"), cells.get("subject"), cells.get("session"))
        rows.append(SubjectRow(key, cells, path.parent))
    parts = {"water": "water", "tissue": "gm", "mask": "mask"}
    counts = {part: sum(c in row.cells for row in rows) for part, c in parts.items()}
    given = ", ".join(f"{part} in {count}" for part, count in counts.items() if count)
    others = f" Its other columns go to wide.csv: {', '.join(ignored)}." if ignored else ""
    notes.append(f"{path} has {len(rows)} rows, and gives {given or 'no water or tissue'}.{others}")
    return rows


def _of_tissues(titles: list[str]) -> list[str]:
    """Those of which three differ only in the tissue, as `GM_frac`, `WM_frac` and `CSF_frac` do."""
    rests = {title: _TISSUE_WORD.sub("*", title, count=1).casefold() for title in titles}
    counts = Counter(rests.values())
    return [title for title, rest in rests.items() if counts[rest] == len(_TISSUES)]


def _fraction(text: str) -> float | None:
    try:
        return parse_number(text[:-1]) / 100 if text.endswith("%") else parse_number(text)
    except ValueError:
        return None
