"""HDF5 sets of spectra with their truth, written and read in pieces."""

import os
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path

import h5py
import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.io.files import atomic_path
from mrsbench.io.stored_task import check_format, pack_task, unpack_task
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.protocol import Task

_FORMAT = 1


def write_set(path: Path, task: Task, batches: Iterable[Batch], count: int) -> None:
    # Through a Python file, a full disk raises its own OSError. HDF5's driver would only print it.
    with atomic_path(path) as scratch, scratch.open("w+b") as raw, h5py.File(raw, "w") as file:
        file.attrs["mrsbench_format"] = _FORMAT
        file.attrs["task"], basis = pack_task(task)
        file.attrs["metabolites"] = task.names
        # Held open to the end, since an error in closing one on its own would be swallowed.
        datasets = {"basis": file.create_dataset("basis", data=basis.numpy())}
        start = 0
        for batch in batches:
            for name, tensor in batch.tensors().items():
                values = tensor.cpu().numpy()
                if name not in datasets:
                    shape = count, *values.shape[1:]
                    datasets[name] = file.create_dataset(name, shape, values.dtype)
                datasets[name][start : start + len(batch)] = values
            start += len(batch)


class StoredSet:
    """An HDF5 set that stays on disk: only the rows asked for are read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._opened: tuple[int, h5py.File] | None = None
        if not path.is_file():
            raise InputError(f"there is no file {path}; make one with mrsbench simulate")
        try:
            file = self._file()
            check_format(path, file.attrs.get("mrsbench_format"), _FORMAT, "set of spectra")
            self.task = unpack_task(file.attrs["task"], torch.from_numpy(file["basis"][()]))
            self._count = min(len(file[field.name]) for field in fields(Batch))
        except (OSError, KeyError) as error:
            raise InputError(f"{path} is damaged or is not an HDF5 set: {error}") from error

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, rows: slice | Tensor) -> Batch:
        return Batch(**{field.name: self.column(field.name, rows) for field in fields(Batch)})

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_opened": None}

    def column(self, name: str, rows: slice | Tensor) -> Tensor:
        dataset = self._file()[name]
        if isinstance(rows, slice):
            return torch.from_numpy(dataset[rows])
        ascending, order = rows.unique(return_inverse=True)
        return torch.from_numpy(dataset[ascending.numpy()])[order]

    def _file(self) -> h5py.File:
        # An HDF5 handle must not cross a fork, so each loader process opens its own.
        if self._opened is None or self._opened[0] != os.getpid():
            self._opened = os.getpid(), h5py.File(self.path, "r")
        return self._opened[1]
