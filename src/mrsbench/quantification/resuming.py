"""Keeping the finished scans of a study, so that an interrupted one goes on where it stopped."""

import hashlib
import pickle
import shutil
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from mrsbench.estimators.estimate import Estimate, Interval
from mrsbench.fitting.decomposition import Decomposition
from mrsbench.io.files import atomic_path
from mrsbench.physics.acquisition import Acquisition
from mrsbench.quantification.curves import Processed
from mrsbench.quantification.quality import Quality
from mrsbench.quantification.result import Result, Transients
from mrsbench.quantification.study import Job

_FOLDER = ".unfinished"
# All that a stored result may hold beside tensors and plain values, so that loading runs no code.
_STORED_TYPES: list[Any] = [
    Acquisition,
    Decomposition,
    Estimate,
    Interval,
    Processed,
    Quality,
    Result,
    Transients,
    type(Path()),
]
_DAMAGED = (OSError, EOFError, RuntimeError, ValueError, AttributeError, pickle.UnpicklingError)
_BESIDE_A_SCAN = (".sdat", ".spar", ".list", ".h2o")


class Finished:
    """The results so far, in a hidden folder of the output.

    One is used again only if its options, its model and the files that it came from are unchanged.
    """

    def __init__(self, out: Path, model: str | None) -> None:
        self._folder = out / _FOLDER
        self._model = model, model and _stamps(Path(model))

    def get(self, job: Job) -> Result | None:
        """The stored result, or None if there is none or it is damaged."""
        with suppress(*_DAMAGED), torch.serialization.safe_globals(_STORED_TYPES):
            result, affine = torch.load(self._file(job), weights_only=True)
            return replace(result, affine=None if affine is None else affine.numpy())
        return None

    def add(self, job: Job, result: Result) -> None:
        affine = None if result.affine is None else torch.tensor(result.affine)
        with atomic_path(self._file(job)) as scratch, scratch.open("wb") as file:
            torch.save((replace(result, affine=None), affine), file)

    def discard(self) -> None:
        """To be called once the study's results are written."""
        shutil.rmtree(self._folder, ignore_errors=True)

    def _file(self, job: Job) -> Path:
        options, scaling = job.options, job.options.scaling
        given = [
            *vars(options).values(),
            *vars(options.scope).values(),
            *scaling.tissue_images,
            scaling.relaxation,
            job.path,
        ]
        stamps = [_stamps(path) for path in given if isinstance(path, Path)]
        key = repr((version("mrsbench"), self._model, job, stamps))
        return self._folder / f"{hashlib.sha256(key.encode('utf-8', 'replace')).hexdigest()}.pt"


def _stamps(path: Path) -> list[tuple[str, int, int]]:
    """The name, size and time of change of each file that reading `path` may open."""
    if path.is_dir():
        files = sorted(path.rglob("*"))
    else:
        suffixes = [case for suffix in _BESIDE_A_SCAN for case in (suffix, suffix.upper())]
        files = [path, *map(path.with_suffix, suffixes)]
    found = [(file, file.stat()) for file in files if file.is_file()]
    return [(str(file.absolute()), each.st_size, each.st_mtime_ns) for file, each in found]
