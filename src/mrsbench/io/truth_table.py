"""A CSV table of known concentrations, for measured or exported spectra."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.io.tables import read_csv
from mrsbench.io.text import parse_number
from mrsbench.physics.metabolites import canonical_name
from mrsbench.physics.spin_systems import known_metabolites

_SPECTRUM = "spectrum"
_FILE = "file"


class TruthTable:
    """A row a spectrum, and a column of mmol/L a metabolite. Other columns are ignored.

    The column `file`, or else the first, may name the file. `spectrum` counts within the file.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        header, rows = read_csv(
            path, lambda cells: any(map(_metabolite, cells)), "metabolites, such as file,NAA,Cr"
        )
        columns = {i: name for i, title in enumerate(header) if (name := _metabolite(title))}
        self.names = tuple(columns.values())
        if len(set(self.names)) < len(self.names):
            raise InputError(f"{path} has two columns for one metabolite")
        titles = [title.casefold() for title in header]
        counter = titles.index(_SPECTRUM) if _SPECTRUM in titles else None
        namer = titles.index(_FILE) if _FILE in titles else 0
        self._file_title = None if namer in (*columns, counter) else titles[namer]
        self._files: dict[str, dict[int, list[float]]] = {}
        for line, cells in rows:
            try:
                if len(cells) != len(header):
                    raise ValueError(f"it has {len(cells)} cells and the header {len(header)}")
                file = "" if self._file_title is None else _file_key(cells[namer])
                spectra = self._files.setdefault(file, {})
                spectrum = len(spectra) if counter is None else int(_amount(cells[counter]))
                if spectrum in spectra:
                    raise ValueError("an earlier row is for the same spectrum")
                spectra[spectrum] = [_amount(cells[i]) for i in columns]
            except ValueError as error:
                raise InputError(f"{path}, line {line}: {error}") from None

    def has(self, file: Path) -> bool:
        return bool(self._spectra_of(file))

    def concentrations_mm(self, file: Path, spectra: Tensor, names: Sequence[str]) -> Tensor:
        """[spectrum, name]. A metabolite without a column counts as absent."""
        known = self._spectra_of(file)
        if missing := [spectrum for spectrum in spectra.tolist() if spectrum not in known]:
            raise InputError(f"{self.path} has no row for spectrum {missing[0]} of {file.name}")
        values = torch.tensor([known[spectrum] for spectrum in spectra.tolist()])
        return values @ torch.tensor([[float(a == b) for b in names] for a in self.names])

    def _spectra_of(self, file: Path) -> dict[int, list[float]]:
        """By its name with or without suffixes; under the title `scan`, 3 also means scan3."""
        if self._file_title is None:
            return self._files[""]
        name = _file_key(file.name)
        stems = name.rpartition(".")[0], name.partition(".")[0]
        keys = name, *stems, *(stem.removeprefix(self._file_title) for stem in stems)
        return next((self._files[key] for key in keys if key in self._files), {})


def _metabolite(title: str) -> str | None:
    """Of a title such as NAA, m-Ins or Cr (mM)."""
    bare = re.sub(r"[(\[]\s*(mM|mmol/l)\s*[)\]]", "", title, flags=re.IGNORECASE)
    names = map(canonical_name, (bare, re.sub(r"[\s_-]", "", bare)))
    return next((name for name in names if name in known_metabolites()), None)


def _file_key(text: str) -> str:
    return unicodedata.normalize("NFC", text.replace("\\", "/").rpartition("/")[2]).casefold()


def _amount(text: str) -> float:
    if not 0 <= (value := parse_number(text)) < 1e30:
        raise ValueError(f"{text[:20]} is negative or not finite")
    return value
