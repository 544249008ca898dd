"""A batch of spectra with what is known about them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Batch:
    """The first axis of every tensor counts spectra. What is not known is NaN."""

    fid: Tensor  # [spectrum, time], complex64
    concentrations_mm: Tensor  # [spectrum, metabolite]
    snr: Tensor
    linewidth_hz: Tensor

    def __len__(self) -> int:
        return len(self.fid)

    def __getitem__(self, rows: slice | Tensor) -> Self:
        return self._map(lambda tensor: tensor[rows])

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Self:
        return self._map(lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def tensors(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        parts = [batch.tensors() for batch in batches]
        joined = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        return type(batches[0])(**joined)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(**{name: change(tensor) for name, tensor in self.tensors().items()})
