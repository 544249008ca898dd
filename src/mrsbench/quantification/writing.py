"""The tables, maps and spectra that `quantify` writes."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

from mrsbench.io.images import write_image
from mrsbench.io.scans.discovery import RESULTS_FILE, SAVED_SPECTRA_FOLDER
from mrsbench.io.scans.nifti import write_nifti_mrs
from mrsbench.io.tables import Cell, write_csv
from mrsbench.quantification.curves import Processed
from mrsbench.quantification.names import bids_entities
from mrsbench.quantification.result import Failure, Result

QUALITY_FILE = "quality.csv"
WIDE_FILE = "wide.csv"
MAPS_FOLDER = "maps"
OUTPUTS = (RESULTS_FILE, QUALITY_FILE, WIDE_FILE, MAPS_FOLDER, SAVED_SPECTRA_FOLDER)
_FIGURES = ("snr", "linewidth_hz", "residual")
_OF_TRANSIENTS = ("transients_dropped", "transients_unsuppressed", "drift_hz")
_QUALITY_COLUMNS = ("file", "spectrum", *_FIGURES, "flags", *_OF_TRANSIENTS)
_LONGEST_NAME = 100


def write_results(folder: Path, outcomes: Sequence[Result | Failure], wide: bool = False) -> None:
    """Write all but the report. `wide` adds the table with a row a spectrum."""
    results = [outcome for outcome in outcomes if isinstance(outcome, Result)]
    columns = results[0].columns()
    rows = (row for each in outcomes for row in _rows(each, columns))
    write_csv(folder / RESULTS_FILE, columns, rows)
    write_csv(folder / QUALITY_FILE, _QUALITY_COLUMNS, (r for o in outcomes for r in _quality(o)))
    if wide:
        _write_wide(folder / WIDE_FILE, outcomes, results)
    for number, result in enumerate(outcomes, start=1):
        if isinstance(result, Failure):
            continue
        own = "" if len(outcomes) == 1 else own_name(number, result.file)
        if result.is_volume:
            for quantity, name, values in result.maps():
                path = folder / MAPS_FOLDER / own / quantity / f"{_safe(name)}.nii.gz"
                write_image(path, result.volume(values), result.affine)
        if result.processed is not None:
            _write_spectra(folder / SAVED_SPECTRA_FOLDER / own, result, result.processed)


def own_name(number: int, file: Path) -> str:
    """The name of the folder or page of a study's scan, which counts from 1."""
    return f"{number}_{_safe(file.name.split('.')[0])[:_LONGEST_NAME]}"


def _unreadable(failure: Failure, columns: Sequence[str]) -> list[Cell]:
    return [{"file": str(failure.file), "flags": "unreadable"}.get(name) for name in columns]


def _rows(result: Result | Failure, columns: Sequence[str]) -> Iterator[list[Cell]]:
    if isinstance(result, Failure):
        yield _unreadable(result, columns)
    else:
        yield from result.rows()


def _quality(result: Result | Failure) -> Iterator[list[Cell]]:
    if isinstance(result, Failure):
        yield _unreadable(result, _QUALITY_COLUMNS)
        return
    quality, transients = result.quality, result.transients
    columns = [
        [str(result.file)] * len(result.spectra),
        *(
            c.tolist()
            for c in (result.spectra, quality.snr, quality.linewidth_hz, quality.residual)
        ),
        [";".join(flags) for flags in result.flags()],
        *(left_out.sum(1).tolist() for left_out in (transients.corrupted, transients.unsuppressed)),
        transients.drift_range_hz.tolist(),
    ]
    yield from map(list, zip(*columns, strict=True))


def _write_wide(
    path: Path, outcomes: Sequence[Result | Failure], results: Sequence[Result]
) -> None:
    """Scans may differ in their metabolites and in having water, so the columns are their union."""
    entities = {"subject": "sub", "session": "ses"}
    quantities = dict.fromkeys(quantity for each in results for quantity in each.quantities())
    names = dict.fromkeys(name for each in results for name in each.names)
    columns = [*_QUALITY_COLUMNS, *entities, "water_file", "gm", "wm", "csf"]
    columns += [f"{name}_{quantity}" for quantity in quantities for name in names]

    def rows(result: Result | Failure) -> Iterator[list[Cell]]:
        labels: list[Cell] = [bids_entities(result.file).get(key) for key in entities.values()]
        if isinstance(result, Failure):
            row = [*next(_quality(result)), *labels]
            yield row + [None] * (len(columns) - len(row))
            return
        own = {
            (quantity, name): values
            for quantity, interval in result.quantities().items()
            for name, values in zip(result.names, interval.value.T, strict=True)
        }
        absent = torch.full((len(result.spectra),), torch.nan)
        values = [own.get((quantity, name), absent) for quantity in quantities for name in names]
        water = str(result.water_file) if result.water_file else None
        numbers = torch.stack([*result.tissue.T, *values], dim=1)
        for quality, row_numbers in zip(_quality(result), numbers, strict=True):
            yield [*quality, *labels, water, *row_numbers.tolist()]

    write_csv(path, columns, (row for outcome in outcomes for row in rows(outcome)))


def _write_spectra(folder: Path, result: Result, processed: Processed) -> None:
    count, curves = int(torch.tensor(result.shape).prod()), processed.curves
    fids = processed.fid.new_zeros(count, processed.fid.shape[1])
    fids[result.spectra] = processed.fid.nan_to_num(0, 0, 0)
    write_nifti_mrs(
        folder / "processed.nii.gz",
        [fids],
        count,
        processed.acquisition,
        result.shape,
        result.affine,
    )
    named = {"data": curves.data, "fit": curves.fit, "baseline": curves.baseline}
    if result.is_volume:
        for name, values in named.items():
            write_image(folder / f"{name}.nii.gz", result.volume(values), result.affine)
        write_csv(folder / "ppm.csv", ["ppm"], curves.ppm[:, None].tolist())
        return
    named |= {"residual": curves.data - curves.fit, **curves.components}
    table = torch.stack([curves.ppm.expand_as(curves.data), *named.values()], dim=-1)
    rows = (
        [spectrum, *point]
        for spectrum, points in zip(result.spectra.tolist(), table, strict=True)
        for point in points.tolist()
    )
    write_csv(folder / "curves.csv", ["spectrum", "ppm", *named], rows)


def _safe(name: str) -> str:
    """Names come from users' files, and must not lead out of the folder."""
    return re.sub(r"[^\w+-]", "_", name)
