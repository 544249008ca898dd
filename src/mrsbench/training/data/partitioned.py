"""Data that is one finite set, divided into training, validation, calibration and test parts."""

from abc import abstractmethod
from typing import get_args

from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.ranges import Split
from mrsbench.training.data.base import SpectraData

_FEWEST_SPECTRA = 5


class PartitionedData(SpectraData):
    """The held-out sets are the last rows, each at most a tenth of all, with the test set last."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def rows(self, rows: slice | Tensor) -> Batch: ...

    @property
    def train_size(self) -> int:
        return self._parts()["validation"].start

    def train_batch(self, number: int) -> Batch:
        return self.rows(self.shuffled_rows(number))

    def held_out(self, split: Split) -> Batch:
        return self.rows(self.fold_rows(split) or self._parts()[split])

    def _parts(self) -> dict[str, slice]:
        if len(self) < _FEWEST_SPECTRA:
            raise InputError(
                f"{len(self)} spectra cannot be divided into training and held-out sets; "
                f"give at least {_FEWEST_SPECTRA}"
            )
        parts, stop = {}, len(self)
        for split in reversed(get_args(Split)):
            start = stop - min(self.settings.size(split), max(1, len(self) // 10))
            parts[split], stop = slice(start, stop), start
        return parts
