"""Writing simulated spectra with their truth, in the format that the file name asks for."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.io.files import require_new
from mrsbench.io.hdf5 import write_set
from mrsbench.io.scans.nifti import write_nifti_mrs
from mrsbench.io.tables import csv_rows
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.protocol import Task

_REMEDY = "remove it or choose another name"


def write_simulated(path: Path, task: Task, batches: Iterable[Batch], count: int) -> list[Path]:
    """Stream `count` spectra to `path`, and return the files made."""
    require_new(path, _REMEDY)
    if path.suffix.lower() in (".h5", ".hdf5"):
        write_set(path, task, batches, count)
        return [path]
    if not path.name.endswith((".nii", ".nii.gz")):
        raise InputError(f"{path.name} must end in .h5, .nii.gz or .nii")
    truth = path.with_name(path.name.removesuffix(".gz").removesuffix(".nii") + "_truth.csv")
    require_new(truth, _REMEDY)
    with csv_rows(truth, ["file", "spectrum", *task.names, "snr", "linewidth_hz"]) as write_row:

        def fids() -> Iterator[Tensor]:
            start = 0
            for batch in batches:
                known = batch.concentrations_mm, batch.snr, batch.linewidth_hz
                for row, (mm, *quality) in enumerate(zip(*map(Tensor.tolist, known), strict=True)):
                    write_row([path.name, start + row, *mm, *quality])
                start += len(batch)
                yield batch.fid

        write_nifti_mrs(path, fids(), count, task.acquisition)
    return [path, truth]
