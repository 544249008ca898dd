"""results.csv, quality.csv and the maps."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

from mrsbench.io.images import write_image
from mrsbench.io.tables import Cell, write_csv
from mrsbench.quantification.result import Failure, Result

RESULTS_FILE = "results.csv"
QUALITY_FILE = "quality.csv"
MAPS_FOLDER = "maps"
_QUANTITIES = ("ratio_tcr", "mmol_per_l")
_BOUNDS = ("", "_low", "_high")
_COLUMNS = [
    "file",
    "spectrum",
    "metabolite",
    *(q + b for q in _QUANTITIES for b in _BOUNDS),
    "flags",
]
_QUALITY_COLUMNS = ["file", "spectrum", "snr", "linewidth_hz", "residual", "flags"]


def write_results(folder: Path, outcomes: Sequence[Result | Failure]) -> None:
    write_csv(folder / RESULTS_FILE, _COLUMNS, (r for each in outcomes for r in _rows(each)))
    write_csv(folder / QUALITY_FILE, _QUALITY_COLUMNS, (r for o in outcomes for r in _quality(o)))
    for number, result in enumerate(outcomes, start=1):
        if isinstance(result, Result) and result.is_volume:
            own = "" if len(outcomes) == 1 else f"{number}_{_safe(result.file.name.split('.')[0])}"
            for quantity, name, values in result.maps():
                path = folder / MAPS_FOLDER / own / quantity / f"{_safe(name)}.nii.gz"
                write_image(path, result.volume(values), result.affine)


def _rows(result: Result | Failure) -> Iterator[list[Cell]]:
    file = str(result.file)
    if isinstance(result, Failure):
        yield [file, *[None] * (len(_COLUMNS) - 2), "unreadable"]
        return
    intervals = result.estimate.ratios, result.estimate.concentrations
    numbers = torch.stack([part for i in intervals for part in (i.value, i.low, i.high)], dim=-1)
    for spectrum, flags, block in zip(
        result.spectra.tolist(), result.flags(), numbers, strict=True
    ):
        for name, values in zip(result.names, block.tolist(), strict=True):
            own = ("prior_driven",) if name in result.prior_driven else ()
            yield [file, spectrum, name, *values, ";".join(flags + own)]


def _quality(result: Result | Failure) -> Iterator[list[Cell]]:
    file = str(result.file)
    if isinstance(result, Failure):
        yield [file, None, None, None, None, "unreadable"]
        return
    quality = result.quality
    columns = (result.spectra, quality.snr, quality.linewidth_hz, quality.residual)
    for *values, flags in zip(*(c.tolist() for c in columns), result.flags(), strict=True):
        yield [file, *values, ";".join(flags)]


def _safe(name: str) -> str:
    """Names come from users' files, and must not lead out of the folder."""
    return re.sub(r"[^\w+-]", "_", name)
