"""K-fold cross-validation, after Lee's thesis, section 2.2.5."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mrsbench.errors import InputError

_FEWEST_FOLDS = 3


@dataclass(frozen=True)
class Fold:
    """Of `count` blocks of `size` rows, block `index` tests, the next validates and the rest train.

    Blocks are contiguous, so that most neighbours, such as one subject's spectra, stay together.
    """

    index: int
    count: int
    size: int

    def __post_init__(self) -> None:
        if not _FEWEST_FOLDS <= self.count <= self.size // 2:
            raise InputError(
                f"folds={self.count} cannot divide {self.size} spectra; there must be at least "
                f"{_FEWEST_FOLDS} folds, with two spectra or more in each"
            )
        if not 0 <= self.index < self.count:
            raise InputError(f"fold={self.index} does not exist; use 0 to {self.count - 1}")

    @property
    def train_size(self) -> int:
        held_out = map(self.held_out_rows, ("validation", "test"))
        return self.size - sum(rows.stop - rows.start for rows in held_out)

    def held_out_rows(self, split: str) -> slice:
        block = (self.index + (split == "validation")) % self.count
        return slice(block * self.size // self.count, (block + 1) * self.size // self.count)

    def training_rows(self, places: Tensor) -> Tensor:
        """The rows at `places`, which count from 0 to `train_size`."""
        return torch.remainder(self.held_out_rows("validation").stop + places, self.size)
